package trace

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

const (
	maxPackets   = 20_000_000 // of a trace in memory
	maxLookAhead = 1 << 26    // bytes of a pipe that are held in order to count them
	minCounted   = 1 << 15    // bytes; even with gzip, a smaller file cannot have too many lines
)

var errTooLong = fmt.Errorf("it has over %d packets or lines, which is the limit; "+
	"use a part of it (head cuts a text trace, and editcap -c a capture)", maxPackets)

// countAhead counts a file's lines or packets, which takes no memory and far less time than loading them, and refuses
// too many. It returns a reader of the whole file, and the count so far as it got. Other faults are left for loading
// to find.
func (o Options) countAhead(file io.Reader) (again io.Reader, packets int, err error) {
	var ahead io.Reader
	size := regularSize(file)
	switch {
	case size >= minCounted:
		ahead, again = io.NewSectionReader(file.(*os.File), 0, size), file
	case size >= 0:
		return file, 0, nil
	default:
		held, rest := &bytes.Buffer{}, &stickyReader{in: file}
		ahead, again = io.TeeReader(io.LimitReader(rest, maxLookAhead), held), io.MultiReader(held, rest)
	}
	skip := o.skipper(ahead)
	for skip != nil && packets <= maxPackets+maxPreamble && skip() == nil {
		packets++
	}
	if packets > maxPackets+maxPreamble {
		return nil, 0, errTooLong
	}
	return again, packets, nil
}

// skipper returns a function that passes over one line or packet, or nil for a file that is not to be counted.
func (o Options) skipper(in io.Reader) func() error {
	content, start, err := unzip(in)
	if err != nil {
		return nil
	}
	format := formatOf(start)
	if format == formatText && foreignFormat(start) == "" {
		lines := newLineReader(content)
		return func() error {
			for range maxComments {
				text, err := lines.scan()
				if err != nil || text[0] != '#' {
					return err
				}
			}
			return io.EOF
		}
	}
	capture, err := newCapture(content, format == "pcapng")
	if err != nil || o.Client.IsValid() { // Other hosts' packets do not count.
		return nil
	}
	var record Record
	return func() error { return capture.next(&record) }
}
