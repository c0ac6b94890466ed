// Package trace reads packet traces: pcap, pcapng and text, plain or gzipped, and NumPy arrays.
//
// A Reader streams a capture or a text of any size in bounded memory. Load, LoadSet and LoadDir, on top of it, give
// whole traces as one client saw them. Each says how it understood the file (Reading), and Options override each choice.
//
// Nothing here starts a goroutine. A Reader belongs to the one that opened it.
package trace

import (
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

const maxLength = 1 << 28 // a longer packet means a damaged file

// errNotTrace marks a file that is something else altogether, as opposed to a damaged trace.
var errNotTrace = errors.New("not a pcap, pcapng, NumPy or text trace")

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

	row    Headers // what a table's row says
	stated bool    // the row says which way it goes, so its addresses are not asked
}

// The link types that callers tell apart.
const (
	LinkText   = -1                           // the records of a text or an array
	LinkCooked = int(layers.LinkTypeLinuxSLL) // the older tcpdump -i any, which numbers no interfaces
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
	Format string // "pcap", "pcapng", "text", "npy" or "npz"

	source    source
	set       *arraySet // of an .npy or .npz file
	closeFile func() error
	record    Record
	packets   int64
	cut       bool
}

// NewReader starts reading a trace from in; name is for messages.
func NewReader(name string, in io.Reader) (*Reader, error) {
	return Options{}.newSingleReader(units.Text(name), in)
}

// Open starts reading the file at path, or o.Stdin if path is Stdin. The format is told by content, not by name.
// Every error of the Reader names the file.
func (o Options) Open(path string) (*Reader, error) {
	name, in, closeFile, err := o.openFile(path)
	if err != nil {
		return nil, err
	}
	r, err := o.newSingleReader(name, in)
	if err != nil {
		closeFile()
		return nil, err
	}
	r.closeFile = closeFile
	return r, nil
}

// openFile also returns the name for messages.
func (o Options) openFile(path string) (name string, in io.Reader, closeFile func() error, err error) {
	if err := o.Check(); err != nil {
		return "", nil, nil, err
	}
	if path == Stdin && o.Stdin != nil {
		return "standard input", o.Stdin, func() error { return nil }, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return "", nil, nil, named(units.Text(path), err)
	}
	return units.Text(path), file, file.Close, nil
}

func (o Options) newSingleReader(name string, in io.Reader) (*Reader, error) {
	r, err := o.newReader(name, in)
	if err != nil {
		return nil, err
	}
	if r.set != nil && len(r.set.traces) > 1 {
		return nil, named(name, errSeveral(len(r.set.traces)))
	}
	return r, nil
}

func errSeveral(traces int) error {
	return skippable{fmt.Errorf("it holds a set of %d traces; give the file itself to simulate or attack", traces)}
}

func (o Options) newReader(name string, in io.Reader) (*Reader, error) {
	r := &Reader{Name: name, closeFile: func() error { return nil }}
	err := r.detect(in, o)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("cut off inside its header, before any packet")
	}
	if err != nil {
		return nil, named(name, err)
	}
	return r, nil
}

// Next returns the next packet, valid until the next call, or io.EOF. A file that is cut off ends like any other,
// and leaves a Warning.
func (r *Reader) Next() (*Record, error) {
	if r.cut {
		return nil, io.EOF
	}
	r.record = Record{}
	err := r.source.next(&r.record)
	switch {
	case err == nil:
		r.packets++
		return &r.record, nil
	case err == io.EOF:
		return nil, io.EOF
	case errors.Is(err, io.ErrUnexpectedEOF):
		r.cut = true
		return nil, io.EOF
	case r.Format == formatText || r.set != nil:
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
	warnings = append(warnings, r.setWarnings()...)
	for _, doubt := range r.source.describe(&Reading{LeftOut: map[string]int64{}}) {
		warnings = append(warnings, r.Name+": "+doubt)
	}
	return warnings
}

func (r *Reader) setWarnings() (warnings []string) {
	for i := 0; r.set != nil && i < len(r.set.warnings); i++ {
		warnings = append(warnings, r.Name+": "+r.set.warnings[i])
	}
	return abridge(warnings)
}

// Reading says, once Next has returned io.EOF, how the file was understood. A Reader does not look for the client.
func (r *Reader) Reading() Reading {
	reading := Reading{Files: 1, Format: r.Format, Direction: byAddresses, LeftOut: map[string]int64{}}
	r.source.describe(&reading)
	return reading
}

// HostName returns the name that an address stands for in a text trace (see HostAddr), or else the address itself.
func (r *Reader) HostName(addr netip.Addr) string {
	t, isTable := r.source.(*table)
	if isTable && t.hosts.names[addr] != "" {
		return t.hosts.names[addr]
	}
	return addr.String()
}

// Close closes the file that Open opened.
func (r *Reader) Close() error { return r.closeFile() }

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
