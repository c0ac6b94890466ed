package rate

// This file writes the list of limits. It is the one place to hold against the threat model: nothing else lowers a rate.

import (
	"cmp"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// awayInterval is the time between the frames to a paired end that is silent.
const awayInterval = time.Second

// awayBPS is the rate of those frames.
const awayBPS = 8 * pairing.MinFrame * float64(time.Second) / float64(awayInterval)

// ownLimits lists the limits that hold for one end whatever the others get, and updates its status to fit them.
func (g *Group) ownLimits(end int, o Observation) {
	m, s := g.members[end], &g.Status[end]
	s.Limits = Limits{}
	s.present, s.UnpairedBPS = o.Present, m.unpairedBPS
	s.Withheld = m.tunnel.OnTrial || g.Withheld()
	s.Stalled = m.tunnel.Stalled

	s.Online = o.Present
	gone := !o.Present
	if s.Pair.Paired {
		s.Online = !s.Silent()
		gone = s.Pair.Presence == pairing.Gone
	}
	if gone && g.plan.ShareOnline {
		s.Limits.add(Limit{Reason: Absence})
	}
	if s.Silent() {
		s.Limits.add(Limit{Reason: Absence, BPS: awayBPS})
	}

	waiting := g.expects(m) && !(s.Pair.Paired && s.Level.PeerKnown)
	if waiting {
		s.Limits.add(Limit{Reason: Unpaired, BPS: pairing.Least(s.Level.StandbyBPS, m.unpairedBPS)})
	}
	if s.Level.Level == demand.LevelStandby {
		s.Limits.add(g.standbyLimit(s))
	}
	s.Standby = s.Silent() || waiting || s.Level.Level == demand.LevelStandby
	if g.input.Allowance.Exhausted {
		s.Limits.add(Limit{Reason: DataCap, Until: g.input.Allowance.Until})
	}
	if s.Standby {
		s.Limits.addIfSet(Limit{DataCap, g.rationBPS, g.input.Allowance.Until})
	}
	if s.Standby && s.quota.Spent {
		s.Limits.add(Limit{DataCap, s.quota.StandbyBPS, s.quota.Until})
	}

	s.Limits.addIfSet(Limit{Reason: Share, BPS: g.claims[end].terms.RateBPS})
	s.Limits.addIfSet(Limit{Reason: requestReason(s), BPS: s.Pair.RequestBPS})
	s.Limits.addIfSet(Limit{Reason: Path, BPS: s.Pair.PathBPS})
	s.Limits.addIfSet(Limit{Tunnel, m.tunnel.BPS, m.tunnel.Until()})
}

// expects reports whether an end is sent no more than standby until it pairs.
func (g *Group) expects(m *Member) bool {
	switch g.plan.Pairing.Expect {
	case policy.ExpectAll:
		return true
	case policy.ExpectKnown:
		return g.plan.Pairing.Enabled && m.unpairedBPS > 0
	}
	return false
}

// standbyLimit names a data cap, if one keeps the pair at standby.
func (g *Group) standbyLimit(s *Status) Limit {
	switch {
	case g.input.Allowance.Spent:
		return Limit{DataCap, s.Level.StandbyBPS, g.input.Allowance.Until}
	case s.quota.Spent:
		return Limit{DataCap, s.Level.StandbyBPS, s.quota.Until}
	case s.Level.PeerSpent:
		return Limit{Reason: PeerDataCap, BPS: s.Level.StandbyBPS}
	}
	return Limit{Reason: Standby, BPS: s.Level.StandbyBPS}
}

// requestReason turns the peer's reason for what it asks into ours.
func requestReason(s *Status) Reason {
	switch Reason(s.Pair.PeerReasons.Ask) {
	case Receiver:
		return Receiver
	case DataCap:
		return PeerDataCap
	}
	return Request
}

// condition returns what an end's own limits mean for the division of the rate, and sets the size of its frames.
func (g *Group) condition(s *Status) (c policy.EndCondition) {
	least, limited := s.Limits.Least()
	c.CapBPS = least.BPS
	c.Offline = limited && least.BPS == 0
	switch {
	case s.Pair.Version < 2:
	case s.Silent():
		c.FrameSize = pairing.MinFrame
	case s.Standby:
		c.FrameSize = min(wire.StandbyFrame(c.CapBPS), s.Pair.FrameSize)
	default:
		c.FrameSize = s.Pair.FrameSize
	}
	s.FrameSize = cmp.Or(c.FrameSize, g.plan.FrameSize)
	return c
}

// sharedLimits adds the limits that come from dividing the rate, and finds the one that binds.
func (g *Group) sharedLimits(end int) {
	s, mostBPS := &g.Status[end], g.claims[end].mostBPS
	own, limited := s.Limits.Least()

	// The share is what the end would have of the whole configured rate.
	shared := Limit{Reason: Share, BPS: min(s.ShareBPS*g.configuredBPS()/g.RateBPS, mostBPS)}
	s.Limits.add(shared)
	if s.ShareBPS < nearly*shared.BPS {
		shared = Limit{Host, s.ShareBPS, g.clock.Until()}
		s.Limits.add(shared)
	}

	s.Limit = shared
	if limited && s.SendingBPS >= nearly*own.BPS && own.BPS < mostBPS {
		s.Limit = own
	}
}
