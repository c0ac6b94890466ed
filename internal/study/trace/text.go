package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"pfshaper/internal/units"
)

const (
	maxLine     = 1 << 16
	maxPreamble = 50 // lines of titles and headers before the first packet
	digits      = "0123456789"
	textForm    = "a text trace has one packet a line: seconds, then bytes (negative from the server)"
)

// textRow is what a line says beyond the time and the size.
type textRow struct {
	up       bool
	src, dst netip.Addr
}

// textFile reads a table with a packet a line. Titles and a header may come first.
type textFile struct {
	lines   *bufio.Scanner
	number  int
	unended bool // the current line is the last, and has no line end
	columns columns
	first   *Record
	fields  []string
}

func newText(in *bufio.Reader) (*textFile, error) {
	source := &stickyReader{in: units.DecodeText(in)}
	f := &textFile{lines: bufio.NewScanner(source), columns: plainColumns}
	f.lines.Buffer(nil, maxLine)
	f.lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		i := bytes.IndexAny(data, "\r\n")
		switch {
		case i < 0 && atEOF && len(data) > 0 && source.err == io.EOF:
			f.unended = true
			return len(data), data, nil
		case i < 0 || data[i] == '\r' && i+1 == len(data) && !atEOF:
			return 0, nil, nil
		case bytes.HasPrefix(data[i:], []byte("\r\n")):
			return i + 2, data[:i], nil
		}
		return i + 1, data[:i], nil
	})
	return f, f.readPreamble()
}

// line returns the next line that holds anything.
func (f *textFile) line() (string, error) {
	for f.lines.Scan() {
		f.number++
		line := f.lines.Text()
		if strings.Trim(line, " \t,;|\"\u00a0\x1a") != "" {
			return line, nil
		}
	}
	switch err := f.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return "", fmt.Errorf("line %d: %w; %s", f.number+1, err, textForm)
	case err != nil:
		return "", err
	}
	return "", io.EOF
}

// notNumber matches what programs and spreadsheets write where a number is missing.
var notNumber = regexp.MustCompile(`^(?i:[+-]?(nan|inf)|#?n/a|#(value|div/0|ref|num|null)!|#name\?)`)

func isComment(line string) bool {
	line = strings.TrimLeft(line, " \t\"")
	return strings.HasPrefix(line, "#") && !notNumber.MatchString(line) || strings.HasPrefix(line, "```")
}

// readPreamble reads up to the first packet, and learns the columns on the way.
func (f *textFile) readPreamble() error {
	for titles, headerAt := 0, 0; titles < maxPreamble; {
		line, err := f.line()
		switch {
		case err == io.EOF && f.columns.named && titles <= headerAt+1:
			return nil
		case err == io.EOF:
			return fmt.Errorf("%w: no line holds a packet; %s", errNotTrace, textForm)
		case errors.Is(err, bufio.ErrTooLong) || strings.ContainsRune(line, 0):
			return fmt.Errorf("%w: it holds binary data of an unknown format", errNotTrace)
		case err != nil:
			return err
		}
		if c, ok := parseHeader(line); ok {
			f.columns, headerAt = c, titles
			continue
		}
		if isComment(line) {
			continue
		}
		if !f.columns.named {
			f.columns.separator = separatorOf(line)
		}
		var r Record
		if err = f.parse(line, &r); err == nil {
			f.first = &r
			return nil
		}
		if f.looksLikePacket() {
			return fmt.Errorf("%w: line %d: %v", errNotTrace, f.number, err)
		}
		if c := &f.columns; c.named && c.time < len(f.fields) { // a row of units below the header
			c.timeShift = cmp.Or(timeUnits[strings.Trim(f.fields[c.time], "[]()")], c.timeShift)
		}
		titles++
	}
	return fmt.Errorf("%w: its first %d lines hold no packet; %s", errNotTrace, maxPreamble, textForm)
}

// looksLikePacket tells a faulty first packet, which must be reported, from a title, which is passed over.
func (f *textFile) looksLikePacket() bool {
	numeric := func(i int) bool { _, ok := parseNumber(f.fields[i], 0); return ok }
	switch n := len(f.fields); {
	case n == 0:
		return false
	case f.columns.named:
		return slices.ContainsFunc(f.fields, func(s string) bool { return strings.ContainsAny(s, digits) })
	case n == 1 || n == 2 && numeric(0):
		return numeric(0)
	case n == 2: // "Visit 3" is a title
		return numeric(1) && (f.columns.separator != ' ' || strings.ContainsAny(f.fields[0], digits) || notNumber.MatchString(f.fields[0]))
	}
	return numeric(0) && numeric(1)
}

func (f *textFile) next(r *Record) error {
	if f.first != nil {
		*r, f.first = *f.first, nil
		return nil
	}
	for {
		line, err := f.line()
		if err != nil {
			return err
		}
		if isComment(line) {
			continue
		}
		if err = f.parse(line, r); err == nil {
			return nil
		}
		if c, ok := parseHeader(line); ok { // files that were joined repeat their header
			f.columns = c
			continue
		}
		if f.unended && len(f.fields) <= f.columns.count && !strings.ContainsFunc(line, isLetter) {
			return io.ErrUnexpectedEOF
		}
		return fmt.Errorf("line %d: %w", f.number, err)
	}
}

func (f *textFile) parse(line string, r *Record) error {
	f.fields = split(f.fields[:0], line, f.columns.separator)
	if !f.columns.named { // with no header to count by, an empty column means nothing
		f.fields = slices.DeleteFunc(f.fields, func(s string) bool { return s == "" })
	}
	err := f.columns.parse(f.fields, r)
	if other := separatorOf(line); err != nil && other != f.columns.separator {
		if f.columns.parse(split(nil, line, other), r) == nil { // typed by hand: spaces here, a tab there
			return nil
		}
	}
	return err
}

// separatorOf picks a line's separator. A comma comes last, since it may be a decimal mark; ' ' means any spaces.
func separatorOf(line string) byte {
	line = strings.TrimSpace(line)
	var bare []byte // the line outside its quotes
	quoted := false
	for _, c := range []byte(line) {
		if c == '"' {
			quoted = !quoted
		}
		if !quoted {
			bare = append(bare, c)
		}
	}
	for _, c := range []byte(";\t|") {
		if bytes.IndexByte(bare, c) >= 0 {
			return c
		}
	}
	words := bytes.Fields(bare)
	decimalComma := len(words) == 2 && !bytes.HasSuffix(words[0], []byte(",")) && words[1][0] != ',' &&
		!bytes.ContainsFunc(bare, isLetter)
	if bytes.IndexByte(bare, ',') >= 0 && !decimalComma {
		return ','
	}
	return ' '
}

// split appends a line's fields to out, without their quotes and spaces, and without empty ones at the end.
func split(out []string, line string, separator byte) []string {
	start, quoted := 0, false
	for i := 0; i <= len(line); i++ {
		if i < len(line) && line[i] == '"' {
			quoted = !quoted
		}
		if i == len(line) || !quoted && (line[i] == separator || separator == ' ' && line[i] == '\t') {
			field := strings.TrimSpace(strings.Trim(strings.TrimSpace(line[start:i]), `"'`))
			if field != "" || separator != ' ' {
				out = append(out, field)
			}
			start = i + 1
		}
	}
	for len(out) > 0 && out[len(out)-1] == "" {
		out = out[:len(out)-1]
	}
	return out
}
