package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"

	"pfshaper/internal/units"
)

const (
	maxLine   = 1 << 16 // bytes
	maxTitles = 50      // lines before the first packet
	maxBlank  = 1 << 21 // empty lines and comments in a row: more than a spreadsheet has rows
	textForm  = "a text trace has one packet a line: seconds, then bytes (negative from the server)"
)

// failedNumber matches what programs and spreadsheets write where a number went wrong.
var failedNumber = regexp.MustCompile(`^[ \t"]*(?i:[+-]?(nan|inf)\b|#?n/a|#(value|div/0|ref|num|null)!|#name\?)`)

// isComment also knows the fence around text that was copied from Markdown.
func isComment(text []byte) bool {
	text = bytes.TrimLeft(text, " \t\"")
	if bytes.HasPrefix(text, []byte("#")) {
		return !failedNumber.Match(text)
	}
	return bytes.HasPrefix(text, []byte("```"))
}

// A lineReader yields the lines that hold anything, whichever system's line ends they have. It keeps comments only
// among the first lines, where one may be the header.
type lineReader struct {
	scanner *bufio.Scanner
	text    []byte // of the current line, valid until the next
	current row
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
			r.current.unended = true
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

// next returns a row that has its text, but no cells yet.
func (r *lineReader) next() row {
	if err := r.skip(nil); err != nil {
		return row{err: err}
	}
	r.current.text = string(r.text)
	return r.current
}

// skip moves on to the next line without copying it. It can stand in for a Reader's source of packets.
func (r *lineReader) skip(*Record) error {
	for blank := 0; r.scanner.Scan(); blank++ {
		r.current.number++
		r.text = bytes.TrimPrefix(r.scanner.Bytes(), []byte("\ufeff")) // Files that were joined keep their marks.
		if len(r.text) > 0 && '0' <= r.text[0] && r.text[0] <= '9' {   // Most lines need no closer look.
			r.current.comment = false
			return nil
		}
		r.current.comment = isComment(r.text)
		lateComment := r.current.comment && r.current.number > maxTitles
		if !lateComment && len(bytes.TrimLeft(r.text, " \t,;|\"\u00a0\x1a")) > 0 {
			return nil
		}
		if blank == maxBlank {
			return fmt.Errorf("line %d: over %d lines in a row are empty or are no packets; cut them out",
				r.current.number, maxBlank)
		}
	}
	err := r.scanner.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than the limit of %d KiB (%w); %s",
			r.current.number+1, maxLine>>10, err, textForm)
	}
	return cmp.Or(err, io.EOF)
}
