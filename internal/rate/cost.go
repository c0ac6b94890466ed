package rate

import (
	"cmp"
	"math"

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

// Cost returns what the data cap must have room for.
func (g *Group) Cost() (c Cost) {
	var allOut, allIn float64
	for i := range g.Status {
		s := &g.Status[i]
		if !g.paidFor(s) {
			continue
		}
		out := pairing.Least(s.ShareBPS, s.Pair.CapBPS())
		in := cmp.Or(pairing.Least(s.AskBPS, s.Pair.PeerShareBPS), out)
		allOut += out
		allIn += in
		hold := cmp.Or(s.Level.Hold, g.plan.Pairing.Hold)
		c.BytesPerHold = max(c.BytesPerHold, bytesPerSecond(g.plan, out+in, g.plan.FrameSize)*hold.Seconds())
		for _, bps := range []float64{s.Level.StandbyBPS, s.Level.PeerStandbyBPS} {
			c.StandbyBytesPerSecond += bytesPerSecond(g.plan, bps, wire.StandbyFrame(bps))
		}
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
