package trace

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"

	"pfshaper/internal/units"
)

const (
	maxLine  = 1 << 16 // bytes
	maxBlank = 1 << 21 // empty lines in a row: more than a spreadsheet has rows
)

// A line is one line of a text trace that holds anything.
type line struct {
	text    string
	number  int
	unended bool // it is the last, and has no line end
}

// A lineReader yields lines, whichever system's line ends they have.
type lineReader struct {
	scanner *bufio.Scanner
	last    line
}

func newLineReader(in io.Reader) *lineReader {
	source := &stickyReader{in: units.DecodeText(in)}
	r := &lineReader{scanner: bufio.NewScanner(source)}
	r.scanner.Buffer(nil, maxLine)
	r.scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		i := bytes.IndexAny(data, "\r\n")
		switch {
		case i < 0 && atEOF && len(data) > 0 && source.err == io.EOF:
			r.last.unended = true
			return len(data), data, nil
		case i < 0 || data[i] == '\r' && i+1 == len(data) && !atEOF:
			return 0, nil, nil
		case bytes.HasPrefix(data[i:], []byte("\r\n")):
			return i + 2, data[:i], nil
		}
		return i + 1, data[:i], nil
	})
	return r
}

func (r *lineReader) next() (line, error) {
	for blank := 0; r.scanner.Scan(); blank++ {
		r.last.number++
		r.last.text = strings.TrimPrefix(r.scanner.Text(), "\ufeff") // Files that were joined keep their marks.
		if strings.Trim(r.last.text, " \t,;|\"\u00a0\x1a") != "" {
			return r.last, nil
		}
		if blank == maxBlank {
			return line{}, fmt.Errorf("line %d: over %d lines in a row are empty; %s", r.last.number, maxBlank, textForm)
		}
	}
	switch err := r.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return line{}, fmt.Errorf("line %d is longer than the limit of %d KiB (%w); %s", r.last.number+1, maxLine>>10, err, textForm)
	case err != nil:
		return line{}, err
	}
	return line{}, io.EOF
}

// notNumber matches what programs and spreadsheets write where a number went wrong.
var notNumber = regexp.MustCompile(`^(?i:[+-]?(nan|inf)\b|#?n/a|#(value|div/0|ref|num|null)!|#name\?)`)

func isComment(text string) bool {
	text = strings.TrimLeft(text, " \t\"")
	return strings.HasPrefix(text, "#") && !notNumber.MatchString(text) || strings.HasPrefix(text, "```")
}

var quoted = regexp.MustCompile(`"[^"]*"`)

// separatorOf picks a line's separator. A comma comes last, since it may be a decimal mark; ' ' means any white space.
func separatorOf(text string) rune {
	if text = strings.TrimSpace(text); strings.Contains(text, `"`) {
		text = quoted.ReplaceAllString(text, "0")
	}
	for _, c := range "\t;|" {
		if strings.ContainsRune(text, c) {
			return c
		}
	}
	words := strings.Fields(text)
	decimalComma := len(words) >= 2 && !strings.HasSuffix(words[0], ",") && isNumber(words[0]) && words[1][0] != ',' &&
		(isNumber(words[1]) || !strings.Contains(strings.Join(words[1:], ""), ",") && strings.ContainsFunc(words[1], unicode.IsDigit))
	if strings.Contains(text, ",") && !decimalComma {
		return ','
	}
	return ' '
}

// A splitter takes lines apart with encoding/csv. It is given one line at a time, so that a stray quotation mark cannot
// swallow the packets that follow it.
type splitter struct {
	text   strings.Reader
	buffer *bufio.Reader
	csv    *csv.Reader
}

func newSplitter() *splitter {
	s := &splitter{}
	s.buffer = bufio.NewReader(&s.text)
	s.csv = csv.NewReader(s.buffer)
	s.csv.FieldsPerRecord, s.csv.LazyQuotes, s.csv.ReuseRecord = -1, true, true
	return s
}

// split returns a line's cells, without spaces around them and without empty ones at the end. They are valid until the
// next call.
func (s *splitter) split(text string, separator rune) []string {
	if separator == ' ' {
		text = strings.ReplaceAll(text, "\t", " ")
	}
	s.text.Reset(text)
	s.buffer.Reset(&s.text)
	s.csv.Comma, s.csv.TrimLeadingSpace = separator, separator != '\t'
	cells, _ := s.csv.Read() // With lazy quotes the only error is an empty line, which has no cells.
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, func(c rune) bool { return c == '"' || c == '\'' || unicode.IsSpace(c) })
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}
