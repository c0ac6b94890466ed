package trace

import (
	"bufio"
	"bytes"
	"cmp"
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
	textForm = "a text trace has one packet a line: seconds, then bytes (negative from the server)"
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
		end := bytes.IndexAny(data, "\r\n")
		mayGoOn := !atEOF && end == len(data)-1 && bytes.HasSuffix(data, []byte("\r"))
		switch {
		case end < 0 && atEOF && len(data) > 0 && source.err == io.EOF:
			r.last.unended = true
			return len(data), data, nil
		case end < 0 || mayGoOn:
			return 0, nil, nil
		case bytes.HasPrefix(data[end:], []byte("\r\n")):
			return end + 2, data[:end], nil
		}
		return end + 1, data[:end], nil
	})
	return r
}

func (r *lineReader) next() (line, error) {
	text, err := r.scan()
	if err != nil {
		return line{}, err
	}
	r.last.text = string(text)
	return r.last, nil
}

// scan returns the next line that holds anything, valid until the next call.
func (r *lineReader) scan() ([]byte, error) {
	for blank := 0; r.scanner.Scan(); blank++ {
		r.last.number++
		text := bytes.TrimPrefix(r.scanner.Bytes(), []byte("\ufeff")) // Files that were joined keep their marks.
		if len(bytes.TrimLeft(text, " \t,;|\"\u00a0\x1a")) > 0 {
			return text, nil
		}
		if blank == maxBlank {
			return nil, fmt.Errorf("line %d: over %d lines in a row are empty; %s", r.last.number, maxBlank, textForm)
		}
	}
	err := r.scanner.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		err = fmt.Errorf("line %d is longer than the limit of %d KiB (%w); %s", r.last.number+1, maxLine>>10, err, textForm)
	}
	return nil, cmp.Or(err, io.EOF)
}

// notNumber matches what programs and spreadsheets write where a number went wrong.
var notNumber = regexp.MustCompile(`^(?i:[+-]?(nan|inf)\b|#?n/a|#(value|div/0|ref|num|null)!|#name\?)`)

func isComment(text string) bool {
	text = strings.TrimLeft(text, " \t\"")
	if strings.HasPrefix(text, "#") {
		return !notNumber.MatchString(text)
	}
	return strings.HasPrefix(text, "```")
}

var quoted = regexp.MustCompile(`"[^"]*"`)

// separatorOf picks a line's separator. A comma comes last, since it may be a decimal mark; ' ' means any white space.
func separatorOf(text string) rune {
	text = quoted.ReplaceAllString(strings.TrimSpace(text), "0")
	for _, separator := range "\t;|" {
		if strings.ContainsRune(text, separator) {
			return separator
		}
	}
	words := strings.Fields(text)
	numberFirst := len(words) > 1 && isNumber(words[0]) && !strings.HasSuffix(words[0], ",") && words[1][0] != ','
	decimalComma := numberFirst && (isNumber(words[1]) || isIP(words[1]))
	if strings.Contains(text, ",") && !decimalComma {
		return ','
	}
	return ' '
}

// split returns a line's cells, without spaces around them and without empty ones at the end. encoding/csv gets one
// line at a time, so that a stray quotation mark cannot swallow the packets that follow it.
func split(text string, separator rune) (cells []string) {
	switch {
	case strings.Contains(text, `"`):
		reader := csv.NewReader(strings.NewReader(text))
		reader.Comma, reader.LazyQuotes, reader.TrimLeadingSpace = separator, true, separator != '\t'
		cells, _ = reader.Read() // With lazy quotes the only error is an empty line, which has no cells.
	case separator == ' ':
		cells = strings.FieldsFunc(text, func(c rune) bool { return c == ' ' || c == '\t' })
	default:
		cells = strings.Split(text, string(separator))
	}
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, func(c rune) bool { return c == '"' || c == '\'' || unicode.IsSpace(c) })
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}
