package trace

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Text and arrays are both read as tables, in these stages:
//
//  1. The file is cut into rows of cells (lines.go, split.go and text.go, or arrays.go).
//  2. The first rows show what each column holds (sample.go), and its heading what it means (headings.go).
//  3. The columns get their roles (roles.go) and their units (layout.go).
//  4. Each row becomes a packet (row.go), or is counted as left out.
//  5. A result that can hardly be right gives a warning (doubts.go).

// A row is one line of a text, or one packet's place in an array.
type row struct {
	text    string
	cells   []string
	number  int
	comment bool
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

// ambiguous marks an error that skipping the row would not mend, since it holds for many rows.
type ambiguous struct{ error }

// A table is the source of the packets of a text or an array.
type table struct {
	layout
	reader                   *Reader
	read                     func() row
	place                    string // what a row is called in messages
	previous, current, ahead row
	elapsed                  time.Duration // the last row's time, unless it has a date

	seen                  summary
	leftOut, firstLeftOut map[notPacket]int
}

func (r *Reader) startTable(l *layout, read func() row) {
	t := &table{
		layout: *l, reader: r, read: read, place: "line", ahead: read(),
		leftOut: map[notPacket]int{}, firstLeftOut: map[notPacket]int{},
	}
	r.next, r.reading, r.hostNames = t.next, l.reading, map[netip.Addr]string{}
	r.reading.LeftOut = map[string]int64{}
	if r.Format != "text" {
		r.reading.Format, t.place = r.Format, "position"
	}
	for _, doubt := range l.doubts {
		r.warn("%s", doubt)
	}
}

func (t *table) next(r *Record) error {
	for t.ahead.err == nil {
		t.previous, t.current, t.ahead = t.current, t.ahead, t.read()
		err := t.parse(t.current.cells, r)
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
			return t.finish(io.ErrUnexpectedEOF)
		case reason == emptySize && t.reader.Format != "text":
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
	return t.finish(t.ahead.err)
}

// finish reports on the whole table, and hands on the error that ended it.
func (t *table) finish(end error) error {
	t.checkResult()
	for _, reason := range slices.Sorted(maps.Keys(t.leftOut)) {
		rows, first, what := t.leftOut[reason], t.firstLeftOut[reason], leftOutWording[reason]
		t.reader.reading.LeftOut[string(reason)] += int64(rows)
		switch {
		case reason == padding:
		case rows == 1:
			t.reader.warn("left out %s %d, which holds %s", t.place, first, what)
		default:
			t.reader.warn("left out %d rows that hold %s, the first at %s %d", rows, what, t.place, first)
		}
	}
	return end
}

// looksCut reports whether the current row may be the start of a longer one.
func (t *table) looksCut() bool {
	return t.current.unended && len(t.current.cells) <= len(t.sample) &&
		!strings.ContainsFunc(strings.Join(t.current.cells, ""), unicode.IsLetter)
}

// isPadding tells padding from a packet that looks the same. Without a size, 0 and -1 are also the signed times of
// cells: such a row is a packet if it keeps the order of time, and is not one of a run. No one pads the front with -0.
func (t *table) isPadding(cells []string) bool {
	if len(cells) == 0 || !isFiller(cells) {
		return false
	}
	cell := cellAt(cells, t.time.index)
	at, ok := parseDuration(cell, t.reading.TimeUnit)
	backwards := !t.gaps && at.Abs() < t.elapsed
	if !ok || backwards || t.columns[sizeRole] != nil {
		return true
	}
	minusZero := at == 0 && strings.HasPrefix(cell, "-")
	repeated := slices.Equal(cells, t.previous.cells) || slices.Equal(cells, t.ahead.cells)
	if !repeated || minusZero {
		return false
	}
	if at == 0 && t.seen.packets == 0 && t.leftOut[padding] == 0 {
		t.reader.warn("the zeros at its start are taken for padding; if they are cells, add a microsecond to every time")
	}
	return true
}

// isTotal reports whether a row is called a total, or is the last and has the sum of all sizes before it.
func (t *table) isTotal(cells []string) bool {
	if slices.ContainsFunc(cells, isTotal) {
		return true
	}
	if t.ahead.err != io.EOF || t.seen.packets < enoughPackets {
		return false
	}
	_, length, err := t.parseSize(cells)
	isSum := length == t.seen.signedBytes || length == t.seen.bytes
	return err == nil && isSum && max(length, -length) > t.seen.longest
}
