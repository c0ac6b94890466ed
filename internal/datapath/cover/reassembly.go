package cover

import "pfshaper/internal/wire"

// The bounds on what a receiver keeps. Each peer has its own, so that none can evict another's packets.
const (
	window       = 64 // frames within which order does not matter
	maxPartials  = 8  // unfinished packets of one stream
	maxStreams   = 1024
	maxPeerBytes = 1 << 20
	streamBytes  = 512 // about what a streamState takes beside its buffers
	idleNS       = 30e9
)

type peerState struct {
	streams map[[6]byte]*streamState
	bytes   int
}

type streamState struct {
	frames   wire.ReplayWindow
	heard    int64
	bytes    int
	partials [maxPartials]partial
}

// A partial is a packet that spans frames. At most one begins in a frame, so that frame's number names it.
type partial struct {
	began   uint32
	missing int // bytes; 0 if the entry is free
	data    []byte
}

func (r *Receiver) peer(id int) *peerState {
	p := r.peers[id]
	if p == nil {
		p = &peerState{streams: map[[6]byte]*streamState{}}
		r.peers[id] = p
	}
	return p
}

// stream returns the stream that a header of packed data names. A new one begins with that frame.
func (r *Receiver) stream(p *peerState, header []byte, now int64) *streamState {
	name := [6]byte(header[atStream:])
	s := p.streams[name]
	if s == nil {
		s = &streamState{bytes: streamBytes}
		s.frames.Restart(be.Uint32(header[atSequence:]))
		p.streams[name] = s
		p.bytes += s.bytes
	}
	s.heard = now
	return s
}

// age returns how many frames ago a packet began.
func (s *streamState) age(part *partial) uint32 { return s.frames.Newest() - part.began }

// expire gives up the packets whose missing parts would no longer be admitted.
func (r *Receiver) expire(s *streamState) {
	for i := range s.partials {
		if part := &s.partials[i]; part.missing > 0 && s.age(part) >= 2*window {
			r.abandon(part)
		}
	}
}

func (r *Receiver) abandon(part *partial) {
	if part.missing > 0 {
		part.missing = 0
		r.incomplete.Add(1)
	}
}

// assemble stores a piece of the packet that began in the given frame, and returns the packet once it is whole.
// No frame is admitted twice, so counting bytes is enough; a sender that overlaps its pieces spoils only its own packet.
func (r *Receiver) assemble(p *peerState, s *streamState, began uint32, length, offset int, piece []byte) []byte {
	part := s.entry(began)
	if part.missing == 0 || part.began != began || len(part.data) != length {
		r.abandon(part)
		if grow := length - cap(part.data); grow > 0 {
			part.data = make([]byte, length)
			s.bytes += grow
			p.bytes += grow
		}
		part.began, part.missing, part.data = began, length, part.data[:length]
		clear(part.data)
	}
	if part.missing = max(part.missing-copy(part.data[offset:], piece), 0); part.missing > 0 {
		return nil
	}
	return part.data
}

// entry returns the partial that began in the given frame, or else a free one, or else the oldest.
func (s *streamState) entry(began uint32) *partial {
	best := &s.partials[0]
	for i := range s.partials {
		switch part := &s.partials[i]; {
		case part.missing > 0 && part.began == began:
			return part
		case best.missing > 0 && (part.missing == 0 || s.age(part) > s.age(best)):
			best = part
		}
	}
	return best
}

// trim holds a peer to its bounds. It evicts the stalest of a few streams, which map order picks at random.
func (r *Receiver) trim(p *peerState) {
	for len(p.streams) > maxStreams || p.bytes > maxPeerBytes {
		var stalest [6]byte
		sampled := 0
		for name, s := range p.streams {
			if sampled == 0 || s.heard < p.streams[stalest].heard {
				stalest = name
			}
			if sampled++; sampled == 8 {
				break
			}
		}
		r.evict(p, stalest)
	}
}

func (r *Receiver) evict(p *peerState, name [6]byte) {
	s := p.streams[name]
	for i := range s.partials {
		r.abandon(&s.partials[i])
	}
	p.bytes -= s.bytes
	delete(p.streams, name)
}

// sweep forgets, now and then, the streams that have fallen silent.
func (r *Receiver) sweep(now int64) {
	if now-r.swept < idleNS {
		return
	}
	r.swept = now
	for id, p := range r.peers {
		for name, s := range p.streams {
			if now-s.heard > idleNS {
				r.evict(p, name)
			}
		}
		if len(p.streams) == 0 {
			delete(r.peers, id)
		}
	}
}
