package trace

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
)

const (
	maxPackets   = 20_000_000 // of a trace in memory
	maxSpan      = 366 * day  // the longest that it may last
	maxLength    = 1 << 28    // a longer packet means a damaged file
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
	switch whole := reopen(file); {
	case whole == nil:
		held, rest := &bytes.Buffer{}, &stickyReader{in: file}
		ahead, again = io.TeeReader(io.LimitReader(rest, maxLookAhead), held), io.MultiReader(held, rest)
	case whole.Size() < minCounted:
		return file, 0, nil
	default:
		ahead, again = whole, file
	}
	content, format, _, _ := detect(ahead)
	r := &Reader{Format: format, next: func(*Record) error { return io.EOF }}
	if format == "text" {
		r.next = newLineReader(content).skip
	} else if strings.HasPrefix(format, "pcap") && !o.Client.IsValid() { // Other hosts' packets would not count.
		_ = r.startCapture(content)
	}
	for r.next(&r.record) == nil {
		packets++
		if packets > maxPackets+maxTitles {
			return nil, 0, errTooLong
		}
	}
	return again, packets, nil
}

// reopen returns a second reader of in if it is a regular file, or else nil.
func reopen(in io.Reader) *io.SectionReader {
	file, isFile := in.(*os.File)
	if !isFile {
		return nil
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	return io.NewSectionReader(file, 0, info.Size())
}
