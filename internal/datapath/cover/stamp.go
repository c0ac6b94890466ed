package cover

import (
	"sync/atomic"

	"pfshaper/internal/wire"
)

// What version 2 puts between the cover header and the packed data, by offset from the start of the cover header.
const (
	atCount = 8  // 4 bytes: counts all the frames to one peer
	atSent  = 12 // 4 bytes: the sender's clock, in microseconds

	stampedHeader = wire.CoverHeader + wire.Stamp // then, with flagMessage, a length byte and a message

	messageWords   = (1 + wire.MaxMessage) / 8 // with its length
	messageEveryNS = 20e6
)

// A Header is what a cover frame says, apart from its packets.
type Header struct {
	Version int
	Offers  bool  // the sender wants to pair
	Unpacks bool  // it takes packed frames of a version that is known here
	ValidNS int64 // within which it will say so again

	// The rest is set in version 2.
	Batches       bool // the sender takes batches
	Count, SentUS uint32
	Message       []byte // nil in most frames; it points into the frame

	data int // where the header of packed data would start
}

func (h Header) known() bool { return h.Version == version || h.Version == pairedVersion }

// ParseHeader reads the start of what Body returned. It reports false for anything that no daemon sends.
func ParseHeader(body []byte) (h Header, ok bool) {
	if len(body) < wire.CoverHeader || string(body[:len(magic)]) != magic {
		return h, false
	}
	h = Header{Version: int(body[4]), Offers: body[5]&flagOffers != 0, data: wire.CoverHeader}
	h.Unpacks = h.known() && body[5]&flagUnpacks != 0
	h.ValidNS = int64(be.Uint16(body[6:])) * validityUnitNS
	if h.Version != pairedVersion {
		return h, true
	}
	if len(body) < stampedHeader {
		return h, false
	}
	h.Count, h.SentUS, h.data = be.Uint32(body[atCount:]), be.Uint32(body[atSent:]), stampedHeader
	h.Batches = body[5]&flagBatches != 0
	if body[5]&flagMessage != 0 {
		rest := body[stampedHeader:]
		if len(rest) == 0 || rest[0] > wire.MaxMessage || int(rest[0]) >= len(rest) {
			return h, false
		}
		h.Message = rest[1 : 1+rest[0]]
		h.data += 1 + len(h.Message)
	}
	return h, true
}

// A Stamper numbers and times the frames to one peer, and repeats the latest message in them. What it writes depends
// on the time alone, never on whether a frame is real. One goroutine posts and probes; the clock's thread calls the rest.
type Stamper struct {
	// The posted message, behind its length. The revision is odd while it is being written.
	revision atomic.Uint32
	posted   [messageWords]atomic.Uint64
	probe    atomic.Int32
	note     atomic.Pointer[[]byte]

	count   uint32
	message [8 * messageWords]byte // the last whole copy of posted
	sentAt  int64                  // of the last frame that carried it, or a note
	noted   bool                   // that was a note
}

// NewStamper returns a stamper whose first frame follows the given count.
func NewStamper(count uint32) *Stamper { return &Stamper{count: count} }

// Post replaces the message, which has at most wire.MaxMessage bytes.
func (s *Stamper) Post(message []byte) {
	var b [8 * messageWords]byte
	b[0] = byte(copy(b[1:], message))
	s.revision.Add(1)
	for i := range s.posted {
		s.posted[i].Store(be.Uint64(b[8*i:]))
	}
	s.revision.Add(1)
}

// PostNote has a note of at most wire.MaxMessage bytes take the message's place, once. The caller must not change it.
func (s *Stamper) PostNote(note []byte) { s.note.Store(&note) }

// NoteWaits reports whether the last note has not left yet.
func (s *Stamper) NoteWaits() bool { return s.note.Load() != nil }

// Probe makes the peer's next frame a dummy of another size.
func (s *Stamper) Probe(size int) { s.probe.Store(int32(size)) }

// Probing reports whether a probe is due.
func (s *Stamper) Probing() bool { return s.probe.Load() != 0 }

// TakeProbe returns the size that Probe asked for, once, or 0. s may be nil.
func (s *Stamper) TakeProbe() int {
	if s == nil || s.probe.Load() == 0 {
		return 0
	}
	return int(s.probe.Swap(0))
}

// Stamp turns a cover header into one of version 2, for a frame that leaves at a time, and returns its new length.
func (s *Stamper) Stamp(body []byte, departNS int64) int {
	s.count++
	body[4] = pairedVersion
	be.PutUint32(body[atCount:], s.count)
	be.PutUint32(body[atSent:], uint32(departNS/1e3))
	if departNS-s.sentAt < messageEveryNS && s.sentAt != 0 {
		return stampedHeader
	}
	s.sentAt = departNS
	body[5] |= flagMessage
	s.noted = !s.noted && s.NoteWaits() // at least every other one is the message
	if s.noted {
		note := *s.note.Swap(nil)
		body[stampedHeader] = byte(len(note))
		return stampedHeader + 1 + copy(body[stampedHeader+1:], note)
	}
	s.refresh()
	return stampedHeader + copy(body[stampedHeader:], s.message[:1+s.message[0]])
}

// refresh copies the posted message. If that is being changed it keeps the last one, since the clock must not wait.
func (s *Stamper) refresh() {
	var b [8 * messageWords]byte
	before := s.revision.Load()
	for i := range s.posted {
		be.PutUint64(b[8*i:], s.posted[i].Load())
	}
	if before%2 == 0 && s.revision.Load() == before {
		s.message = b
	}
}
