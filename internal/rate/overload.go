package rate

// This file charges each overload to whatever caused it: the clock's to all ends, the VPN's to the end whose frames
// were late, and the receiver's to what the ends are asked for.

import (
	"time"

	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// A VPN that waits for a busy CPU is late at any rate. So where it is late for most ends, the first remedy lengthens the
// re-timer's lag: to patientLag, or to the time of patientFrames if that is less, since more would overflow a TUN device.
const (
	patientLag    = 30 * time.Millisecond
	patientFrames = 400
)

// demotedShortfall is what a sample counts as in which the clock had to give up its real-time priority.
const demotedShortfall = 0.01

// A Sample is how the frames have fared since the last one. It counts real frames and dummies alike.
type Sample struct {
	Clock    capacity.Clock
	Shared   capacity.Tunnel   // for a tunnel that counts only for all its ends together
	Ends     []capacity.Tunnel // for each end, on a tunnel that counts for each
	Receiver capacity.Receiver
}

// An Overload is what overloads have taken from all the ends together.
type Overload struct {
	Clock, Receiver capacity.Limit
	ExtraLag        time.Duration // lengthens the plan's lag, and every deadline with it
	ExtraLagUntil   int64
	// Troubled says that some stream has failed lately, so samples must keep coming.
	Troubled bool
}

// Overload returns the limits that hold for all ends.
func (g *Group) Overload() Overload {
	o := Overload{Clock: g.clock, Receiver: g.receiver, ExtraLag: g.ExtraLag, ExtraLagUntil: g.lagTimetable.Until()}
	o.Troubled = g.clock.Troubled()
	for _, m := range g.members {
		o.Troubled = o.Troubled || m.tunnel.Troubled()
	}
	return o
}

// Withheld reports whether all private packets must wait, since the clock is not known to keep time.
func (g *Group) Withheld() bool { return g.clock.OnTrial || g.input.Demoted }

// Review takes a sample, about twice a second. The next Step acts on it.
func (g *Group) Review(now int64, sample Sample) {
	shortfall := min(sample.Clock.Shortfall()+sample.Shared.Shortfall(), 1)
	if g.input.Demoted {
		shortfall = max(shortfall, demotedShortfall)
	}
	if g.clock.Review(g.peakLoad, shortfall) {
		g.clock.Step(now)
	}
	if g.receiver.Review(sample.Receiver.Load, sample.Receiver.Shortfall()) {
		g.receiver.Step(now)
	}
	g.reviewTunnel(now, sample.Ends, shortfall > 0)

	g.peakLoad = capacity.Load{}
	for i := range g.Status {
		g.Status[i].load = capacity.Load{}
	}
	g.noteLoads()
}

// reviewTunnel charges the VPN's failures to their ends, unless the clock has failed too: a stall makes all ciphertext late.
func (g *Group) reviewTunnel(now int64, ends []capacity.Tunnel, clockFailed bool) {
	if clockFailed {
		return
	}
	var served, late int
	var failing []*Member
	for i, t := range ends {
		if t.Frames > 0 {
			served++
		}
		if t.IsLate() {
			late++
		}
		if g.members[i].tunnel.Review(g.Status[i].load, t.Shortfall()) {
			failing = append(failing, g.members[i])
		}
	}
	if len(failing) > 0 && 2*late > served && g.lengthenLag(now) {
		for _, m := range g.members {
			m.tunnel.Dismiss()
		}
		return
	}
	for _, m := range failing {
		m.tunnel.Step(now)
	}
}

// lengthenLag reports false if the lag is as long as it can usefully be.
func (g *Group) lengthenLag(now int64) bool {
	longest := min(patientLag, time.Duration(patientFrames/g.peakLoad.Frames*float64(time.Second)))
	if g.ExtraLag > 0 || longest < 2*g.plan.RetimeLag {
		return false
	}
	g.ExtraLag = longest - g.plan.RetimeLag
	g.lagTimetable.Restart(now)
	return true
}

// Forgive ends all that overloads have brought about, as if there had been none.
func (g *Group) Forgive() {
	g.overloads = overloads{}
	for _, m := range g.members {
		m.tunnel = capacity.Limit{}
	}
}

// overloads is the state that a group keeps of them.
type overloads struct {
	// ExtraLag is as in Overload.
	ExtraLag     time.Duration
	lagTimetable capacity.Timetable

	clock, receiver capacity.Limit
	peakLoad        capacity.Load // the greatest since the last review
}

func (g *Group) expire(now int64) {
	g.clock.Expire(now)
	g.receiver.Expire(now)
	if g.lagTimetable.Expire(now) {
		g.ExtraLag = 0
	}
	for _, m := range g.members {
		m.tunnel.Expire(now)
	}
}

// noteLoads works out what the slots that are used carry now. A sample is judged against the greatest load that it spans.
func (g *Group) noteLoads() {
	total := capacity.Load{BPS: g.endlessBPS, Frames: g.endlessBPS / 8 / float64(g.plan.FrameSize), Resting: g.endlessBPS == 0}
	for i := range g.Status {
		s := &g.Status[i]
		total.Resting = total.Resting && (s.Standby || s.SendingBPS == 0)
		if !s.present {
			continue
		}
		frames := s.framesPerSecond()
		s.load = s.load.Greater(capacity.Load{BPS: s.SendingBPS, Frames: frames, Resting: s.Standby && frames <= wire.StandbyRate})
		total.BPS += s.SendingBPS
		total.Frames += frames
	}
	total.Resting = total.Resting && total.Frames <= wire.StandbyRate
	g.Resting = total.Resting
	g.peakLoad = g.peakLoad.Greater(total)
}

// slotsPerSecond returns how many slots some shares of a rate have on this host, whether or not they are used.
func (g *Group) slotsPerSecond(shares []policy.Share, rateBPS float64) (slots, bps float64) {
	for i, share := range shares {
		if g.plan.Flows[i].Elsewhere {
			continue
		}
		size := g.plan.FrameSize
		if end := g.endOf[i]; end != policy.NoEnd {
			size = g.Status[end].FrameSize
		}
		bps += share.Share * rateBPS
		slots += share.Share * rateBPS / 8 / float64(size)
	}
	return slots, bps
}
