package trace

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// Text and arrays are both read as tables, in these stages:
//
//  1. The file is cut into rows of cells (lines.go and text.go, or arrays.go).
//  2. The first rows become a sample (sample.go).
//  3. The sample decides the format (formats.go) and the role of each column (names.go, columns.go, units.go).
//  4. Each row becomes a packet (row.go), or is counted as left out.

// sampleRows is how many rows decide how a table is read.
const sampleRows = 1000

// A row is one line of a text, or one packet's place in an array.
type row struct {
	cells   []string
	number  int
	unended bool  // it is the last line, and has no line end
	err     error // stands for the row, at the end or after a fault
}

// A notPacket is the error for a row that is no packet, as opposed to a damaged one. It is a key of Reading.LeftOut.
type notPacket string

func (n notPacket) Error() string { return string(n) }

const (
	totalRow   notPacket = "total"
	textOnly   notPacket = "text"
	sizeless   notPacket = "no_size"
	emptySize  notPacket = "size_0"
	padding    notPacket = "padding"
	damaged    notPacket = "damaged" // only with SkipBadRows
	notIP      notPacket = "not_ip"
	otherHosts notPacket = "other_hosts" // multicast, or not the named client's
	duplicate  notPacket = "duplicate"
)

// leftOutWording names what a table warns of.
var leftOutWording = map[notPacket]string{
	totalRow: "a total", textOnly: "text and no packet", sizeless: "no size", emptySize: "a size of 0",
	damaged: "a damaged packet", notIP: "no IP packet",
}

var totalWords = strings.Fields(
	"total totals subtotal grandtotal sum summe gesamt somme totale totaal suma count average mean")

func isTotal(cell string) bool {
	return len(cell) >= 3 && len(cell) <= 12 && cell[0] > '9' && slices.Contains(totalWords, squeeze(cell))
}

// isFiller reports whether a row holds only what arrays are padded with: 0 and NaN, or -1.
func isFiller(cells []string) bool {
	zeros, minusOnes := 0, 0
	for i, cell := range cells {
		value, ok := parseNumber(cell)
		isZero := ok && value == 0
		if ok && value == -1 {
			minusOnes++
		} else if isZero || isMissing(cell) {
			zeros++
		}
		if max(zeros, minusOnes) <= i {
			return false
		}
	}
	return true
}

// A table is the source of the packets of a text or an array.
type table struct {
	layout
	read                     func() row
	place                    string // what a row is called in messages
	previous, current, ahead row

	leftOut, firstLeftOut map[notPacket]int
	seen                  tableSummary
}

func newTable(l *layout, place string, read func() row) *table {
	return &table{
		layout: *l, place: place, read: read, ahead: read(),
		leftOut: map[notPacket]int{}, firstLeftOut: map[notPacket]int{},
	}
}

func (t *table) advance() error {
	t.previous, t.current = t.current, t.ahead
	if t.current.err == nil {
		t.ahead = t.read()
	}
	return t.current.err
}

func (t *table) next(r *Record) error {
	for {
		if err := t.advance(); err != nil {
			return err
		}
		err := t.parseCurrent(r)
		if err == nil {
			t.seen.add(r)
			return nil
		}
		reason, harmless := errors.AsType[notPacket](err)
		_, unclear := errors.AsType[ambiguous](err)
		switch {
		case unclear:
			return fmt.Errorf("%s %d: %w", t.place, t.current.number, err)
		case t.looksCut() && (!harmless || reason == sizeless):
			return io.ErrUnexpectedEOF
		case reason == emptySize && t.place == arrayPlace:
			reason = padding
		case !harmless && t.options.SkipBadRows:
			reason = damaged
		case !harmless:
			err = fmt.Errorf("%s %d: %w; --skip-bad-rows leaves such rows out", t.place, t.current.number, err)
			if t.seen.packets == 0 {
				return skippable{err}
			}
			return err
		}
		if t.leftOut[reason] == 0 {
			t.firstLeftOut[reason] = t.current.number
		}
		t.leftOut[reason]++
	}
}

// looksCut reports whether the current row may be the start of a longer one.
func (t *table) looksCut() bool {
	hasWords := strings.ContainsFunc(strings.Join(t.current.cells, ""), unicode.IsLetter)
	return t.current.unended && len(t.current.cells) <= t.width && !hasWords
}

func (t *table) parseCurrent(r *Record) error {
	switch {
	case t.isPadding():
		return padding
	case slices.ContainsFunc(t.current.cells, isTotal) || t.isUnlabelledTotal():
		return totalRow
	}
	return t.parse(t.current.cells, r)
}

// isPadding tells padding from a packet that looks the same. Without a size, 0 and -1 are also the signed times of
// cells: such a row is a packet if it keeps the order of time, and is not one of a run. No one pads the front with -0.
func (t *table) isPadding() bool {
	cells := t.current.cells
	if !isFiller(cells) {
		return false
	}
	cell := cellAt(cells, t.time.index)
	at, ok := parseDuration(cell, t.timeUnit)
	backwards := !t.gaps && at.Abs() < t.elapsed
	if !ok || backwards || t.sizes != nil {
		return true
	}
	minusZero := at == 0 && strings.HasPrefix(cell, "-")
	repeated := slices.Equal(cells, t.previous.cells) || slices.Equal(cells, t.ahead.cells)
	if !repeated || minusZero {
		return false
	}
	if at == 0 && t.seen.packets == 0 && t.leftOut[padding] == 0 {
		t.doubt("the zeros at its start are taken for padding; if they are cells, add a microsecond to every time")
	}
	return true
}

// isUnlabelledTotal reports whether the current row is the last, and its size the sum of all before it.
func (t *table) isUnlabelledTotal() bool {
	if t.ahead.err != io.EOF || t.seen.packets < enoughPackets {
		return false
	}
	_, length, err := t.parseSize(t.current.cells)
	isSum := length == t.seen.signedBytes || length == t.seen.bytes
	return err == nil && isSum && max(length, -length) > t.seen.longest
}

func (t *table) describe(r *Reading) []string {
	if r.Format == formatText {
		r.Format = t.options.Format
	}
	t.layout.describe(r)
	doubts := slices.Concat(t.doubts, t.seen.doubts(&t.layout))
	for _, reason := range slices.Sorted(maps.Keys(t.leftOut)) {
		rows, first, what := t.leftOut[reason], t.firstLeftOut[reason], leftOutWording[reason]
		r.LeftOut[string(reason)] = int64(rows)
		switch {
		case reason == padding:
		case rows == 1:
			doubts = append(doubts, fmt.Sprintf("left out %s %d, which holds %s", t.place, first, what))
		default:
			doubts = append(doubts, fmt.Sprintf("left out %d rows that hold %s, the first at %s %d",
				rows, what, t.place, first))
		}
	}
	return doubts
}
