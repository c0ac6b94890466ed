package rate

import (
	"cmp"
	"math"
	"time"

	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// An Allowance is what the data cap leaves. The zero value is no cap.
type Allowance struct {
	Spent bool // there is no room for a hold
	// BytesPerSecond is what is left for each second of the period. It counts only while Spent, and 0 is no limit.
	BytesPerSecond float64
	Exhausted      bool  // nothing is left
	Until          int64 // when the period ends
}

// A Quota is what one member's data caps leave it. The zero value is no cap.
type Quota struct {
	Spent      bool    // it stays at standby
	StandbyBPS float64 // the most for that, in each direction
	Until      int64   // when it is no longer spent
}

// quotaOf allows a member with a cap no more than standby until its data has been counted.
func quotaOf(terms policy.Terms, counted *Quota) Quota {
	switch {
	case !terms.Capped():
		return Quota{}
	case counted == nil:
		return Quota{Spent: true, StandbyBPS: terms.StandbyBPS}
	}
	return *counted
}

// A Cost counts both directions, with their overhead.
type Cost struct {
	BytesPerHold          float64 // one more hold of the dearest end
	HoldBytesPerSecond    float64 // all ends that are there, at their full rates
	StandbyBytesPerSecond float64 // the same, at standby
}

// paidFor reports whether an end's standby must be reckoned with. A lone one may be back at any moment.
func (g *Group) paidFor(s *Status) bool { return s.Online || len(g.Status) == 1 }

// bytesPerSecond returns what a rate costs in frames of a size.
func bytesPerSecond(plan *policy.Plan, bps float64, frameSize int) float64 {
	return wire.BytesPerSecond(bps, frameSize, plan.WireSize-plan.FrameSize)
}

// InboundBytesPerSecond returns what the stream from a paired end costs now, and 0 for any other.
func (s *Status) InboundBytesPerSecond(plan *policy.Plan) float64 {
	if !s.Pair.Paired || s.Silent() {
		return 0
	}
	bps := cmp.Or(s.InboundLimit().BPS, s.Pair.RateInBPS)
	if s.Standby {
		return bytesPerSecond(plan, bps, wire.StandbyFrame(bps))
	}
	return bytesPerSecond(plan, bps, plan.FrameSize)
}

// fullRates returns what each direction would carry in a hold.
func (s *Status) fullRates() (outBPS, inBPS float64) {
	outBPS = pairing.Least(s.ShareBPS, s.Pair.CapBPS())
	return outBPS, cmp.Or(pairing.Least(s.AskBPS, s.Pair.PeerShareBPS), outBPS)
}

// countingTime is well beyond the time between two counts of a member's data.
const countingTime = 10 * time.Second

// ReservedBytes returns the most that an end can spend at its full rates before it could be stopped.
func (s *Status) ReservedBytes(plan *policy.Plan) float64 {
	if !s.Online {
		return 0
	}
	lasts := countingTime
	if s.Level.Agreed {
		lasts += s.Level.Hold
	}
	out, in := s.fullRates()
	return bytesPerSecond(plan, out+in, plan.FrameSize) * lasts.Seconds()
}

// Cost returns what the data cap must have room for.
func (g *Group) Cost() (c Cost) {
	var allOut, allIn float64
	for i := range g.Status {
		s := &g.Status[i]
		if !g.paidFor(s) {
			continue
		}
		for _, bps := range []float64{s.Level.StandbyBPS, s.Level.PeerStandbyBPS} {
			bps = pairing.Least(bps, s.quota.StandbyBPS)
			c.StandbyBytesPerSecond += bytesPerSecond(g.plan, bps, wire.StandbyFrame(bps))
		}
		if s.quota.Spent {
			continue
		}
		out, in := s.fullRates()
		allOut += out
		allIn += in
		hold := cmp.Or(s.Level.Hold, g.plan.Pairing.Hold)
		c.BytesPerHold = max(c.BytesPerHold, bytesPerSecond(g.plan, out+in, g.plan.FrameSize)*hold.Seconds())
	}
	both := min(allOut, g.RateBPS) + pairing.Least(allIn, g.plan.Pairing.RateInBPS)
	c.HoldBytesPerSecond = bytesPerSecond(g.plan, both, g.plan.FrameSize)
	return c
}

// A ration changes seldom: it has a unit, and ends only once the allowance is well over what standby needs.
const (
	rationStep   = pairing.MinAskBPS
	rationEndsAt = 1.05
)

// ration returns the rate at which each direction of each pair stays within the allowance, or 0 if standby does.
func (g *Group) ration() float64 {
	allowed := g.input.Allowance.BytesPerSecond
	if !g.input.Allowance.Spent || allowed == 0 {
		return 0
	}
	needed := g.Cost().StandbyBytesPerSecond
	if g.rationBPS > 0 {
		needed *= rationEndsAt
	}
	if allowed >= needed {
		return 0
	}
	streams := 0.0
	for i := range g.Status {
		if g.paidFor(&g.Status[i]) {
			streams += 2
		}
	}
	// The smallest frames have the most overhead, and a lower rate may come with those.
	bps := allowed / streams / bytesPerSecond(g.plan, 1, pairing.MinFrame)
	return max(math.Floor(bps/rationStep), 1) * rationStep
}
