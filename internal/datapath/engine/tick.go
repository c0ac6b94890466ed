package engine

import (
	"pfshaper/internal/datapath/intake"
	"pfshaper/internal/datapath/output"
	"pfshaper/internal/datapath/retimer"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/slotclock"
)

// The values of a slot's Note. A slot that the re-timer has led carries firstPeer plus its peer's id.
const (
	direct = iota // its frames go straight to the device
	unused        // it has no frame, by right
	failed        // it needed a frame, and there was no room for one
	firstPeer
)

// A ticker does the work of a tick: it is the slot clock's source and sink. It belongs to the clock's thread.
type ticker struct {
	*setup
	intake  *intake.Intake
	retimer *retimer.Retimer // nil unless the device is a tunnel
	out     *output.Device
	now     func() int64

	released bool // the last slot went through the re-timer
	refusals refusals
}

// Receive implements slotclock.Source. It takes one batch at the least, so that a late clock still makes progress.
func (t *ticker) Receive(until int64) {
	for t.intake.Batch(t) && t.now() < until {
	}
}

// Plaintext implements intake.Consumer.
func (t *ticker) Plaintext(id uint16, packet []byte, conn uint32, arrivedNS int64) bool {
	f := t.sharing(int(id))
	if f == nil {
		return false
	}
	if f.peer != nil && f.config.Offer {
		f.peer.Offered.Add(uint64(len(packet)))
		f.peer.Talker.note(packet, true)
	}
	f.Push(packet, conn, arrivedNS)
	return true
}

// Ciphertext implements intake.Consumer.
func (t *ticker) Ciphertext(id uint16, packet []byte, route afpacket.Route, last bool) bool {
	p := t.peer(int(id))
	if p == nil {
		return false
	}
	if p.Sessionless.Load() {
		p.wake(t.now())
	}
	t.retimer.Hold(&p.Lane, packet, route, last)
	return true
}

// Segment implements intake.Consumer.
func (t *ticker) Segment(id uint16, packet []byte, route afpacket.Route, network int) bool {
	p := t.peer(int(id))
	if p == nil {
		return false
	}
	now := t.now()
	if p.Sessionless.Load() {
		p.wake(now)
	}
	return t.retimer.HoldSegment(&p.Lane, packet, route, network, now)
}

// Lead implements slotclock.Source.
func (t *ticker) Lead(slots []slotclock.Slot) {
	for i := range slots {
		s := &slots[i]
		switch f := t.sharing(s.Flow); {
		case f == nil || f.peer == nil:
		case f.peer.Lane.Enabled.Load() && (f.peer.Lane.Lost.Load() || !f.peer.usesSlot(s.At)):
			s.Note = unused
		default:
			if datagrams, led := t.retimer.Lead(&f.peer.Lane, f, s.At); led {
				s.Note, s.Frames = firstPeer+int32(f.peer.ID), int32(datagrams)
			}
		}
	}
	if t.out.Send(t.out.Unsent()); t.out.Batcher != nil {
		t.out.Batcher.Flush()
	}
}

// ledFor returns the peer that a slot was led for, or nil, also if that has been removed since.
func (t *ticker) ledFor(s *slotclock.Slot) *Peer {
	if s.Note < firstPeer {
		return nil
	}
	return t.peer(int(s.Note - firstPeer))
}

// Skip implements slotclock.Source.
func (t *ticker) Skip(slots []slotclock.Slot) {
	for i := range slots {
		if p := t.ledFor(&slots[i]); p != nil {
			p.Lane.Skip(int(slots[i].Frames))
		}
	}
}

// Fill implements slotclock.Source.
func (t *ticker) Fill(slots []slotclock.Slot) {
	// Frames that the device refused are first in line. They take the place of new ones, or they would leave as a burst.
	refused := t.out.Unsent()
	for i := range slots {
		s := &slots[i]
		switch f, p := t.sharing(s.Flow), t.ledFor(s); {
		case p != nil:
			s.Frames = int32(t.retimer.Release(&p.Lane, int(s.Frames), s.At))
		case s.Note != direct || f == nil || !f.peer.usesSlot(s.At):
			s.Note, s.Frames = unused, 0
		case refused > 0:
			s.Frames = 1
			refused--
		default:
			if s.Frames = int32(f.stage(s.At)); s.Frames == 0 && f.config.Private {
				s.Note = failed
			}
		}
	}
}

// Warm implements slotclock.Sink.
func (t *ticker) Warm() { t.out.Warm(t.released) }

// Send implements slotclock.Sink.
func (t *ticker) Send(slots []slotclock.Slot) (missed int) {
	var ciphertext, frames, sent int
	for i := range slots {
		switch s := &slots[i]; {
		case s.Note == failed:
			missed++
		case s.Note >= firstPeer:
			ciphertext += int(s.Frames)
		default:
			frames += int(s.Frames)
		}
	}
	wanted := missed + frames
	if t.released = ciphertext > 0; t.released {
		missed += ciphertext - t.out.Router.Send(ciphertext)
	}
	if frames > 0 {
		sent = t.out.Send(frames)
	}
	if wanted > 0 {
		t.refusals.note(slots[0].At, sent > 0)
	}
	return min(max(missed+frames-sent, 0), len(slots))
}

// refusals are the sends in a row of which the device took nothing.
type refusals struct {
	count int
	since int64
}

func (r *refusals) note(at int64, taken bool) {
	if r.count++; taken {
		r.count = 0
	} else if r.count == 1 {
		r.since = at
	}
}

// lasting reports whether the device has stopped taking frames, and is not just busy.
func (r *refusals) lasting(now int64) bool { return r.count >= 3 && now-r.since > HeartbeatNS }
