package trace

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

var (
	firstWord   = regexp.MustCompile(`^\s*\pL+`)
	loneDecimal = regexp.MustCompile(`^-?\d+,0\d+$`)        // 0,05 is one column, as no size starts with a 0.
	joinUnits   = strings.NewReplacer(" (", "(", " [", "[") // "time (ms) size" has two columns.
)

// A text cuts a file's lines into the rows of a table. Its first lines vote on the separator and on the shape of a
// packet's row. Above the first such row stand titles, of which the last that fits the rows is the header.
type text struct {
	options   Options
	lines     func() row
	separator rune
	shape     string // of most rows: see shapeOf
	aligned   bool   // nothing names the columns, so an empty cell only aligns the others

	header          string // the line that names the columns, or ""
	headings, units []string
}

func (r *Reader) startText(in io.Reader, o Options) error {
	lines := newLineReader(in)
	head := []row{lines.next()}
	for len(head) < 3*maxTitles && head[len(head)-1].err == nil {
		head = append(head, lines.next())
	}
	t := &text{options: o, separator: chooseSeparator(head, o)}
	t.shape = commonest(head, t.shapeOf)
	first := t.readTitles(head)
	if err := t.refusal(head, first); err != nil {
		return err
	}
	if t.separator == tsharkArrow {
		o.Format, t.headings, t.units = "tshark", tsharkHeadings, nil
	} else if t.headings == nil {
		t.aligned = len(o.Columns) == 0
		t.headings = make([]string, len(commonest(head, t.shapeOf)))
	}
	t.lines = replay(head[first:], lines.next)
	ahead, rows := readSample(t.next)
	if len(t.shape) == len(t.headings)+1 && newColumn(0, "", "", rows).countsRows() {
		t.headings = slices.Insert(t.headings, 0, "")
	}
	l, err := newLayout(newSample(t.headings, t.units, rows), o)
	if err != nil {
		return err
	}
	r.startTable(l, replay(ahead, t.next))
	return nil
}

// chooseSeparator takes the user's word, or else the vote of the first lines.
func chooseSeparator(head []row, o Options) rune {
	voted := cmp.Or(commonest(head, separatorOf), ',')
	switch {
	case o.Format == "tshark":
		return tsharkArrow
	case o.Separator != "":
		return o.separator()
	case o.Format != "" && voted == tsharkArrow:
		return ' '
	case voted == ',' && slices.ContainsFunc(head, func(line row) bool { return loneDecimal.MatchString(line.text) }):
		return '\t'
	}
	return voted
}

// commonest returns the most frequent key of the lines that are no comments. The zero key does not count.
func commonest[K comparable](lines []row, keyOf func(string) K) (best K) {
	var zero K
	counts := map[K]int{}
	for _, line := range lines {
		key := keyOf(line.text)
		if key != zero && !line.comment {
			counts[key]++
		}
		if counts[key] >= max(counts[best], 1) {
			best = key
		}
	}
	return best
}

// shapeOf writes a 0 for each number or time, and an a for each other cell. A row without a 0 has no shape.
func (t *text) shapeOf(line string) string {
	cells := t.split(line)
	if !slices.ContainsFunc(cells, isValue) {
		return ""
	}
	shape := []byte(strings.Repeat("a", min(len(cells), maxColumns)))
	for i := range shape {
		if isValue(cells[i]) {
			shape[i] = '0'
		}
	}
	return string(shape)
}

// readTitles notes the header and the units, and returns the index of the first row. A line that holds a number is a
// title only above a header, or if it is a sentence. Otherwise it may be a damaged packet, which must be reported.
func (t *text) readTitles(head []row) (first int) {
	for i, line := range head {
		shape := t.shapeOf(line.text)
		isRow := shape != "" && !line.comment && !t.isSentence(line.text, shape)
		numberFirst := len(shape) > 1 && shape[0] == '0'
		surelyRow := isRow && (shape == t.shape || numberFirst)
		if line.err != nil || surelyRow {
			break
		}
		cells, isHeader := t.asHeader(line)
		isUnits := count(cells, isUnit) == len(cells) && !line.comment
		switch {
		case isUnits && t.header != "" && first == i:
			t.units, first = cells, i+1
		case isHeader && (namesPackets(cells) || !namesPackets(t.headings)):
			t.header, t.headings, t.units, first = line.text, cells, nil, i+1
		case !isRow && first == i:
			first++
		}
	}
	return first
}

// isSentence tells a title such as "Visit 3" from a row. Only where spaces separate the columns can it have several.
func (t *text) isSentence(line, shape string) bool {
	word := firstWord.FindString(line)
	if word == "" || isDirection(word) || failedNumber.MatchString(line) || namesPackets(t.headings) {
		return false
	}
	mostlyWords := t.separator == ' ' && shape != t.shape && 2*strings.Count(shape, "a") >= len(shape)
	return len(shape) == 1 || mostlyWords
}

// asHeader returns a line's cells as headings, and whether they can be this table's. Known names may have another
// separator than the rows, as in a comment. Unknown names must be as many as the columns.
func (t *text) asHeader(line row) (cells []string, ok bool) {
	names := joinUnits.Replace(strings.TrimPrefix(strings.TrimLeft(line.text, " "), "# "))
	for _, separator := range string(t.separator) + separators {
		cells = split(names, separator)
		cells = cells[:min(len(cells), maxColumns)]
		switch extra := len(cells) - len(t.shape); { // It is -1 from R, which gives row numbers no heading.
		case !namesPackets(cells):
		case separator == ' ': // It may be a sentence about times and sizes.
			return cells, extra == 0 || extra == -1
		default:
			return cells, extra >= -1 || !line.comment
		}
	}
	cells = split(names, t.separator)
	cells = cells[:min(len(cells), maxColumns)]
	endsEmpty := t.separator != ' ' && len(cells) > len(t.shape)
	fits := len(cells) == len(t.shape) || endsEmpty
	onlyNames := !slices.ContainsFunc(cells, isValue) && len(cells)-count(cells, isMissing) > 1
	return cells, fits && onlyNames && !line.comment
}

// refusal says why the first lines are no table, or returns nil.
func (t *text) refusal(head []row, first int) error {
	const advice = textForm + ", and --separator names an unusual mark between them"
	if count(head[:first], func(line row) bool { return !line.comment }) >= maxTitles {
		return fmt.Errorf("%w: its first %d lines hold no packet; %s", errNotTrace, maxTitles, advice)
	}
	switch err := head[first].err; {
	case err == io.EOF && namesPackets(t.headings) && first <= 2:
		return errNoPackets
	case err == io.EOF:
		return fmt.Errorf("%w: no line holds a packet; %s", errNotTrace, advice)
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%w: %v", errNotTrace, err)
	default:
		return err
	}
}

// split returns the cells of a row, without empty ones at its end.
func (t *text) split(line string) []string {
	cells := split(line, t.separator)
	// Typed by hand, a file may have a tab here and spaces there.
	if len(cells) == 1 && t.options.Separator == "" && !isValue(cells[0]) {
		own := split(line, cmp.Or(separatorOf(line), ' '))
		if count(own, isValue) > 1 && isValue(own[0]) {
			cells = own
		}
	}
	if t.aligned && len(cells) > 1 {
		cells = cells[:1+len(slices.DeleteFunc(cells[1:], func(cell string) bool { return cell == "" }))]
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// next passes over comments, and over the header where joined files repeat it.
func (t *text) next() row {
	line := t.lines()
	for repeats := 0; line.err == nil && repeats < maxBlank && (line.comment || line.text == t.header); repeats++ {
		line = t.lines()
	}
	line.cells = t.split(line.text)
	if !slices.ContainsFunc(line.cells, isValue) && namesPackets(line.cells) {
		line.err = fmt.Errorf("line %d: another header starts a second table; save each table in a file of its own",
			line.number)
	}
	return line
}
