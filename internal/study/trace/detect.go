package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"

	"pfshaper/internal/study/trace/numpy"
)

const (
	bufferSize  = 1 << 16
	maxPipedZip = 1 << 28 // bytes of an .npz file that has to be held in memory
	formatText  = "text"
)

// unzip returns what is in a file, through two layers of gzip at most, and the first bytes of that.
func unzip(in io.Reader) (content *bufio.Reader, start []byte, err error) {
	for depth := 0; ; depth++ {
		content = bufio.NewReaderSize(&stickyReader{in: in}, bufferSize)
		start, err = content.Peek(512)
		switch {
		case len(start) == 0 && err == io.EOF:
			return nil, nil, fmt.Errorf("%w: it is empty", errNotTrace)
		case len(start) == 0:
			return nil, nil, err
		case !bytes.HasPrefix(start, []byte("\x1f\x8b")) || depth == 2:
			return content, start, nil
		}
		in, err = gzip.NewReader(content)
		if err != nil {
			return nil, nil, err
		}
	}
}

// formatOf tells a file's format by its first bytes.
func formatOf(start []byte) string {
	switch {
	case bytes.HasPrefix(start, []byte(pcapngMagic)):
		return "pcapng"
	case isPcap(start):
		return "pcap"
	case bytes.HasPrefix(start, []byte("\x93NUMPY")):
		return "npy"
	case bytes.HasPrefix(start, []byte("PK\x03\x04")):
		return "npz"
	}
	return formatText
}

// detect gives r its format and its source.
func (r *Reader) detect(in io.Reader, o Options) error {
	content, start, err := unzip(in)
	if err != nil {
		return err
	}
	r.Format = formatOf(start)
	foreign := foreignFormat(start)
	var arrays []*numpy.Array
	switch {
	case r.Format == "npy":
		arrays = make([]*numpy.Array, 1)
		arrays[0], err = numpy.Open(content)
	case r.Format == "npz":
		arrays, err = openZip(in, content)
	case r.Format != formatText:
		r.source, err = newCapture(content, r.Format == "pcapng")
		return err
	case foreign == "":
		r.source, err = newText(content, o)
		return err
	}
	if err != nil {
		return err
	}
	if arrays == nil {
		return fmt.Errorf("%w: %s", errNotTrace, foreign)
	}
	r.set, err = newArraySet(arrays, o)
	if err != nil {
		return skippable{err}
	}
	r.source = r.set.table(0)
	return nil
}

// regularSize returns the size of in if it is a regular file, or else -1.
func regularSize(in io.Reader) int64 {
	file, isFile := in.(*os.File)
	if !isFile {
		return -1
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return -1
	}
	return info.Size()
}

// openZip reads a regular file in place, and anything else into memory, as a zip's index is at its end.
func openZip(in io.Reader, buffered io.Reader) ([]*numpy.Array, error) {
	if regularSize(in) >= 0 {
		file := in.(*os.File)
		start := make([]byte, 4)
		_, err := file.ReadAt(start, 0)
		if err == nil && formatOf(start) == "npz" { // and not gzip around one
			return numpy.OpenZip(file, regularSize(in))
		}
	}
	data, err := io.ReadAll(io.LimitReader(buffered, maxPipedZip+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxPipedZip {
		return nil, fmt.Errorf("a zip or .npz archive in a pipe or in gzip may have %d MiB; give the plain file",
			maxPipedZip>>20)
	}
	return numpy.OpenZip(bytes.NewReader(data), int64(len(data)))
}
