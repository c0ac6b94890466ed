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

var (
	errNoPackets = skippable{errors.New("it holds no packets")}

	// ErrClientAbsent means that Options.Client is not in a file.
	ErrClientAbsent = errors.New("no packet is from or to the client")

	// unfitForFileName matches what would make a path of a label, or a name that LoadDir passes over.
	unfitForFileName = regexp.MustCompile(`^[.~]|[/\x00]`)
)

// Load reads a whole file that holds one trace. The result has at least one packet.
func Load(path string, o Options) (*Trace, error) {
	r, err := o.open(path, loadingOne)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return r.load(path, o)
}

// LoadSet reads a file that holds one trace or, as arrays may, several. The warnings include those of every trace.
func LoadSet(path string, o Options) (traces []*Trace, warnings []string, err error) {
	r, err := o.open(path, loadingSet)
	if err != nil {
		return nil, nil, err
	}
	defer r.Close()
	if r.set != nil {
		return r.loadSet(o)
	}
	t, err := r.load(path, o)
	if err != nil {
		return nil, nil, err
	}
	return []*Trace{t}, t.Warnings, nil
}

// loadSet names each trace by its label and its row, so that a folder of the shaped traces keeps the labels.
func (r *Reader) loadSet(o Options) (traces []*Trace, warnings []string, err error) {
	if o.MaxTraces > 0 && len(r.set.traces) > o.MaxTraces {
		return nil, nil, fmt.Errorf("%s: its %d traces are over the limit of %d; save a part, such as X[::20] with y[::20]",
			r.Name, len(r.set.traces), o.MaxTraces)
	}
	for i, member := range r.set.traces {
		name := strconv.Itoa(i)
		if member.label != "" {
			name = unfitForFileName.ReplaceAllString(member.label, "_") + "-" + name
		}
		part := &Reader{Name: fmt.Sprintf("%s[%d]", r.Name, i), Format: r.Format}
		if member.sample(1) == nil {
			r.warnings = append(r.warnings, fmt.Sprint("skipped ", named(part.Name, errNoPackets)))
			continue
		}
		part.startTable(r.set.layout, member.rows())
		t, err := part.load(name, o)
		if err != nil {
			return nil, nil, err
		}
		t.Label, t.InSet = member.label, true
		if len(traces) > 0 {
			t.Reading.Files = 0
		}
		traces, r.warnings = append(traces, t), append(r.warnings, t.Warnings...)
	}
	if o.Label != nil {
		label(traces, o.Label)
	}
	return traces, abridge(r.warnings), nil
}

// A loader gathers one file's packets.
type loader struct {
	*Reader
	options     Options
	trace       Trace // until finish, Up means the way of the connection's first packet, unless stated
	stated      bool  // the file says which way its packets go
	conns       connections
	duplicates  Duplicates
	first, last time.Time
	strangers   int // packets that are not the client's unicast IP
}

// load reads the rest of r.
func (r *Reader) load(name string, o Options) (*Trace, error) {
	l := loader{Reader: r, options: o, stated: r.reading.Direction != byAddresses}
	l.trace = Trace{Name: name, Packets: make([]Packet, 0, r.expected)}
	var h Headers
	for {
		record, err := r.Next()
		if err == io.EOF {
			return l.finish()
		} else if err != nil {
			return nil, err
		}
		record.Decode(&h)
		if err := l.add(record, &h); err != nil {
			return nil, named(r.Name, err)
		}
	}
}

// leavesOut counts a record that does not belong in the trace.
func (l *loader) leavesOut(r *Record, h *Headers) bool {
	reason := duplicate
	switch {
	case !h.Src.IsValid():
		reason = notIP
		l.strangers++
	case !concerns(h, l.options.Client):
		reason = otherHosts
		l.strangers++
	case l.options.KeepDuplicates || !l.duplicates.Seen(r, h):
		return false
	}
	l.reading.LeftOut[string(reason)]++
	return true
}

// concerns reports whether an IP packet belongs in the trace of client, which may be unknown.
func concerns(h *Headers, client netip.Addr) bool {
	if client.IsValid() {
		return h.Src == client || h.Dst == client
	}
	return !h.Dst.IsMulticast() && h.DstMAC[0]&1 == 0 && h.Dst != broadcast
}

func (l *loader) add(r *Record, h *Headers) error {
	if !l.stated && l.leavesOut(r, h) {
		return nil
	}
	if r.Timed { // A packet without a time takes that of the one before.
		l.first, l.last = cmp.Or(l.first, r.Time), r.Time
	}
	packets, p := l.trace.Packets, Packet{Time: l.last.Sub(l.first), Size: h.IPLength, Up: h.Up}
	switch {
	case p.Time.Abs() > maxSpan:
		return errors.New("its times lie over a year apart; they must come from one clock, " +
			"and --time-unit names a text trace's unit")
	case len(packets) == maxPackets:
		return errTooLong
	case len(packets) == cap(packets) && len(packets) > maxPackets/10: // Each copy would add to the peak of memory.
		packets = append(make([]Packet, 0, maxPackets), packets...)
	}
	if h.Src.IsValid() {
		var forward bool
		p.Conn, forward = l.conns.add(h)
		if l.stated {
			l.conns.list[p.Conn].opener = sign(forward == h.Up)
		} else {
			p.Up = forward
		}
	}
	l.trace.Packets = append(packets, p)
	return nil
}

func (l *loader) finish() (*Trace, error) {
	t, client := l.trace, l.options.Client
	switch {
	case len(t.Packets) > 0:
	case l.strangers == 0 && len(l.warnings) > 0:
		return nil, fmt.Errorf("%s; %w", l.warnings[len(l.warnings)-1], errNoPackets)
	case l.strangers == 0:
		return nil, named(l.Name, errNoPackets)
	case client.IsValid():
		return nil, fmt.Errorf("%s: %w %s, of %d that it holds",
			l.Name, ErrClientAbsent, units.Text(l.HostName(client)), l.strangers)
	default:
		return nil, fmt.Errorf("%s: none of its %d packets is readable unicast IP", l.Name, l.strangers)
	}
	if len(l.conns.list) > 0 {
		found, ends, reversed := l.conns.orient(client)
		t.Client, t.Conns = l.HostName(found), ends
		if !l.stated {
			for i, p := range t.Packets {
				t.Packets[i].Up = p.Up != reversed[p.Conn]
			}
			l.checkClient(t.Packets, !client.IsValid() && l.conns.guessed())
		}
	}
	if l.strangers*10 > len(t.Packets) { // A little ARP and multicast is in every capture.
		l.warn("left out %d packets that are not the client's unicast IP", l.strangers)
	}
	if copies := l.reading.LeftOut[string(duplicate)]; copies > 0 {
		l.warn("left out %d duplicates of packets that were captured twice, on several interfaces; "+
			"--keep-duplicates keeps them", copies)
	}
	t.Warnings, t.Reading = l.warnings, l.reading
	t.Reading.Client = t.Client
	slices.SortStableFunc(t.Packets, func(a, b Packet) int { return cmp.Compare(a.Time, b.Time) })
	for i, first := 0, t.Packets[0].Time; i < len(t.Packets); i++ {
		t.Packets[i].Time -= first
	}
	return &t, nil
}
