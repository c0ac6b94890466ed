package sim

import (
	"math/rand/v2"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

// sampleEvery is how often the daemon hears a frame of version 1.
const sampleEvery = 100 * millisecond

// A governor is the daemon's rate control, for a plan with one flow and one far end. Times are by the host's own clock.
type governor struct {
	plan   *policy.Plan
	group  *rate.Group
	member *rate.Member

	far       cover.Far
	stamper   *cover.Stamper
	sampledAt int64
}

// newGovernor starts afresh, but for unpairedBPS, which the daemon keeps on disk.
func newGovernor(plan *policy.Plan, unpairedBPS float64, random *rand.Rand) *governor {
	g := &governor{plan: plan, member: rate.NewMember(random.Uint64(), unpairedBPS), stamper: cover.NewStamper(random.Uint32())}
	g.group = rate.New(plan, []*rate.Member{g.member})
	return g
}

// reload changes the plan, and keeps what is known of the far end. A step must follow.
func (g *governor) reload(plan *policy.Plan) {
	next := rate.New(plan, []*rate.Member{g.member})
	next.Continue(g.group)
	g.plan, g.group = plan, next
}

func (g *governor) status() *rate.Status { return &g.group.Status[0] }

// step decides what to send, and reports whether the flow needs its settings anew.
func (g *governor) step(now int64, in rate.Input, o rate.Observation) (changed bool, err error) {
	changed, err = g.group.Step(now, in, func(int) rate.Observation { return o })
	s := g.status()
	if s.Pair.Version > 1 {
		g.stamper.Post(s.Message)
	}
	if s.Pair.Probe != 0 {
		g.stamper.Probe(s.Pair.Probe)
	}
	return changed, err
}

// flow returns the settings that the last step gives the flow.
func (g *governor) flow() stream.Config {
	s := g.status()
	framing := stream.Framing{Paired: s.Pair.Version > 1, FrameSize: s.FrameSize, Standby: s.Standby, Withheld: s.Withheld}
	c := stream.Planned(g.plan, 0, stream.Pace{RateBPS: g.group.RateBPS, Share: g.group.Shares[0], Framing: framing})
	c.Layer3, c.Far, c.Stamper = true, &g.far, g.stamper
	c.Offer, c.Paired = g.plan.Pairing.Enabled, framing.Paired
	return c
}

// hear takes in the header of a cover frame, and reports whether the next step should come sooner for it.
func (g *governor) hear(now int64, h cover.Header, size int) (news bool) {
	g.far.Hear(h.Unpacks, now+h.ValidNS)
	if h.Version == 1 {
		if now-g.sampledAt < sampleEvery {
			return false
		}
		g.sampledAt = now
	}
	frame := pairing.Frame{Version: h.Version, Offers: h.Offers, Seq: h.Count, SentUS: h.SentUS, Size: size, Message: h.Message}
	return g.member.Hear(now, frame)
}
