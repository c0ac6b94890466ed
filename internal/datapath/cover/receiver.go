package cover

import (
	"net/netip"
	"sync/atomic"

	"pfshaper/internal/wire"
)

// Stats counts what a Receiver has taken.
type Stats struct {
	Frames  uint64 // packed frames that were unpacked
	Packets uint64 // packets delivered

	Refused    uint64 // the sum of the next three
	Malformed  uint64 // frames and inner packets that break the format
	Forbidden  uint64 // inner packets from a source that the peer may not use
	Unexpected uint64 // frames of another version, and packed frames while unpacking is off

	Duplicates uint64 // frames seen before, or too late to tell
	Incomplete uint64 // packets given up for a missing part
}

// A Receiver reads the cover frames that arrive on a tunnel. Only Stats may be called concurrently.
type Receiver struct {
	unpack  bool
	allowed func(peer int, src netip.Addr) bool
	deliver func(packet []byte)
	peers   map[int]*peerState
	swept   int64
	gaps    int64

	frames, packets, malformed, forbidden, unexpected, duplicates, incomplete atomic.Uint64
}

// NewReceiver returns a receiver that, if unpack is set, hands deliver each inner packet whose source is allowed for
// the peer that sent it. The packet is valid only during the call.
func NewReceiver(unpack bool, allowed func(peer int, src netip.Addr) bool, deliver func(packet []byte)) *Receiver {
	return &Receiver{unpack: unpack, allowed: allowed, deliver: deliver, peers: map[int]*peerState{}}
}

// Stats returns the counts so far.
func (r *Receiver) Stats() Stats {
	s := Stats{
		Frames: r.frames.Load(), Packets: r.packets.Load(),
		Malformed: r.malformed.Load(), Forbidden: r.forbidden.Load(), Unexpected: r.unexpected.Load(),
		Duplicates: r.duplicates.Load(), Incomplete: r.incomplete.Load(),
	}
	s.Refused = s.Malformed + s.Forbidden + s.Unexpected
	return s
}

// Take reads one IP packet that came from peer, and delivers the packets that it completes.
// A dummy may be cut off after its header; a packed frame must be whole.
func (r *Receiver) Take(peer int, packet []byte, now int64) {
	body, _ := Body(packet)
	h, ok := ParseHeader(body)
	if !ok {
		r.malformed.Add(1)
		return
	}
	r.sweep(now)
	switch data := body[h.data:]; {
	case !CarriesData(body):
	case !h.known() || !r.unpack:
		r.unexpected.Add(1)
	case len(data) < wire.DataHeader || Length(packet) > len(packet):
		r.malformed.Add(1)
	default:
		p := r.peer(peer)
		s := r.stream(p, data, now)
		if !r.read(peer, p, s, data) {
			r.malformed.Add(1)
		}
		r.trim(p)
	}
}

// Lost returns about how many packed frames never came, by the gaps in their numbers.
func (r *Receiver) Lost() uint64 { return uint64(max(r.gaps, 0)) }

// SetUnpack changes whether packed frames are unpacked or refused.
func (r *Receiver) SetUnpack(unpack bool) { r.unpack = unpack }

// read unpacks a frame, from the header of its data on, and reports whether all of it was well formed.
func (r *Receiver) read(peer int, p *peerState, s *streamState, body []byte) bool {
	sequence, data := be.Uint32(body[atSequence:]), body[wire.DataHeader:]
	// A frame that comes late fills a gap, and one far ahead follows an outage.
	gap := int64(max(s.frames.Ahead(sequence), 0)) - 1
	if gap >= window {
		gap = 0
	}
	if !s.frames.Admit(sequence, window) {
		r.duplicates.Add(1)
		return true
	}
	r.frames.Add(1)
	r.gaps += gap
	r.expire(s)
	if back := body[atBack]; back != 0 {
		length, offset := int(be.Uint16(body[atLength:])), int(be.Uint16(body[atOffset:]))
		if back >= window || length > wire.MaxPacket || offset == 0 || offset >= length {
			return false
		}
		n := min(length-offset, len(data))
		r.hand(peer, r.assemble(p, s, sequence-uint32(back), length, offset, data[:n]))
		data = data[n:]
	}
	for len(data) > wire.LengthPrefix {
		length := int(be.Uint16(data))
		data = data[wire.LengthPrefix:]
		switch {
		case length == 0:
			return true
		case length > wire.MaxPacket:
			return false
		case length > len(data):
			r.hand(peer, r.assemble(p, s, sequence, length, 0, data))
			return true
		}
		r.hand(peer, data[:length])
		data = data[length:]
	}
	return true
}

// hand delivers a packet, unless it is nil, if the tunnel itself would have. Cover frames do not nest.
func (r *Receiver) hand(peer int, packet []byte) {
	if packet == nil {
		return
	}
	src, ok := Source(packet)
	_, nested := Body(packet)
	switch length := Length(packet); {
	case !ok || nested || length < 20 || length > len(packet):
		r.malformed.Add(1)
	case !r.allowed(peer, src):
		r.forbidden.Add(1)
	default:
		r.packets.Add(1)
		r.deliver(packet[:length])
	}
}

// Length returns the length that an IP header gives its packet, or 0 if there is none.
func Length(packet []byte) int {
	switch {
	case len(packet) < 20:
		return 0
	case packet[0]>>4 == 6:
		return 40 + int(be.Uint16(packet[4:]))
	}
	return int(be.Uint16(packet[2:]))
}
