package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"slices"
	"time"

	"pfshaper/internal/units"
)

// The limits of a trace that is held in memory.
const (
	maxPackets = 20_000_000
	maxSpan    = 366 * day
)

// The reasons for which Load leaves packets out, as keys of Reading.LeftOut.
const (
	notIP      = "not_ip"
	otherHosts = "other_hosts" // multicast, or not the named client's
	duplicate  = "duplicate"
)

var (
	errNoPackets = errors.New("it holds no packets")
	errTooLong   = fmt.Errorf("it has over %d packets, which is the limit; use a part of it (head cuts a text trace, and editcap -c a capture)", maxPackets)

	// ErrClientAbsent means that Options.Client is not in a file.
	ErrClientAbsent = errors.New("no packet is from or to the client")
)

// Load reads a whole text trace or capture. The result has at least one packet.
func Load(path string, o Options) (*Trace, error) {
	r, err := o.Open(path)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	if r.Format == formatText && hasTooManyLines(r.file) {
		return nil, named(r.Name, errTooLong)
	}
	l := loader{options: o, leftOut: map[string]int64{}}
	var h Headers
	for {
		record, err := r.Next()
		if err == io.EOF {
			return l.finish(path, r)
		} else if err != nil {
			return nil, err
		}
		record.Decode(&h)
		if err := l.add(record, &h); err != nil {
			return nil, named(r.Name, err)
		}
	}
}

// hasTooManyLines counts the lines of a large file, which takes a hundredth of the time that parsing them would.
func hasTooManyLines(file *os.File) bool {
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() < 4*maxPackets {
		return false
	}
	buffer := make([]byte, bufferSize)
	for offset, lines := int64(0), 0; lines <= maxPackets+maxPreamble; {
		n, err := file.ReadAt(buffer, offset)
		if offset, lines = offset+int64(n), lines+bytes.Count(buffer[:n], []byte("\n")); err != nil {
			return lines > maxPackets+maxPreamble
		}
	}
	return true
}

// A loader gathers one file's packets.
type loader struct {
	options     Options
	packets     []Packet // until finish, those with no stated direction are Up if they go the way of their connection's first
	stated      bool     // the file says which way its packets go
	conns       connections
	duplicates  Duplicates
	start, last time.Time
	leftOut     map[string]int64
}

func (l *loader) add(r *Record, h *Headers) error {
	addressed := h.Src.IsValid()
	switch {
	case r.row.stated:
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
		if l.last = r.Time; l.start.IsZero() {
			l.start = r.Time
		}
	}
	p := Packet{Time: l.last.Sub(l.start), Size: h.IPLength, Up: h.Up}
	switch {
	case p.Time.Abs() > maxSpan:
		return errors.New("its times lie over a year apart; they must come from one clock, and --time-unit names a text trace's unit")
	case len(l.packets) == maxPackets:
		return errTooLong
	case len(l.packets) > 0 && l.stated != r.row.stated:
		return errors.New("one part of it states directions and another gives only addresses; read the parts as separate files")
	case addressed:
		var forward bool
		if p.Conn, forward = l.conns.add(h); r.row.stated {
			l.conns.list[p.Conn].opener = sign(forward == h.Up)
		} else {
			p.Up = forward
		}
	}
	l.packets, l.stated = append(l.packets, p), r.row.stated
	return nil
}

func (l *loader) finish(path string, r *Reader) (*Trace, error) {
	t := &Trace{Name: path, Packets: l.packets, Warnings: r.Warnings(), Reading: r.Reading()}
	strangers := l.leftOut[notIP] + l.leftOut[otherHosts]
	switch {
	case len(t.Packets) > 0:
	case strangers == 0 && len(t.Warnings) > 0:
		return nil, fmt.Errorf("%s; %w", t.Warnings[len(t.Warnings)-1], errNoPackets)
	case strangers == 0:
		return nil, named(r.Name, errNoPackets)
	case l.options.Client.IsValid():
		return nil, fmt.Errorf("%s: %w %s, of %d that it holds", r.Name, ErrClientAbsent, units.Text(r.HostName(l.options.Client)), strangers)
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
	if n := l.leftOut[duplicate]; n > 0 {
		doubts = append(doubts, fmt.Sprintf("left out %d duplicates of packets that were captured twice, on several interfaces; --keep-duplicates keeps them", n))
	}
	for _, doubt := range doubts {
		t.Warnings = append(t.Warnings, r.Name+": "+doubt)
	}
	t.Reading.Client = t.Client
	maps.Copy(t.Reading.LeftOut, l.leftOut)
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
