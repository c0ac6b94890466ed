package sim

// This file is the fast mode. Its queues hold bytes and not packets, and it skips the time in which nothing can happen,
// so that months replay in seconds. The ends are taken to stay paired over a wide path, so of the daemon's rate control
// only the gauge and the levels run. Traffic comes at the trace's times, but like TCP a sender keeps no more than a
// window of it in the daemon's queue.

import (
	"bytes"
	"context"
	"math"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/trace"
)

const (
	// tick is how often the daemon reads its gauge. At standby it may wait for four.
	tick = 25 * time.Millisecond
	// messageDelay is half a round trip of 40 ms, and the wait for a frame.
	messageDelay = 40 * time.Millisecond
	// closeToEnd is how long before the end of a hold the ends are stepped again, in time to tell each other who was busy.
	closeToEnd = 400 * time.Millisecond
	// warmUp is how long before the traffic the ends start, so that they have agreed.
	warmUp = time.Second
	// window is the most bytes that a sender keeps in the daemon's queue.
	window = 64e3

	never = time.Duration(math.MaxInt64)
)

// A burst is the bytes that arrive in the tick that ends at a time.
type burst struct {
	at       time.Duration
	up, down float64
}

// Traffic is a trace as the gauge sees it: in ticks.
type Traffic []burst

// NewTraffic sums packets, which are in order of time, into ticks.
func NewTraffic(packets []trace.Packet) (t Traffic) {
	for _, p := range packets {
		if at := (p.Time + tick - 1).Truncate(tick); len(t) == 0 || t[len(t)-1].at != at {
			t = append(t, burst{at: at})
		}
		if last := &t[len(t)-1]; p.Up {
			last.up += float64(p.Size)
		} else {
			last.down += float64(p.Size)
		}
	}
	return t
}

// AllTraffic returns the traffic of each trace.
func AllTraffic(traces []*trace.Trace) []Traffic {
	all := make([]Traffic, len(traces))
	for i, t := range traces {
		all[i] = NewTraffic(t.Packets)
	}
	return all
}

// A Run is an unbroken stretch at the full rate: one hold and its renewals.
type Run struct {
	Start time.Duration `json:"start_ns"`
	End   time.Duration `json:"end_ns"`
}

// Holds are what one replay on demand came to. Times count from the start of the traffic.
type Holds struct {
	Up, Down []Run         // the server leads, so Down is on the grid
	Loaded   time.Duration // when the last byte left
	Bytes    float64       // offered
	Waited   float64       // the sum, over all bytes, of the seconds that each waited
}

// Held returns the time spent in holds.
func (r Holds) Held() (sum time.Duration) {
	for _, run := range r.Down {
		sum += run.End - run.Start
	}
	return sum
}

// A fluidEnd is one daemon, with the queue in front of it.
type fluidEnd struct {
	machine  *demand.Machine
	gauge    demand.Gauge
	goodput  float64 // in a hold, in bytes a second
	arrived  float64 // bytes, since the start
	sent     float64
	busy     bool
	holding  bool
	next     time.Duration // when the machine wants its next step
	settled  time.Duration // until then a hold goes on whatever happens, so the ends step only to note who is busy
	said     [demand.MessageSize]byte
	inFlight []letter // from the other end, in order
	runs     []Run
}

// A letter is a message on its way. Repeats are left out, since this path loses nothing.
type letter struct {
	arrives time.Duration
	message [demand.MessageSize]byte
}

// Replay runs the traffic from standby, until all is delivered and the last hold has ended.
// If the context ends first, the result is empty.
func (s OnDemand) Replay(ctx context.Context, traffic Traffic) (r Holds) {
	client := demand.Config{Mode: demand.OnDemand, StandbyBPS: s.StandbyBPS, Hold: s.Hold}
	server := demand.Config{Mode: demand.AsAsked, StandbyBPS: s.StandbyBPS}
	up := &fluidEnd{settled: -warmUp, machine: demand.New(client, 1, int64(-warmUp)), goodput: holdGoodput(s.UpBPS)}
	down := &fluidEnd{settled: -warmUp, machine: demand.New(server, 2, int64(-warmUp)), goodput: holdGoodput(s.DownBPS)}
	for now, steps := -warmUp, 1; ; steps++ {
		if steps%(1<<16) == 0 && ctx.Err() != nil {
			return Holds{}
		}
		for ; len(traffic) > 0 && traffic[0].at <= now; traffic = traffic[1:] {
			up.arrived += traffic[0].up
			down.arrived += traffic[0].down
		}
		up.step(now, down, s.StandbyBPS)
		down.step(now, up, s.StandbyBPS)

		// Ticks in which nothing can happen are skipped.
		next := min(up.nextEvent(now), down.nextEvent(now))
		if len(traffic) > 0 {
			next = min(next, traffic[0].at)
		}
		if next == never {
			r.Up, r.Down, r.Bytes = up.runs, down.runs, up.arrived+down.arrived
			return r
		}
		up.send(now, next, s, &r)
		down.send(now, next, s, &r)
		now = next
	}
}

func (e *fluidEnd) step(now time.Duration, other *fluidEnd, standbyBPS float64) {
	if now%tick == 0 {
		e.busy = e.gauge.Busy(int64(now), uint64(min(e.arrived, e.sent+window)), standbyBPS)
	}
	settled := now < e.settled
	hasMail := len(e.inFlight) > 0 && e.inFlight[0].arrives <= now
	if settled && !e.busy && !hasMail {
		return
	}
	for ; len(e.inFlight) > 0 && e.inFlight[0].arrives <= now; e.inFlight = e.inFlight[1:] {
		e.machine.Hear(int64(e.inFlight[0].arrives), e.inFlight[0].message[:])
	}
	d := e.machine.Step(int64(now), demand.Input{Busy: e.busy})
	if d.Level == demand.LevelHold {
		e.settled = time.Duration(d.HoldEnds) - closeToEnd
	}
	e.next = time.Duration(d.Next)
	if d.Next == 0 {
		e.next = never
	}
	hasNews := e.busy || !settled
	if hasNews && !bytes.Equal(d.Message, e.said[:]) {
		copy(e.said[:], d.Message)
		other.inFlight = append(other.inFlight, letter{now + messageDelay, e.said})
	}
	switch holding := d.Level == demand.LevelHold; {
	case holding && !e.holding:
		e.runs, e.holding = append(e.runs, Run{Start: now}), true
	case !holding && e.holding:
		e.runs[len(e.runs)-1].End, e.holding = now, false
	}
}

func (e *fluidEnd) nextEvent(now time.Duration) time.Duration {
	next := e.next
	if now < e.settled {
		next = min(next, e.settled)
	}
	if len(e.inFlight) > 0 {
		next = min(next, e.inFlight[0].arrives)
	}
	if e.busy || e.sent < e.arrived {
		next = min(next, now.Truncate(tick)+tick)
	}
	return next
}

// send drains the queue from now until the given time.
func (e *fluidEnd) send(now, until time.Duration, s OnDemand, r *Holds) {
	backlog := e.arrived - e.sent
	if backlog == 0 {
		return
	}
	goodput := e.goodput
	if !e.holding {
		goodput = demand.StandbyGoodput(s.StandbyBPS)
	}
	seconds := (until - now).Seconds()
	e.sent += goodput * seconds
	if e.sent >= e.arrived {
		e.sent, seconds = e.arrived, backlog/goodput
		r.Loaded = max(r.Loaded, now+time.Duration(seconds*1e9))
	}
	r.Waited += (backlog + e.arrived - e.sent) / 2 * seconds
}
