package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"time"

	"pfshaper/internal/units"
)

// maxSpan is the longest that a trace in memory may last.
const maxSpan = 366 * day

var (
	errNoPackets = errors.New("it holds no packets")

	// ErrClientAbsent means that Options.Client is not in a file.
	ErrClientAbsent = errors.New("no packet is from or to the client")
)

// Load reads a whole file that holds one trace. The result has at least one packet.
func Load(path string, o Options) (*Trace, error) {
	traces, _, err := LoadSet(path, o)
	if err != nil {
		return nil, err
	}
	if traces[0].InSet {
		return nil, named(units.Text(path), errSeveral(len(traces)))
	}
	return traces[0], nil
}

// LoadSet reads a file that holds one trace or, as arrays may, several. The warnings include those of every trace.
func LoadSet(path string, o Options) (traces []*Trace, warnings []string, err error) {
	name, file, closeFile, err := o.openFile(path)
	if err != nil {
		return nil, nil, err
	}
	defer closeFile()
	in, packets, err := o.countAhead(file)
	if err != nil {
		return nil, nil, named(name, err)
	}
	r, err := o.newReader(name, in)
	if err != nil {
		return nil, nil, err
	}
	if r.set != nil && len(r.set.traces) > 1 {
		return loadArrays(r, o)
	}
	t, err := load(r, o, packets)
	if err != nil {
		return nil, nil, err
	}
	t.Name = path
	return []*Trace{t}, t.Warnings, nil
}

// unfitForFileName matches what would make a path of a label, or a name that LoadDir passes over.
var unfitForFileName = regexp.MustCompile(`^[.~]|[/\x00]`)

// loadArrays names each trace by its label and its row, so that a folder of the shaped traces keeps the labels.
func loadArrays(file *Reader, o Options) (traces []*Trace, warnings []string, err error) {
	if o.MaxTraces > 0 && len(file.set.traces) > o.MaxTraces {
		return nil, nil, fmt.Errorf("%s: its %d traces are over the limit of %d; save a part, such as X[::20] with y[::20]",
			file.Name, len(file.set.traces), o.MaxTraces)
	}
	for i, member := range file.set.traces {
		name := fmt.Sprintf("%s[%d]", file.Name, i)
		if member.sample(1) == nil {
			warnings = append(warnings, fmt.Sprint("skipped ", named(name, errNoPackets)))
			continue
		}
		t, err := load(&Reader{Name: name, Format: file.Format, source: file.set.table(i)}, o, 0)
		if err != nil {
			return nil, nil, err
		}
		t.Name, t.Label, t.InSet = strconv.Itoa(i), member.label, true
		if t.Label != "" {
			t.Name = unfitForFileName.ReplaceAllString(t.Label, "_") + "-" + t.Name
		}
		if len(traces) > 0 {
			t.Reading.Files = 0
		}
		traces, warnings = append(traces, t), append(warnings, t.Warnings...)
	}
	if o.Label != nil {
		label(traces, o.Label)
	}
	return traces, slices.Concat(file.setWarnings(), abridge(warnings)), nil
}

// load reads the rest of r, which is expected to hold so many packets.
func load(r *Reader, o Options, expected int) (*Trace, error) {
	l := loader{options: o, packets: make([]Packet, 0, expected), leftOut: map[notPacket]int64{}}
	var h Headers
	for {
		record, err := r.Next()
		if err == io.EOF {
			return l.finish(r)
		} else if err != nil {
			return nil, err
		}
		record.Decode(&h)
		if err := l.add(record, &h); err != nil {
			return nil, named(r.Name, err)
		}
	}
}

// A loader gathers one file's packets.
type loader struct {
	options     Options
	packets     []Packet // until finish, Up means the way of the connection's first, unless stated
	stated      bool     // the file says which way its packets go
	conns       connections
	duplicates  Duplicates
	start, last time.Time
	leftOut     map[notPacket]int64
}

func (l *loader) add(r *Record, h *Headers) error {
	addressed := h.Src.IsValid()
	switch {
	case r.stated:
	case !addressed:
		l.leftOut[notIP]++
		return nil
	case !concerns(h, l.options.Client):
		l.leftOut[otherHosts]++
		return nil
	case !l.options.KeepDuplicates && l.duplicates.Seen(r, h):
		l.leftOut[duplicate]++
		return nil
	}
	if r.Timed { // A packet without a time takes that of the one before.
		l.last = r.Time
		if l.start.IsZero() {
			l.start = r.Time
		}
	}
	p := Packet{Time: l.last.Sub(l.start), Size: h.IPLength, Up: h.Up}
	switch {
	case p.Time.Abs() > maxSpan:
		return errors.New("its times lie over a year apart; they must come from one clock, " +
			"and --time-unit names a text trace's unit")
	case len(l.packets) == maxPackets:
		return errTooLong
	case addressed:
		var forward bool
		p.Conn, forward = l.conns.add(h)
		if r.stated {
			l.conns.list[p.Conn].opener = sign(forward == h.Up)
		} else {
			p.Up = forward
		}
	}
	if len(l.packets) == cap(l.packets) && len(l.packets) > maxPackets/10 { // Each copy would add to the peak of memory.
		l.packets = append(make([]Packet, 0, maxPackets), l.packets...)
	}
	l.packets, l.stated = append(l.packets, p), r.stated
	return nil
}

func (l *loader) finish(r *Reader) (*Trace, error) {
	t := &Trace{Packets: l.packets, Warnings: r.Warnings(), Reading: r.Reading()}
	strangers := l.leftOut[notIP] + l.leftOut[otherHosts]
	switch {
	case len(t.Packets) > 0:
	case strangers == 0 && len(t.Warnings) > 0:
		return nil, fmt.Errorf("%s; %w", t.Warnings[len(t.Warnings)-1], errNoPackets)
	case strangers == 0:
		return nil, named(r.Name, errNoPackets)
	case l.options.Client.IsValid():
		return nil, fmt.Errorf("%s: %w %s, of %d that it holds",
			r.Name, ErrClientAbsent, units.Text(r.HostName(l.options.Client)), strangers)
	default:
		return nil, fmt.Errorf("%s: none of its %d packets is readable unicast IP", r.Name, strangers)
	}
	var doubts []string
	if len(l.conns.list) > 0 {
		client, reversed := l.conns.orient(l.options.Client)
		t.Client, t.Conns = r.HostName(client), l.conns.ends(reversed)
		if !l.stated {
			for i, p := range t.Packets {
				t.Packets[i].Up = p.Up != reversed[p.Conn]
			}
			doubts = clientDoubts(t, !l.options.Client.IsValid() && l.conns.guessed())
		}
	}
	if strangers*10 > int64(len(t.Packets)) { // A little ARP and multicast is in every capture.
		doubts = append(doubts, fmt.Sprintf("left out %d packets that are not the client's unicast IP", strangers))
	}
	if l.leftOut[duplicate] > 0 {
		doubts = append(doubts, fmt.Sprintf("left out %d duplicates of packets that were captured twice, on several interfaces; "+
			"--keep-duplicates keeps them", l.leftOut[duplicate]))
	}
	for _, doubt := range doubts {
		t.Warnings = append(t.Warnings, r.Name+": "+doubt)
	}
	t.Reading.Client = t.Client
	for reason, n := range l.leftOut {
		t.Reading.LeftOut[string(reason)] += n
	}
	slices.SortStableFunc(t.Packets, func(a, b Packet) int { return cmp.Compare(a.Time, b.Time) })
	for i, first := 0, t.Packets[0].Time; i < len(t.Packets); i++ {
		t.Packets[i].Time -= first
	}
	return t, nil
}

// concerns reports whether an IP packet belongs in the trace of client, which may be unknown.
func concerns(h *Headers, client netip.Addr) bool {
	if client.IsValid() {
		return h.Src == client || h.Dst == client
	}
	return !h.Dst.IsMulticast() && h.DstMAC[0]&1 == 0 && h.Dst != broadcast
}
