package trace

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"unicode"
)

// A text trace is read in these stages:
//
//  1. Its lines are read and split (lines.go).
//  2. The titles and the header are told from the rows, and the first rows become a sample (preamble.go, sample.go).
//  3. The sample decides the format (formats.go) and the role of each column (columns.go, names.go, units.go).
//  4. Each row becomes a packet, or is counted as left out (row.go).

const (
	maxPreamble = 50   // lines of titles and headers before the first packet
	sampleRows  = 1000 // that decide how the file is read
	maxLeftOut  = 1e6  // rows in a row that are no packets
	maxColumns  = 1000
	textForm    = "a text trace has one packet a line: seconds, then bytes (negative from the server)"
)

// A textFile reads a table with a packet a line.
type textFile struct {
	options  Options
	lines    *lineReader
	ahead    []line // read for the sample, and not yet parsed
	splitter *splitter

	separator rune
	header    string // the line that names the columns, or ""
	format    textFormat
	layout    *layout // nil for a file that has a header and no rows

	doubts  []string
	leftOut map[notPacket]*tally
	seen    textSummary
}

// A tally counts the rows that were left out for one reason.
type tally struct {
	rows      int64
	firstLine int
}

func newText(in io.Reader, o Options) (*textFile, error) {
	f := &textFile{options: o, lines: newLineReader(in), splitter: newSplitter(), leftOut: map[notPacket]*tally{}}
	return f, f.learn()
}

// peek returns the line so many after the next one.
func (f *textFile) peek(n int) (line, error) {
	for len(f.ahead) <= n {
		l, err := f.lines.next()
		if err != nil {
			return l, err
		}
		f.ahead = append(f.ahead, l)
	}
	return f.ahead[n], nil
}

func (f *textFile) take() (l line, err error) {
	if len(f.ahead) == 0 {
		return f.lines.next()
	}
	l, f.ahead = f.ahead[0], f.ahead[1:]
	return l, nil
}

// learn reads up to the first packet, looks at the rows that follow, and decides how to read them.
func (f *textFile) learn() error {
	header, titles, err := f.readPreamble()
	if err == io.EOF {
		return nil
	} else if err != nil {
		return err
	}
	var texts []string
	var separators []rune
	summaries := 0
	for i := 0; i < sampleRows; i++ {
		l, err := f.peek(i) // An error comes back when that line's turn comes.
		if err != nil || i > 0 && f.startsTable(l.text) {
			break
		}
		if !isComment(l.text) && l.text != f.header {
			texts, separators = append(texts, l.text), append(separators, separatorOf(l.text))
			if (strings.Contains(l.text, "->") || strings.ContainsAny(l.text, "→†Æ")) && tsharkLine.MatchString(l.text) {
				summaries++
			}
		}
	}
	f.separator = cmp.Or(f.options.separator(), commonest(separators))
	if header != nil && !isComment(f.header) && separatorOf(f.header) != ' ' {
		f.separator = cmp.Or(f.options.separator(), separatorOf(f.header))
	}
	tshark := f.options.Format == formatTShark || f.options.Format == "" && header == nil && 2*summaries > len(texts)
	var unitRow []string
	if n := len(titles); n > 0 {
		unitRow = f.cellsOf(titles[n-1])
	}
	if tshark {
		f.format.name, header, unitRow = formatTShark, tsharkHeader, nil
	} else if header == nil && len(titles) > 0 {
		header = f.unknownHeader(titles, texts[0])
	}
	var rows [][]string
	for _, text := range texts {
		if cells := f.split(text, header != nil); !slices.ContainsFunc(cells, isTotal) {
			rows = append(rows, slices.Clone(cells[:min(len(cells), maxColumns)]))
		}
	}
	s := newSample(header, unitRow, rows)
	if all := newSample(nil, nil, rows).columns; header != nil && len(all) == len(header)+1 { // Row numbers may have no heading.
		if all[0].isRowNumber() {
			s = newSample(slices.Insert(header, 0, ""), nil, rows)
		} else if all[len(header)].isRowNumber() {
			s = newSample(append(header, ""), unitRow, rows)
		}
	}
	s.tshark = tshark
	f.format = formatOf(f.options.Format, s)
	layout, doubts, err := chooseLayout(s, f.format, f.options)
	if err != nil {
		return err
	}
	if f.layout != nil {
		layout.hosts.names, layout.elapsed = f.layout.hosts.names, f.layout.elapsed
	}
	if f.layout = layout; len(f.doubts) == 0 {
		f.doubts = doubts
	}
	return nil
}

// startsTable reports whether a line is another header, as in files that were joined.
func (f *textFile) startsTable(text string) bool {
	return (text[0] < '0' || text[0] > '9') && text != f.header && !isComment(text) && f.headerOf(text) != nil
}

// split returns the cells of a row, valid until the next call.
func (f *textFile) split(text string, named bool) []string {
	if f.format.name == formatTShark {
		return splitTShark(strings.ReplaceAll(text, "\u00a0", " "))
	}
	cells := f.splitter.split(text, f.separator)
	if len(cells) == 1 && f.options.Separator == "" { // Typed by hand, a file may have a tab here and spaces there.
		if cells = f.splitter.split(text, separatorOf(text)); countTimes(cells) < 2 {
			cells = f.splitter.split(text, f.separator)
		}
	}
	if !named && len(f.options.Columns) == 0 && len(cells) > 1 { // With no header to count by, an empty cell only aligns.
		cells = cells[:1+len(slices.DeleteFunc(cells[1:], func(cell string) bool { return cell == "" }))]
	}
	return cells
}

func (f *textFile) next(r *Record) error {
	for skipped := 0; f.layout != nil; skipped++ {
		l, err := f.take()
		switch {
		case err != nil:
			return err
		case skipped == maxLeftOut:
			return fmt.Errorf("line %d: %d rows in a row are no packets; check --columns, or cut them out", l.number, skipped)
		case isComment(l.text) || l.text == f.header:
			continue
		}
		cells := f.split(l.text, f.layout.named)
		if err = f.layout.parse(cells, r); err == nil && f.layout.sumsUp && f.seen.packets >= enoughPackets && r.row.ipLength > f.seen.largest {
			if _, end := f.peek(0); end == io.EOF { // It is a total whose label is missing, or in another language.
				err = totalRow
			}
		}
		if err == nil {
			f.seen.add(r)
			return nil
		}
		reason, harmless := err.(notPacket)
		_, unclear := err.(ambiguous)
		switch {
		case l.unended && len(cells) <= f.layout.width && (!harmless || reason == sizeless) && !unclear && !strings.ContainsFunc(l.text, unicode.IsLetter):
			return io.ErrUnexpectedEOF
		case reason == textOnly && f.startsTable(l.text):
			f.ahead = slices.Insert(f.ahead, 0, l)
			if err := f.learn(); err != nil {
				return fmt.Errorf("line %d: %v", l.number, err)
			}
			continue
		case unclear:
			return fmt.Errorf("line %d: %w", l.number, err)
		case !harmless && !f.options.SkipBadRows:
			if err = fmt.Errorf("line %d: %w; --skip-bad-rows leaves such rows out", l.number, err); f.seen.packets == 0 {
				return skippable{err}
			}
			return err
		}
		reason = cmp.Or(reason, damaged)
		if f.leftOut[reason] == nil {
			f.leftOut[reason] = &tally{firstLine: l.number}
		}
		f.leftOut[reason].rows++
	}
	return io.EOF
}

var leftOutWording = map[notPacket]string{
	totalRow: "a total", textOnly: "text and no packet", sizeless: "no size", emptySize: "a size of 0", damaged: "a damaged packet",
}

func (f *textFile) describe(r *Reading) (doubts []string) {
	if r.Format = cmp.Or(f.format.name, "table"); f.layout == nil {
		r.Direction = bySizeSign
		return nil
	}
	f.layout.describe(r)
	doubts = slices.Concat(f.doubts, f.seen.doubts(f.layout, f.options))
	for _, reason := range slices.Sorted(maps.Keys(f.leftOut)) {
		t := f.leftOut[reason]
		if r.LeftOut[string(reason)] = t.rows; t.rows == 1 {
			doubts = append(doubts, fmt.Sprintf("left out line %d, which holds %s", t.firstLine, leftOutWording[reason]))
		} else {
			doubts = append(doubts, fmt.Sprintf("left out %d rows that hold %s, the first at line %d", t.rows, leftOutWording[reason], t.firstLine))
		}
	}
	return doubts
}
