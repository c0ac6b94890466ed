// Package retimer takes the time of encryption off the link. That time follows the host's load. So a slot's frame goes
// into the tunnel early, when the slot is led; its ciphertext comes back through the helper, waits in its peer's lane,
// and is released at the slot's instant.
//
// Ciphertext that misses its slot stays in the lane, as do the packets that WireGuard saves up during a handshake.
// While a lane holds more than its led slots will release, a slot injects nothing and releases one of those. So the
// link still sees one packet a slot, and the extra delay drains away.
//
// Ciphertext that is lost does the opposite: the next packet takes its slot, and the lag is one slot shorter from then
// on. So a lane that has been short for a while has extra frames injected.
//
// Where TCP carries the ciphertext, a segment takes the place of a datagram; see segment.go.
//
// Everything here belongs to the clock's thread, except the atomic fields, and nothing allocates after New.
package retimer

import (
	"math"
	"sync/atomic"

	"pfshaper/internal/datapath/output"
	"pfshaper/internal/linux/afpacket"
)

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

// A lane has lost its ciphertext once most of its slots have been empty for lostNS, and lostSlots more than were not.
const (
	lostNS    = 100e6
	lostSlots = 3
)

// A Retimer holds the ciphertext of all lanes.
type Retimer struct {
	Dropped atomic.Uint64 // ciphertext that was too late, or found no room

	arena *arena
	out   output.Router
}

// A Lane is one peer's ciphertext. The zero value is ready.
type Lane struct {
	// Enabled says that the kernel diverts this peer's ciphertext to us.
	Enabled atomic.Bool
	// Scouted says that nothing tells when the ciphertext takes another way, and goes past the re-timer. Such a lane
	// sets Lost when it gets too little, and clears that when some comes. No frame may be sent meanwhile.
	Scouted, Lost atomic.Bool
	// Released counts the packets that left at their slots, and Empty the slots that found none.
	Released, Empty atomic.Uint64

	first, last *buffer
	held        int // whole datagrams
	awaited     int // datagrams that led slots will release
	surplus     int // the most that is kept beyond those

	reviewAt  int64
	shortfall int  // the least of awaited - held since the last review: what is lost, and not merely on its way
	heard     bool // ciphertext has arrived since then

	emptySlots int   // counts them, less the datagrams that have come since
	emptyFrom  int64 // the first of them
	gaveUp     bool  // it has set Lost, and had nothing since
	ledAt      int64 // when the last slot that was led leaves

	window window
	tcp    connection
}

// A Flow puts frames into the tunnel.
type Flow interface {
	// Inject lines up the frames of the slot that leaves at a time, and returns their number.
	Inject(at int64) int
	// Pace returns the time between the flow's slots, and whether every one of them has a frame.
	Pace() (intervalNS float64, constant bool)
}

// New returns a re-timer that releases packets of up to maxFrame bytes by out.
func New(out output.Router, maxFrame int) (*Retimer, error) {
	a, err := newArena(maxFrame)
	if err != nil {
		return nil, err
	}
	return &Retimer{arena: a, out: out}, nil
}

// Close frees the memory. No lane may be used afterwards.
func (r *Retimer) Close() { r.arena.close() }

// Lead prepares a slot that leaves at a time, and returns how many datagrams Release must be asked for then.
// It reports false if the lane is not enabled: that slot's frame goes straight into the tunnel at its instant.
func (r *Retimer) Lead(lane *Lane, f Flow, at int64) (datagrams int, led bool) {
	if !lane.Enabled.Load() {
		if lane.awaited == 0 {
			r.Clear(lane)
		}
		return 0, false
	}
	interval, constant := f.Pace()
	lane.ledAt = at
	lane.surplus = max(lane.surplus, leastSurplus, int(surplusNS/interval))
	if lane.shortfall = min(lane.shortfall, lane.awaited-lane.held); at >= lane.reviewAt && constant {
		// Make up for lost ciphertext. If none came back at all, more would not either.
		for n := 0; lane.heard && n < min(lane.shortfall, mostMadeUp) && lane.window.open(at, lane.awaited-lane.held); n++ {
			lane.window.enter(f.Inject(at))
		}
		lane.reviewAt = at + int64(max(reviewNS, reviewSlots*interval))
		lane.shortfall, lane.heard = math.MaxInt, false
	}
	datagrams = 1
	if lane.held <= lane.awaited && lane.window.open(at, lane.awaited-lane.held) {
		datagrams = f.Inject(at)
		lane.window.enter(datagrams)
	}
	lane.awaited += datagrams
	return datagrams, true
}

// Skip gives up a slot that was led.
func (lane *Lane) Skip(datagrams int) { lane.awaited -= datagrams }

// Hold puts a datagram, or unless last is set a fragment of one, at the end of its lane.
func (r *Retimer) Hold(lane *Lane, packet []byte, route afpacket.Route, last bool) {
	lane.tcp.open = false
	r.hold(lane, packet, route, last)
}

func (r *Retimer) hold(lane *Lane, packet []byte, route afpacket.Route, last bool) {
	if lane.gaveUp {
		lane.Lost.Store(false)
	}
	lane.emptySlots, lane.gaveUp = max(lane.emptySlots-1, 0), false
	if last {
		lane.window.leave()
	}
	if lane.held >= lane.awaited+max(lane.surplus, leastSurplus) {
		r.shift(lane, false, 0)
		r.Dropped.Add(1)
	}
	b := r.arena.get(packet)
	if b == nil {
		r.Dropped.Add(1)
		return
	}
	b.route, b.last, b.segment, lane.heard = route, last, lane.tcp.open, true
	if lane.first == nil {
		lane.first = b
	} else {
		lane.last.next = b
	}
	lane.last = b
	if last {
		lane.held++
	}
}

// Release stages the ciphertext of a slot that was led and leaves at a time, as far as it has come.
// It returns the number of frames.
func (r *Retimer) Release(lane *Lane, datagrams int, at int64) (frames int) {
	ready := min(datagrams, lane.held)
	lane.awaited -= datagrams
	lane.Released.Add(uint64(ready))
	if ready < datagrams {
		lane.Empty.Add(1)
		lane.window.starved = true
		lane.noteEmpty(at)
	}
	for range ready {
		frames += r.shift(lane, true, at)
	}
	if ready == 0 {
		return r.acknowledge(lane, at)
	}
	return frames
}

func (lane *Lane) noteEmpty(at int64) {
	if lane.emptySlots == 0 {
		lane.emptyFrom = at
	}
	lane.emptySlots++
	if lane.emptySlots >= lostSlots && at-lane.emptyFrom >= lostNS && lane.Scouted.Load() {
		lane.Lost.Store(true)
		lane.emptySlots, lane.gaveUp = 0, true
	}
}

// shift takes the oldest datagram off the lane, and stages its fragments or drops them.
func (r *Retimer) shift(lane *Lane, stage bool, at int64) (staged int) {
	for last := false; !last && lane.first != nil; {
		b := lane.first
		lane.first, last = b.next, b.last
		switch {
		case !stage || r.out.Frame() == nil:
		case b.segment:
			staged += r.stageSegment(lane, b.bytes(), at)
		default:
			r.out.Reroute(b.route)
			r.out.Stage(copy(r.out.Frame(), b.bytes()))
			staged++
		}
		if last {
			lane.held--
		}
		r.arena.put(b, b)
	}
	return staged
}

// Clear drops all that a lane holds, in constant time.
func (r *Retimer) Clear(lane *Lane) {
	if lane.first != nil {
		r.arena.put(lane.first, lane.last)
		lane.first, lane.held = nil, 0
	}
}
