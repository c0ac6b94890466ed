package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"
)

// The limits of a trace that is held in memory.
const (
	maxPackets = 20_000_000
	maxSpan    = 366 * 24 * time.Hour
)

var errNoPackets = errors.New("it holds no packets")

// Options say how to load a trace. The zero value suits most.
type Options struct {
	// Client is the client's address in captures; others' packets are left out. If invalid, it is worked out.
	Client netip.Addr
	// Stdin is read for the path "-".
	Stdin io.Reader
}

// Load reads a whole text trace or capture. The result has at least one packet.
func Load(path string, o Options) (*Trace, error) {
	r, err := Open(path, o.Stdin)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	t := &Trace{Name: path}
	var (
		h           Headers
		conns       connections
		start, last time.Time
		started     bool
		bare        []Packet // text lines without addresses
		leftOut     int
	)
	for {
		record, err := r.Next()
		if err == io.EOF {
			break
		} else if err != nil {
			return nil, err
		}
		record.Decode(&h)
		addressed := h.Src.IsValid()
		if !addressed && record.LinkType != LinkText || addressed && !concerns(&h, o.Client) {
			leftOut++
			continue
		}
		if record.Timed { // a packet without a time takes that of the one before
			if last = record.Time; !started {
				start, started = last, true
			}
		}
		p := Packet{Time: last.Sub(start), Size: h.IPLength, Up: h.Up}
		switch {
		case p.Time.Abs() > maxSpan:
			return nil, fmt.Errorf("%s: its times lie over a year apart; they must be seconds of one clock "+
				"(in a text trace, a header such as time_ns names another unit)", r.Name)
		case len(t.Packets)+len(bare) == maxPackets:
			return nil, fmt.Errorf("%s: it has over %d packets; use a part of it (editcap -c cuts a capture)", r.Name, maxPackets)
		case addressed:
			p.Conn, p.Up = conns.add(&h)
			t.Packets = append(t.Packets, p)
		default:
			bare = append(bare, p)
		}
	}
	t.Warnings = r.Warnings()
	if len(t.Packets) > 0 {
		t.Client = conns.orient(t.Packets, o.Client).String()
		t.Conns = conns.ends
		leftOut += len(bare)
	} else {
		t.Packets = bare
	}
	switch {
	case len(t.Packets) > 0:
	case leftOut == 0:
		return nil, named(r.Name, errNoPackets)
	case o.Client.IsValid():
		return nil, fmt.Errorf("%s: none of its %d packets is from or to the client %s", r.Name, leftOut, o.Client)
	default:
		return nil, fmt.Errorf("%s: none of its %d packets is readable unicast IP", r.Name, leftOut)
	}
	if leftOut*10 > len(t.Packets) { // a little ARP and multicast is in every capture
		t.Warnings = append(t.Warnings, fmt.Sprintf("%s: left out %d packets that are not the client's unicast IP", r.Name, leftOut))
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
	return !h.Dst.IsMulticast() && h.DstMAC[0]&1 == 0 && h.Dst != netip.AddrFrom4([4]byte{255, 255, 255, 255})
}
