package trace

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	maxPreamble = 50      // lines of titles and headers before the first packet
	maxComments = 1 << 20 // lines in a row
	maxColumns  = 1000
	maxPadding  = 1 << 16 // rows that are looked through for a sample
)

// A textFile finds a text's header and separator, and cuts the lines below into rows.
type textFile struct {
	options Options
	lines   *lineReader
	ahead   []line // read for the sample, and not yet handed on
	err     error  // what ended the lines

	separator rune
	header    string // the line that names the columns, or ""
}

func newText(in io.Reader, o Options) (*table, error) {
	f := &textFile{options: o, lines: newLineReader(in)}
	titles, err := f.readPreamble()
	if err != nil {
		return nil, err
	}
	var texts []string
	for i, fillers := 0, 0; i-fillers < sampleRows && i < maxPadding && f.peek(i); i++ {
		text := f.ahead[i].text
		if isFiller(strings.Fields(strings.ReplaceAll(text, ",", " "))) {
			fillers++
		}
		if !isComment(text) && text != f.header {
			texts = append(texts, text)
		}
	}
	f.chooseSeparator(texts)
	headings := f.headings(titles, texts)
	var rows [][]string
	for _, text := range texts {
		cells := f.split(text)
		rows = append(rows, slices.Clone(cells[:min(len(cells), maxColumns)]))
	}
	width := commonest(rows, func(cells []string) int { return len(cells) })
	if headings == nil {
		headings = make([]string, width)
	} else if width == len(headings)+1 && isRowNumbers(rows, 0) { // R gives row numbers no heading.
		headings = slices.Insert(headings, 0, "")
	} else if width == len(headings)+1 && isRowNumbers(rows, width-1) {
		headings = append(headings, "")
	}
	s := newSample(headings, rows)
	if len(titles) > 0 && f.header != "" && f.isUnitRow(titles[len(titles)-1]) {
		for i, unit := range f.cellsOf(titles[len(titles)-1]) {
			if i < len(s) {
				s[i].name = nameOf(s[i].heading + " " + unit)
			}
		}
	}
	l, err := chooseLayout(s, f.options)
	if err != nil {
		return nil, err
	}
	return newTable(l, "line", f.next), nil
}

func isRowNumbers(rows [][]string, index int) bool {
	return newSample(make([]string, index+1), slices.Clone(rows))[index].isRowNumber()
}

// commonest returns the most frequent key, and of equally frequent ones the first to get there.
func commonest[T any, K comparable](values []T, keyOf func(T) K) (best K) {
	counts := map[K]int{}
	for _, value := range values {
		key := keyOf(value)
		counts[key]++
		if counts[key] > counts[best] {
			best = key
		}
	}
	return best
}

// peek reads on until ahead has the index i, and reports whether it has.
func (f *textFile) peek(i int) bool {
	for len(f.ahead) <= i && f.err == nil {
		var l line
		l, f.err = f.lines.next()
		if f.err == nil {
			f.ahead = append(f.ahead, l)
		}
	}
	return i < len(f.ahead)
}

// cellsOf splits a line whose place in the file is not known yet.
func (f *textFile) cellsOf(text string) []string {
	text = strings.TrimPrefix(strings.TrimLeft(text, " "), "# ")
	text = strings.NewReplacer(" (", "(", " [", "[").Replace(text) // "time (ms) size" has two columns.
	cells := split(text, cmp.Or(f.options.separator(), separatorOf(text)))
	return cells[:min(len(cells), maxColumns)]
}

// isHeader reports whether a line names a time, and a size or a direction.
func (f *textFile) isHeader(text string) bool {
	var timed, sized bool
	for _, cell := range f.cellsOf(text) {
		if isTime(cell) {
			return false
		}
		k := nameOf(cell).kind
		timed = timed || k == timeKind || k == gapKind
		sized = sized || k >= ipSize && k <= directionKind
	}
	return timed && sized
}

// isUnitRow reports whether a line holds nothing but units, as in "ms,bytes".
func (f *textFile) isUnitRow(text string) bool {
	return !slices.ContainsFunc(f.cellsOf(text), func(cell string) bool { return !nameOf(cell).onlyUnits })
}

// isTitle tells a line above the table from a first packet, which may be damaged and must then be reported.
func (f *textFile) isTitle(text string) bool {
	cells := f.cellsOf(text)
	numbers := count(cells, isTime)
	if f.header != "" { // A row's own text may hold another separator than the header's.
		numbers += count(split(text, separatorOf(f.header)), isTime)
	}
	if numbers == 0 {
		return !tsharkLine.MatchString(text)
	}
	_, isDirection := directionWords[squeeze(cells[0])]
	isWord := !isDirection && !notNumber.MatchString(text) && strings.TrimFunc(cells[0], unicode.IsLetter) == ""
	if !isWord || cells[0] == "" || f.header != "" {
		return false
	}
	for i := 1; i < maxPreamble && numbers == 1 && f.peek(i); i++ { // "Packets,60" is a title only above a header.
		if f.isHeader(f.ahead[i].text) {
			return true
		}
	}
	return separatorOf(text) == ' ' && (numbers == 1 || len(cells) > 3) // "Visit 3"
}

// readPreamble takes the lines before the first packet. It notes the last header among them, and returns the titles
// below that.
func (f *textFile) readPreamble() (titles []string, err error) {
	for taken, comments := 0, 0; taken < maxPreamble && comments < maxComments && f.peek(0); f.ahead = f.ahead[1:] {
		text := f.ahead[0].text
		belowHeader := f.header != "" && !isComment(f.header)
		switch {
		case strings.ContainsRune(text, 0):
			return nil, fmt.Errorf("%w: it holds binary data of an unknown format, or UTF-16 without its mark", errNotTrace)
		case tcpdumpLine.MatchString(text):
			return nil, fmt.Errorf("%w: it is tcpdump's printed text, whose lengths leave out the headers; "+
				"save the capture itself, with tcpdump -w", errNotTrace)
		case isComment(text):
			comments++
			if !belowHeader && comments < maxPreamble && f.isHeader(text) {
				f.header = text
			}
			continue
		case f.isHeader(text) && !(belowHeader && f.isUnitRow(text)):
			f.header, titles = text, nil
		case f.isTitle(text):
			titles = append(titles, text)
		default:
			return titles, nil
		}
		taken++
	}
	const advice = textForm + ", and --separator names an unusual mark between them"
	switch {
	case len(f.ahead) > 0 || f.err == nil:
		return nil, fmt.Errorf("%w: its first %d lines hold no packet; %s", errNotTrace, maxPreamble, advice)
	case f.err == io.EOF && f.header != "" && len(titles) <= 1:
		return nil, errNoPackets
	case f.err == io.EOF:
		return nil, fmt.Errorf("%w: no line holds a packet; %s", errNotTrace, advice)
	case errors.Is(f.err, bufio.ErrTooLong):
		return nil, fmt.Errorf("%w: %v", errNotTrace, f.err)
	}
	return nil, f.err
}

// hasPunctuatedHeader reports whether the header is one beyond doubt: no comment, and no line of words.
func (f *textFile) hasPunctuatedHeader() bool {
	return !isComment(f.header) && separatorOf(f.header) != ' '
}

// chooseSeparator trusts a header most, since a row's text may hold any mark. It also recognises TShark's summaries.
func (f *textFile) chooseSeparator(texts []string) {
	f.separator = commonest(texts, separatorOf)
	if f.hasPunctuatedHeader() {
		f.separator = separatorOf(f.header)
	}
	f.separator = cmp.Or(f.options.separator(), f.separator)
	summaries := count(texts, func(text string) bool {
		return strings.ContainsAny(text, "→>") && tsharkLine.MatchString(text)
	})
	if f.options.Format == "" && 2*summaries > len(texts) {
		f.options.Format = formatTShark
	}
}

// headings returns the cells of the header, or nil. A comment, a line of words, or a last title with unknown names is
// the header only if it is as wide as the rows.
func (f *textFile) headings(titles, texts []string) []string {
	if f.options.Format == formatTShark {
		return tsharkHeader
	}
	if f.hasPunctuatedHeader() {
		return f.cellsOf(f.header)
	}
	if len(titles) > 1 && f.isUnitRow(titles[len(titles)-1]) {
		titles = titles[:len(titles)-1]
	}
	width := commonest(texts, func(text string) int { return len(split(text, f.separator)) })
	for i, text := range append([]string{f.header}, titles[max(len(titles)-1, 0):]...) {
		cells := f.cellsOf(text)
		known, sameSeparator := i == 0, separatorOf(text) == f.separator
		endsEmpty := len(cells) > width && f.separator != ' ' && sameSeparator
		numbered := known && len(cells) == width-1
		fits := len(cells) == width && (known || sameSeparator || f.options.Separator != "")
		if len(cells) > 1 && count(cells, isTime) == 0 && (fits || endsEmpty || numbered) {
			f.header = text
			return cells
		}
	}
	f.header = ""
	return nil
}

// split returns the cells of a row.
func (f *textFile) split(text string) []string {
	if f.options.Format == formatTShark {
		return splitTShark(text)
	}
	cells := split(text, f.separator)
	if len(cells) == 1 && f.options.Separator == "" { // Typed by hand, a file may have a tab here and spaces there.
		own := split(text, separatorOf(text))
		if count(own, isTime) > 1 {
			cells = own
		}
	}
	if f.header == "" && len(f.options.Columns) == 0 && len(cells) > 1 { // With no header, an empty cell only aligns.
		cells = cells[:1+len(slices.DeleteFunc(cells[1:], func(cell string) bool { return cell == "" }))]
	}
	return cells
}

// nextLine passes over comments, and over the header where joined files repeat it.
func (f *textFile) nextLine() (line, error) {
	var l line
	for range maxComments {
		if len(f.ahead) > 0 {
			l, f.ahead = f.ahead[0], f.ahead[1:]
		} else if f.err == nil {
			l, f.err = f.lines.next()
		} else {
			l = line{}
		}
		if l.text == "" {
			return l, f.err
		}
		if !isComment(l.text) && l.text != f.header {
			return l, nil
		}
	}
	return l, fmt.Errorf("line %d: %d lines in a row are no packets; cut them out", l.number, maxComments)
}

func (f *textFile) next() row {
	l, err := f.nextLine()
	if err != nil {
		return row{err: err}
	}
	cells := f.split(l.text)
	if !slices.ContainsFunc(cells, isTime) && f.isHeader(l.text) {
		err = fmt.Errorf("line %d: another header starts a second table; save each table in a file of its own", l.number)
	}
	return row{cells: cells, number: l.number, unended: l.unended, err: err}
}
