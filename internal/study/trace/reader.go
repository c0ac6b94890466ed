// Package trace reads packet traces: pcap, pcapng and text, plain or gzipped.
//
// A Reader streams a file of any size in bounded memory. Load and LoadDir, on top of it, give whole traces as one
// client saw them. Each says how it understood the file (Reading), and Options override each of its choices.
//
// Nothing here starts a goroutine. A Reader belongs to the one that opened it.
package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"time"

	"pfshaper/internal/units"
)

// Stdin is the file name that stands for standard input.
const Stdin = "-"

const (
	bufferSize = 1 << 18
	formatText = "text"
	maxLength  = 1 << 28 // a longer packet means a damaged file
)

// errNotTrace marks a file that is something else altogether, as opposed to a damaged trace.
var errNotTrace = errors.New("not a pcap, pcapng or text trace")

// skippable marks the error of a file that gave no packet, and so may be a table of something else. In a folder such a
// file is passed over with a warning.
type skippable struct{ error }

func (skippable) Is(target error) bool { return target == errNotTrace }

// A Record is one packet of a file.
type Record struct {
	Time     time.Time
	Timed    bool // false for pcapng's simple packet blocks, which have no Time
	Length   int  // the original length; in a text trace, the size given
	Captured int  // how much of it the file holds
	LinkType int  // a LINKTYPE number, or LinkText
	Iface    int  // the pcapng interface, counted through the whole file

	Data []byte // what the file holds of the packet, valid until the next call of Next

	row textRow
}

// The link types that callers tell apart.
const (
	LinkText   = -1      // a text trace's records
	LinkCooked = linkSLL // tcpdump -i any in its first version, which does not say on which interface a packet was
)

// A source yields a file's records.
type source interface {
	// next returns io.EOF at the end, and io.ErrUnexpectedEOF inside a record.
	next(*Record) error
	// describe adds to the Reading what it knows so far, and returns what the user should check.
	describe(*Reading) (doubts []string)
}

// A Reader yields the packets of one file, in the file's order.
type Reader struct {
	Name   string // the file's name, safe to print
	Format string // "pcap", "pcapng" or "text"

	options Options
	source  source
	file    *os.File // nil for standard input
	record  Record
	packets int64
	cut     bool
}

// Open is Options.Open with everything worked out from the file.
func Open(path string, stdin io.Reader) (*Reader, error) { return Options{Stdin: stdin}.Open(path) }

// NewReader starts reading a trace from in; name is for messages.
func NewReader(name string, in io.Reader) (*Reader, error) { return Options{}.newReader(name, in) }

// Open starts reading the file at path, or o.Stdin if path is Stdin. The format is told by content, not by name.
// Every error of the Reader names the file.
func (o Options) Open(path string) (*Reader, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	if path == Stdin && o.Stdin != nil {
		return o.newReader("standard input", o.Stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, named(units.Text(path), err)
	}
	r, err := o.newReader(path, file)
	if err != nil {
		file.Close()
		return nil, err
	}
	r.file = file
	return r, nil
}

func (o Options) newReader(name string, in io.Reader) (*Reader, error) {
	r := &Reader{Name: units.Text(name), options: o}
	if err := r.detect(in, 0); err != nil {
		if errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("cut off inside its header, before any packet")
		}
		return nil, named(r.Name, err)
	}
	return r, nil
}

// otherFormats are files that people bring by mistake, by their first bytes, each with its way out.
var otherFormats = map[string]string{
	"\x28\xb5\x2f\xfd": "it is compressed with zstd; pipe it through zstdcat",
	"\xfd7zX":          "it is compressed with xz; pipe it through xzcat",
	"\x04\x22\x4d\x18": "it is compressed with lz4; pipe it through lz4cat",
	"BZh9":             "it is compressed with bzip2; pipe it through bzcat",
	"\x93NUM":          "it is a NumPy array; save each trace as text, with numpy.savetxt",
	"PK\x03\x04":       "it is a zip archive or a spreadsheet; unpack it, or save it as CSV",
}

func (r *Reader) detect(in io.Reader, depth int) (err error) {
	b := bufio.NewReaderSize(&stickyReader{in: in}, bufferSize)
	magic, err := b.Peek(4)
	switch {
	case err != nil && err != io.EOF:
		return err
	case len(magic) == 0:
		return fmt.Errorf("%w: it is empty", errNotTrace)
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}) && depth < 2:
		z, err := gzip.NewReader(b)
		if err != nil {
			return err
		}
		return r.detect(z, depth+1)
	case otherFormats[string(magic)] != "":
		return fmt.Errorf("%w: %s", errNotTrace, otherFormats[string(magic)])
	case string(magic) == pcapngMagic:
		r.Format = "pcapng"
		r.source, err = newCapture(b, true)
	case isPcap(magic):
		r.Format = "pcap"
		r.source, err = newCapture(b, false)
	default:
		r.Format = formatText
		r.source, err = newText(b, r.options)
	}
	return err
}

// Next returns the next packet, valid until the next call, or io.EOF. A file that is cut off ends like any other,
// and leaves a Warning.
func (r *Reader) Next() (*Record, error) {
	if r.cut {
		return nil, io.EOF
	}
	r.record = Record{}
	switch err := r.source.next(&r.record); {
	case err == nil:
		r.packets++
		return &r.record, nil
	case err == io.EOF:
		return nil, io.EOF
	case errors.Is(err, io.ErrUnexpectedEOF):
		r.cut = true
		return nil, io.EOF
	case r.Format == formatText:
		return nil, named(r.Name, err)
	default:
		return nil, named(r.Name, fmt.Errorf("damaged after %d packets: %w", r.packets, err))
	}
}

// Warnings says, once Next has returned io.EOF, what was wrong or doubtful in a file that could still be read.
func (r *Reader) Warnings() (warnings []string) {
	if r.cut {
		warnings = append(warnings, fmt.Sprintf("%s is cut off; its %d whole packets were read", r.Name, r.packets))
	}
	for _, doubt := range r.source.describe(&Reading{LeftOut: map[string]int64{}}) {
		warnings = append(warnings, r.Name+": "+doubt)
	}
	return warnings
}

// Reading says, once Next has returned io.EOF, how the file was understood. A Reader does not look for the client.
func (r *Reader) Reading() Reading {
	reading := Reading{Files: 1, Format: r.Format, Direction: byAddresses, LeftOut: map[string]int64{}}
	r.source.describe(&reading)
	return reading
}

// HostName returns the name that an address stands for in a text trace (see HostAddr), or else the address itself.
func (r *Reader) HostName(addr netip.Addr) string {
	if text, ok := r.source.(*textFile); ok && text.layout != nil && text.layout.hosts.names[addr] != "" {
		return text.layout.hosts.names[addr]
	}
	return addr.String()
}

// Close closes the file that Open opened.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

// named puts the file's name, once, in front of err.
func named(name string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return fmt.Errorf("%s: %w", name, err)
}

// stickyReader repeats its first error, which bufio reports only once, even to a Peek.
type stickyReader struct {
	in  io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.in.Read(p)
	}
	return n, s.err
}
