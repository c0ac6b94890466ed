// Package trace reads packet traces: pcap, pcapng and text, plain or gzipped, and NumPy arrays.
//
// Every file takes one path:
//
//  1. Its first bytes tell its format (detect.go).
//  2. A capture gives its frames (capture.go, headers.go). A text or an array is a table, and gives rows (table.go).
//  3. A Reader streams either as Records, in bounded memory, and notes how it understood the file (reading.go).
//  4. Load, LoadSet and LoadDir gather the Records into whole traces, as one client saw them (load.go, client.go).
//
// Options override each choice. Nothing here starts a goroutine. A Reader belongs to the one that opened it.
package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"time"

	"github.com/gopacket/gopacket/layers"

	"pfshaper/internal/units"
)

// Stdin is the file name that stands for standard input.
const Stdin = "-"

// The link types that callers tell apart.
const (
	LinkText   = -1                           // the records of a text or an array
	LinkCooked = int(layers.LinkTypeLinuxSLL) // the older tcpdump -i any, which numbers no interfaces
)

// errNotTrace marks a file that is something else altogether, as opposed to a damaged trace.
var errNotTrace = errors.New("not a pcap, pcapng, NumPy or text trace")

// skippable marks the error of a file that gave no packet, and so may be a table of something else. In a folder such a
// file is passed over with a warning.
type skippable struct{ error }

func (skippable) Is(target error) bool { return target == errNotTrace }

// A Record is one packet of a file.
type Record struct {
	Time     time.Time
	Timed    bool   // false for pcapng's simple packet blocks, which have no Time
	Length   int    // the original length; in a text trace, the size given
	Captured int    // how much of it the file holds
	LinkType int    // a LINKTYPE number, or LinkText
	Iface    int    // the pcapng interface, counted through the whole file
	Data     []byte // what the file holds of the packet, valid until the next call of Next

	row Headers // what a table's row says
}

// A Reader yields the packets of one file, in the file's order.
type Reader struct {
	Name   string // the file's name, safe to print
	Format string // "pcap", "pcapng", "text", "npy" or "npz"

	file     *os.File            // if the Reader opened it
	next     func(*Record) error // returns io.EOF at the end, and io.ErrUnexpectedEOF inside a record
	set      *arraySet           // in place of next, if the file holds several traces
	expected int                 // packets, if they were counted ahead

	record    Record
	packets   int64
	ended     bool
	reading   Reading
	warnings  []string
	hostNames map[netip.Addr]string
}

// A use is what a file is opened for.
type use int

const (
	streaming use = iota
	loadingOne
	loadingSet
)

// NewReader starts reading a trace from in; name is for messages.
func NewReader(name string, in io.Reader) (*Reader, error) {
	return Options{}.newReader(units.Text(name), in, streaming)
}

// Open starts reading the file at path, or o.Stdin if path is Stdin. The format is told by content, not by name.
// Every error of the Reader names the file.
func (o Options) Open(path string) (*Reader, error) { return o.open(path, streaming) }

func (o Options) open(path string, use use) (*Reader, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	if path == Stdin && o.Stdin != nil {
		return o.newReader("standard input", o.Stdin, use)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, named(units.Text(path), err)
	}
	r, err := o.newReader(units.Text(path), file, use)
	if err != nil {
		file.Close()
		return nil, err
	}
	r.file = file
	return r, nil
}

func (o Options) newReader(name string, in io.Reader, use use) (_ *Reader, err error) {
	r := &Reader{Name: name}
	if use != streaming {
		in, r.expected, err = o.countAhead(in)
	}
	if err == nil {
		err = r.start(in, o)
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("%s: cut off inside its header, before any packet", name)
	case err != nil:
		return nil, named(name, err)
	case r.set != nil && use != loadingSet:
		return nil, skippable{fmt.Errorf("%s: it holds a set of %d traces; give the file itself to simulate or attack",
			name, len(r.set.traces))}
	}
	return r, nil
}

// Next returns the next packet, valid until the next call, or io.EOF. A file that is cut off ends like any other,
// and leaves a Warning.
func (r *Reader) Next() (*Record, error) {
	if r.ended {
		return nil, io.EOF
	}
	err := r.next(&r.record)
	switch {
	case err == nil:
		r.packets++
		return &r.record, nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		r.warnings = append(r.warnings, fmt.Sprintf("%s is cut off; its %d whole packets were read", r.Name, r.packets))
	case err != io.EOF:
		return nil, named(r.Name, err)
	}
	r.ended = true
	return nil, io.EOF
}

func (r *Reader) warn(format string, args ...any) {
	r.warnings = append(r.warnings, r.Name+": "+fmt.Sprintf(format, args...))
}

// Warnings says, once Next has returned io.EOF, what was wrong or doubtful in a file that could still be read.
func (r *Reader) Warnings() []string { return r.warnings }

// Reading says, once Next has returned io.EOF, how the file was understood. A Reader does not look for the client.
func (r *Reader) Reading() Reading { return r.reading }

// HostName returns the name that an address stands for in a text trace (see HostAddr), or else the address itself.
func (r *Reader) HostName(addr netip.Addr) string { return cmp.Or(r.hostNames[addr], addr.String()) }

// Close closes the file that Open opened.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

// named puts the file's name, once, in front of err.
func named(name string, err error) error {
	pathErr, ok := errors.AsType[*fs.PathError](err)
	if ok {
		err = pathErr.Err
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
