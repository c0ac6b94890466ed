package engine

import (
	"math"
	"net/netip"
	"sync/atomic"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/slotclock"
)

// The re-timer. Encryption takes a time that follows the host's load, so a slot's frame goes into
// the tunnel early, when the slot is led; its ciphertext comes back through the helper, waits in its
// peer's lane, and is released at the slot's instant.
//
// Ciphertext that misses its slot stays in the lane, as do the packets that WireGuard saves up during
// a handshake. While a lane holds more than its led slots will release, a slot injects nothing and
// releases one of those. So the link still sees one packet a slot, and the extra delay drains away.
//
// Ciphertext that is lost does the opposite: the next packet takes its slot, and the lag is one slot
// shorter from then on. So a lane that has been short for a while has extra frames injected.

// A lane keeps at most this much surplus; beyond it the oldest packets, mostly dummies, are dropped.
const (
	surplusNS    = 250e6
	leastSurplus = 8
)

// A lane's shortfall is reviewed this often, or every few slots if that is longer, and made up by a bounded batch.
const (
	reviewNS    = 50e6
	reviewSlots = 4
	mostMadeUp  = 64
)

// An End is a far end of a tunnel.
type End struct {
	*Lane
	ID      uint16
	Sources []netip.Prefix // the addresses that it may send from
}

// A Lane is the state of one far end, which lasts from one policy to the next. The zero value is ready.
type Lane struct {
	Far cover.Far
	// Retimed says that the kernel diverts this end's ciphertext to us.
	Retimed atomic.Bool
	// Released counts the packets that left at their slots, and Empty the slots that found none.
	Released, Empty atomic.Uint64

	first, last *cell
	held        int // whole datagrams
	awaited     int // datagrams that led slots will release
	surplus     int // the most that is kept beyond those

	reviewAt  int64
	shortfall int  // the least of awaited - held since the last review: what is not merely on its way
	heard     bool // ciphertext has arrived since then

	window window
}

// Lead implements slotclock.Source.
func (l *line) Lead(slots []slotclock.Slot) {
	for i := range slots {
		s := &slots[i]
		f := l.flow(s.Flow)
		if f == nil || f.lane == nil {
			continue
		}
		lane := f.lane
		if !lane.Retimed.Load() {
			if lane.awaited == 0 {
				lane.clear(l.cells)
			}
			continue
		}
		lane.surplus = max(lane.surplus, leastSurplus, int(surplusNS/f.config.IntervalNS))
		if lane.shortfall = min(lane.shortfall, lane.awaited-lane.held); s.At >= lane.reviewAt && f.config.Private {
			l.review(f, s.At)
		}
		s.Note, s.Frames = f.laneNote, 1
		if lane.held <= lane.awaited && lane.window.open(s.At, lane.awaited-lane.held) {
			s.Frames = l.inject(f, s.At)
		}
		lane.awaited += int(s.Frames)
	}
	l.direct.Send(l.direct.Unsent())
}

// inject lines up a slot's frames for the tunnel, and returns their number.
func (l *line) inject(f *flow, at int64) int32 {
	frames := max(l.stage(f, at), 0)
	f.lane.window.enter(int(frames))
	return frames
}

// review makes up for lost ciphertext. If none came back at all, more would not either.
func (l *line) review(f *flow, at int64) {
	lane := f.lane
	for n := 0; lane.heard && n < min(lane.shortfall, mostMadeUp) && lane.window.open(at, lane.awaited-lane.held); n++ {
		l.inject(f, at)
	}
	lane.reviewAt = at + int64(max(reviewNS, reviewSlots*f.config.IntervalNS))
	lane.shortfall, lane.heard = math.MaxInt, false
}

// Skip implements slotclock.Source.
func (l *line) Skip(slots []slotclock.Slot) {
	for i := range slots {
		if lane := l.notedLane(&slots[i]); lane != nil {
			lane.awaited -= int(slots[i].Frames)
		}
	}
}

// notedLane returns the lane that a slot was led for, unless its peer has been removed since.
func (l *line) notedLane(s *slotclock.Slot) *Lane {
	if s.Note == 0 {
		return nil
	}
	return l.lane(int(s.Note) - 1)
}

// hold puts one packet of ciphertext, or a fragment, at the end of its lane.
func (l *line) hold(lane *Lane, packet []byte, route afpacket.Route, whole bool) {
	if whole {
		lane.window.leave()
	}
	if lane.held >= lane.awaited+max(lane.surplus, leastSurplus) {
		lane.release(l.cells, nil)
		l.overdue.Add(1)
	}
	c := l.cells.get(packet)
	if c == nil {
		l.overdue.Add(1)
		return
	}
	c.route, c.whole, lane.heard = route, whole, true
	if lane.first == nil {
		lane.first = c
	} else {
		lane.last.next = c
	}
	lane.last = c
	if whole {
		lane.held++
	}
}

// stageHeld lines up the ciphertext of a slot that was led.
func (l *line) stageHeld(s *slotclock.Slot) {
	lane, wanted := l.notedLane(s), int(s.Frames)
	if s.Frames = 0; lane == nil {
		return
	}
	ready := min(wanted, lane.held)
	lane.awaited -= wanted
	lane.Released.Add(uint64(ready))
	if ready < wanted {
		lane.Empty.Add(1)
		lane.window.starved = true
	}
	for range ready {
		s.Frames += lane.release(l.cells, l.packets)
	}
}

// release takes the oldest datagram off the lane and stages its fragments on out, or drops them if that is nil.
func (lane *Lane) release(from *cells, out *afpacket.Sender) (staged int32) {
	for whole := false; !whole && lane.first != nil; {
		c := lane.first
		lane.first, whole = c.next, c.whole
		if out != nil && out.Frame() != nil {
			out.Route = c.route
			out.Stage(copy(out.Frame(), c.bytes()))
			staged++
		}
		if whole {
			lane.held--
		}
		from.put(c)
	}
	return staged
}

func (lane *Lane) clear(from *cells) {
	for lane.first != nil {
		lane.release(from, nil)
	}
}
