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

// This file tells apart what may stand above a text trace's first packet: titles, comments, a header and a row of units.

// cellsOf splits a line whose place in the file is not known yet.
func (f *textFile) cellsOf(text string) []string {
	separator := cmp.Or(f.options.separator(), separatorOf(text))
	if separator == ' ' { // "time (ms) size" has two columns.
		text = strings.NewReplacer(" (", "(", " [", "[").Replace(text)
	}
	cells := f.splitter.split(text, separator)
	return slices.Clone(cells[:min(len(cells), maxColumns)])
}

// headerOf returns a line's cells if they name a time, and a size or a direction. The line may be a comment.
func (f *textFile) headerOf(text string) []string {
	cells := f.cellsOf(strings.TrimPrefix(strings.TrimLeft(text, " "), "# "))
	if slices.ContainsFunc(cells, isTime) {
		return nil
	}
	var timed, sized, prose bool
	for _, cell := range cells {
		n := nameOf(cell)
		timed, sized = timed || n.timeRank() > 0, sized || n.sizeKind() != noSize || n.has(directionName...)
		prose = prose || slices.Contains([]string{"the", "and", "of", "in", "is", "are", "with"}, cell)
	}
	if !timed || !sized || prose {
		return nil
	}
	return cells
}

// isTitle tells a line above the table from a first packet, which may be damaged and must then be reported.
func (f *textFile) isTitle(text string, belowHeader bool) bool {
	cells := f.cellsOf(text)
	numbers := countTimes(cells)
	if belowHeader { // A row's own text may hold another separator than the header's.
		numbers = max(numbers, countTimes(f.splitter.split(text, separatorOf(f.header))))
	}
	if isComment(text) || numbers == 0 && !tsharkLine.MatchString(text) {
		return true
	}
	_, direction := directionWords[squeeze(cells[0])]
	word := !direction && !notNumber.MatchString(cells[0]) && !strings.ContainsAny(cells[0], digits) && strings.ContainsFunc(cells[0], unicode.IsLetter)
	if word && !belowHeader && numbers == 1 && separatorOf(text) != ' ' { // "Packets,60" is a title only above a header.
		for i := 1; i < maxPreamble; i++ {
			if l, err := f.peek(i); err == nil && f.headerOf(l.text) != nil {
				return true
			}
		}
	}
	return word && !belowHeader && separatorOf(text) == ' ' && (numbers == 1 || len(cells) > 3) // "Visit 3"
}

// readPreamble takes the lines before the first packet. It returns the header that it knows by its names, if any, and
// the lines below that, or else all titles.
func (f *textFile) readPreamble() (header []string, titles []string, err error) {
	for comments, headers := 0, 0; len(titles)+headers < maxPreamble && comments < maxLeftOut; f.ahead = f.ahead[1:] {
		l, err := f.peek(0)
		switch {
		case err == io.EOF && header != nil && len(titles) <= 1:
			return header, titles, err
		case err == io.EOF:
			return nil, nil, fmt.Errorf("%w: no line holds a packet; %s, and --separator names an unusual mark between them", errNotTrace, textForm)
		case errors.Is(err, bufio.ErrTooLong):
			return nil, nil, fmt.Errorf("%w: %v", errNotTrace, err)
		case strings.ContainsRune(l.text, 0):
			return nil, nil, fmt.Errorf("%w: it holds binary data of an unknown format; save text as UTF-8", errNotTrace)
		case err != nil:
			return nil, nil, err
		case tcpdumpLine.MatchString(l.text):
			return nil, nil, fmt.Errorf("%w: it is tcpdump's printed text, whose lengths leave out the headers; save the capture itself, with tcpdump -w", errNotTrace)
		}
		if cells := f.headerOf(l.text); cells != nil && (header == nil || isComment(f.header) || !isUnitRow(cells)) {
			header, titles, f.header = cells, nil, l.text
			headers++
		} else if !f.isTitle(l.text, header != nil) {
			return header, titles, nil
		} else if isComment(l.text) {
			comments++
		} else {
			titles = append(titles, l.text)
		}
	}
	return nil, nil, fmt.Errorf("%w: its first %d lines hold no packet; %s, and --separator names an unusual mark between them", errNotTrace, maxPreamble, textForm)
}

// countTimes counts the cells that hold a number or a time of day.
func countTimes(cells []string) int { return (&column{values: cells}).count(isTime) }

// isUnitRow reports whether cells hold nothing but units, as in "ms,bytes".
func isUnitRow(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return !nameOf(cell).only() })
}

// unknownHeader returns the cells of the last title if they fit the first row, and so are a header whose names are not
// known here. A row of units may stand between the two.
func (f *textFile) unknownHeader(titles []string, firstRow string) []string {
	last := len(titles) - 1
	if last > 0 && isUnitRow(f.cellsOf(titles[last])) {
		last--
	}
	cells, width := f.cellsOf(titles[last]), len(f.splitter.split(firstRow, f.separator))
	sameSeparator := separatorOf(titles[last]) == f.separator || f.options.Separator != ""
	fits := len(cells) == width || len(cells) > width && f.separator != ' ' // A row may end in empty cells.
	if !sameSeparator || !fits || len(cells) < 2 || countTimes(cells) > 0 {
		return nil
	}
	f.header = titles[last]
	return cells
}
