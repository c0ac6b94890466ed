package slotclock

import (
	"math"

	"pfshaper/internal/wire"
)

// Timing is what a Timetable needs beside the shares.
type Timing struct {
	SlotNS     float64
	DeadlineNS int64 // the shortest of any flow, or 0: a tick must be well within it
	LagNS      int64 // how long before its instant a slot is led; 0 for not at all
	NoSpin     bool  // save power, and let the wake-up error show on the link
	OwnCPU     bool  // the clock may take most of a CPU, to space frames at rates where it would batch them
	// Standby is for a few frames a second. The clock then does not spin and seldom wakes, and a far wider dither
	// hides the wake-up error instead. At higher rates it is ignored.
	Standby bool
}

// A Timetable is a schedule, cut into ticks. One Clock may adopt it, once.
type Timetable struct {
	schedule    *Schedule
	slotNS      float64
	tickSlots   int64
	tick        int64 // the time of tickSlots, or of a usual tick if one slot is longer
	idle        int64 // the longest sleep
	lag         int64
	spread      int64 // the unit of a tick's dither and drift: the tick, or more at standby
	catchUp     int64
	preparation int64
	usualSend   int64 // a send that takes longer was interrupted, and pushes the next frame
	paced       bool
	gap         float64 // between the frames of a paced tick
	decoyChance float64 // for each of them
	stallChance float64 // for each tick
	stall       float64 // their mean length
	spin        bool
	standby     bool
}

// NewTimetable does all the allocation that a change of policy needs.
func NewTimetable(shares []Share, timing Timing) *Timetable {
	used := 0.0
	for _, s := range shares {
		if s.Tau > 0 {
			used += float64(s.G) / float64(s.Tau)
		}
	}
	interval := timing.SlotNS / used // between frames; infinite with none
	t := &Timetable{
		schedule: NewSchedule(shares), slotNS: timing.SlotNS, lag: timing.LagNS,
		paced: interval >= 1e9/pacedRate || timing.OwnCPU && !timing.NoSpin && interval >= 1e9/ownCPURate,
		gap:   min(gap, occupancy*interval), spin: !timing.NoSpin,
	}
	longest := float64(longestTick)
	if !t.paced {
		longest = min(longest, batchSlots*interval)
	}
	if timing.DeadlineNS > 0 {
		longest = min(longest, float64(timing.DeadlineNS)/wire.TicksPerDeadline)
	}
	longest = max(longest, shortestTick)
	t.tickSlots = max(int64(longest/timing.SlotNS), 1)
	t.tick = int64(min(float64(t.tickSlots)*timing.SlotNS, longest))
	t.preparation = int64(preparation + fillTime*float64(t.tick)/interval)
	if t.decoyChance = decoys * interval / float64(t.tick); interval < 1e9/pacedRate {
		t.decoyChance *= narrowDecoys
	}
	t.stallChance, t.stall = stalls, stallLength*longest
	t.idle = max(int64(min(8*interval, longestIdle)), 2*t.tick)
	t.spread, t.catchUp, t.usualSend = t.tick, catchUp, 2*sendTime
	if t.lag > 0 {
		t.usualSend = usualRelease
	}
	if timing.Standby && interval >= 1e9/wire.StandbyRate {
		t.standby, t.spin, t.idle, t.catchUp = true, false, standbyIdle, standbyCatchUp
		t.spread = max(t.tick, int64(min(interval/2, standbySpread)))
	}
	return t
}

// Standby reports whether the timetable is so slow, and its dither so wide, that the clock may wake late.
func (t *Timetable) Standby() bool { return t.standby }

// Adopt changes to a new timetable after the slots that already have their instants, a few milliseconds' worth.
func (c *Clock) Adopt(t *Timetable) {
	now := c.timer.Now()
	if old := c.table; old == nil {
		c.origin = now + t.lag + t.spread
	} else {
		// A long slot is cut short, or a change to a faster rate would wait for its end.
		at := min(float64(c.planned), float64(now+old.lag+old.idle+2*old.spread-c.origin)/old.slotNS)
		if old.standby && !t.standby { // it plans far ahead, and a hold must not wait for that
			c.pending = c.pending[:c.led]
			at = min(at, float64(now+old.lag+2*old.tick-c.origin)/old.slotNS)
		}
		t.schedule.follow(old.schedule, at, old.slotNS/t.slotNS)
		c.origin += int64(at * old.slotNS)
	}
	c.table, c.planned = t, 0
}

// slotAfter returns the first slot of the first tick that begins after a time.
func (c *Clock) slotAfter(at int64) int64 {
	t := c.table
	return (int64(math.Floor(float64(at-c.origin)/t.slotNS/float64(t.tickSlots))) + 1) * t.tickSlots
}

// plan draws the instants of the ticks that begin up to a time.
func (c *Clock) plan(until int64) {
	t := c.table
	if c.next >= len(c.pending)-c.next {
		c.pending = c.pending[:copy(c.pending, c.pending[c.next:])]
		c.led, c.next = c.led-c.next, 0
	}
	end := c.slotAfter(until)
	for t.schedule.Peek() < end {
		start := t.schedule.Peek() / t.tickSlots * t.tickSlots
		if len(c.pending) > mostPending*3/4 {
			end = start
			break
		}
		place := c.origin + int64(float64(start)*t.slotNS)
		place += int64(c.dither(place) * float64(t.spread))
		for i := 0; t.schedule.Peek() < start+t.tickSlots && len(c.pending) < mostPending; i++ {
			_, flow := t.schedule.Next()
			slot := Slot{Flow: flow, At: place, first: i == 0}
			if t.paced && len(c.pending) > 0 {
				place = c.space(&slot, i)
			}
			c.pending = append(c.pending, slot)
		}
	}
	c.planned = max(c.planned, end)
}
