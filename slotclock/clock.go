// Package slotclock decides which flow owns each slot, and at what instant it is sent.
//
// Both follow from the configuration and a cryptographic generator alone. The clock then keeps the
// work that depends on traffic away from those instants. One tick goes:
//
//	sleep -> receive -> warm up -> fill the frames -> spin -> send -> lead
//
// Between the frames of a tick it naps, warms up and spins again.
//
// All times are nanoseconds on the Timer's clock. Step neither allocates, locks nor logs.
package slotclock

import (
	"math/rand/v2"
	"sync/atomic"

	"pfshaper/internal/wire"
)

// A Timer is the passage of time.
type Timer interface {
	Now() int64
	Sleep(until int64) // gives up the CPU, and may return late; on a Standby timetable also early
	Spin(until int64)  // keeps the CPU, and returns on time
	Rest(until int64)  // a moment at which the thread can be spared, if it is back by then
}

// A Slot is one flow's turn.
type Slot struct {
	Flow int
	At   int64 // when its frames leave

	// Frames and Note are for the Source to tell itself and the Sink. They start at zero.
	Frames, Note int32

	leastGap int32 // after the frame before, however late that left
	first    bool  // of its tick
}

// A Source has the frames.
type Source interface {
	// Receive takes in what has arrived, and stops soon after until.
	Receive(until int64)
	// Lead announces slots at least the timetable's lag before they leave. It is not called if there is no lag.
	Lead(slots []Slot)
	// Fill prepares the frames of one tick. It must cost the same whether they are real or dummies.
	Fill(slots []Slot)
	// Skip gives up slots that are too late to be sent. Some may have been led.
	Skip(slots []Slot)
}

// A Sink is the link.
type Sink interface {
	// Warm runs the code that sends, to no effect, so that it is cached whatever the CPU did before.
	Warm()
	// Send sends the prepared frames of these slots now, and returns how many slots stayed empty against their will.
	Send(slots []Slot) (missed int)
}

// A Clock serves a timetable. Counts may be called from any goroutine, the other methods from one.
type Clock struct {
	timer  Timer
	source Source
	sink   Sink
	random *rand.Rand

	table   *Timetable
	origin  int64 // when the timetable's slot 0 begins
	planned int64 // the first slot of the timetable that is not yet in pending

	grid, firstGap drifter

	// pending[next:] are the slots that have their instants, and pending[led:] those that have not been led.
	pending   []Slot
	next, led int

	// These are high quantiles of how late Sleep returns before a tick, and within one.
	wakeError, napError float64
	sentAt              int64 // when the last frame left
	slots, missed       atomic.Uint64
}

// NewClock returns a clock that is idle until it adopts a timetable. The seed must be secret and fresh.
func NewClock(timer Timer, source Source, sink Sink, seed [32]byte) *Clock {
	return &Clock{
		timer: timer, source: source, sink: sink,
		random:    rand.New(rand.NewChaCha8(seed)),
		pending:   make([]Slot, 0, mostPending),
		wakeError: mostWakeError / 2, napError: mostWakeError / 2,
	}
}

// Counts returns how many slots have been due, and how many of them were missed.
func (c *Clock) Counts() (slots, missed uint64) { return c.slots.Load(), c.missed.Load() }

// Step serves the next tick, or waits a few milliseconds if that is further off.
func (c *Clock) Step() {
	now := c.timer.Now()
	t := c.table
	if t == nil {
		c.timer.Sleep(now + longestIdle)
		return
	}
	c.skipStale(now - t.catchUp)
	c.plan(now + t.lag + t.idle + t.spread)

	wake := now + t.idle
	if t.lag > 0 {
		wake = min(wake, c.lead(now))
	}
	tick, due := c.nextTick(), false
	if len(tick) > 0 && tick[0].At-c.margin() <= wake {
		wake, due = tick[0].At-c.margin(), true
	}
	c.source.Receive(wake)
	c.timer.Rest(wake)
	c.sleep(wake, &c.wakeError)
	if due && c.timer.Now() >= wake-shortestSleep {
		c.serve(tick)
	}
}

// margin is how long before a tick the clock wakes.
func (c *Clock) margin() int64 {
	if !c.table.spin {
		return 0
	}
	return int64(c.wakeError) + c.table.preparation
}

// sleep also tracks the wake-up error, so that the spin is no longer than this machine needs.
func (c *Clock) sleep(until int64, wakeError *float64) (slept bool) {
	if c.timer.Now() > until-shortestSleep {
		return false
	}
	c.timer.Sleep(until)
	switch late := float64(c.timer.Now() - until); {
	case late > mostWakeError: // a stall, which no affordable spin would cover
	case late > *wakeError:
		*wakeError = min(*wakeError+wakeStep, mostWakeError)
	default:
		*wakeError = max(*wakeError-wakeStep*lateShare, 0)
	}
	return true
}

func (c *Clock) nextTick() []Slot {
	rest := c.pending[c.next:]
	for i := 1; i < len(rest); i++ {
		if rest[i].first {
			return rest[:i]
		}
	}
	return rest
}

// lead announces the slots whose time has come, and returns when the next one's will.
// It runs a little early rather than wake the CPU just for that.
func (c *Clock) lead(now int64) (next int64) {
	t := c.table
	from := c.led
	for c.led < len(c.pending) && c.pending[c.led].At-t.lag <= now+int64(wire.EarlyLead*float64(t.tick)) {
		c.led++
	}
	if c.led > from {
		c.source.Receive(now) // or what came during the last sleep would wait for another slot
		c.source.Lead(c.pending[from:c.led])
	}
	if c.led == len(c.pending) {
		return now + t.idle
	}
	return c.pending[c.led].At - t.lag
}

func (c *Clock) serve(tick []Slot) {
	t := c.table
	c.source.Receive(tick[0].At - t.preparation)
	c.warm(tick[0].At)
	c.source.Fill(tick)
	if t.paced {
		c.pass(len(tick), c.sendSpaced(tick))
		return
	}
	c.timer.Spin(tick[0].At)
	c.pass(len(tick), c.sink.Send(tick))
}

// warm warms up for a frame, if that leaves time to send it.
func (c *Clock) warm(at int64) {
	if t := c.table; t.spin && t.paced && c.timer.Now() < at-t.preparation/2 {
		c.sink.Warm()
	}
}

// sendSpaced never catches up at once, since frames sent back to back would show the CPU's speed, and that something had
// held it up. A late frame pushes the next, also into the next tick. If it is its tick's first, it moves them all.
func (c *Clock) sendSpaced(tick []Slot) (missed int) {
	var late int64
	for i := range tick {
		at := max(tick[i].At+late, c.sentAt+int64(tick[i].leastGap))
		// The error is capped here, so that some naps go on and it can fall again.
		if i > 0 && c.sleep(at-napSpare-int64(min(c.napError, mostWakeError/2)), &c.napError) {
			c.warm(at)
		}
		c.timer.Spin(at)
		began := c.timer.Now()
		missed += c.sink.Send(tick[i : i+1])
		c.sentAt = max(began, c.timer.Now()-c.table.usualSend)
		if i == 0 {
			late = c.sentAt - tick[0].At
		}
	}
	return missed
}

// skipStale gives up the slots that were due before a time.
func (c *Clock) skipStale(before int64) {
	n := 0
	for c.next+n < len(c.pending) && c.pending[c.next+n].At < before {
		n++
	}
	if n > 0 {
		c.source.Skip(c.pending[c.next : c.next+n])
		c.pass(n, n)
	}
	if slot := c.slotAfter(before); slot > c.planned {
		skipped := uint64(c.table.schedule.Skip(slot))
		c.slots.Add(skipped)
		c.missed.Add(skipped)
		c.planned = slot
	}
}

// pass moves on by n slots.
func (c *Clock) pass(n, missed int) {
	c.next += n
	c.led = max(c.led, c.next)
	c.slots.Add(uint64(n))
	if missed > 0 {
		c.missed.Add(uint64(missed))
	}
}
