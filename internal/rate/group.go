// Package rate decides the rates of all the far ends of one device. It steps each end's pairing and level, divides
// the rate between those that are there, and divides rate_in between those that are paired.
//
// It reads no clock and does no I/O. Its inputs are the plan, the frames that arrive, and who is there; the only one
// that tells of private traffic is Observation.OfferedBytes, which is read only for a pair that runs on demand.
package rate

import (
	"slices"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

const (
	// awayInterval is the time between the frames to a paired end that is silent.
	awayInterval = time.Second

	// How often a group must be stepped while it has a pair, and while it waits for one or for a peer to come.
	pairedPeriod  = 25 * time.Millisecond
	waitingPeriod = 100 * time.Millisecond
	// gridMargin allows for a late wake-up.
	gridMargin = 3 * time.Millisecond
)

// Input is what holds for all the ends.
type Input struct {
	LimitBPS  float64 // takes the place of the plan's rate if it is lower; 0 for none
	Halted    bool    // no end gets a share
	HoldUntil int64   // from 'pfshaper hold'
	Spent     bool    // the data cap allows no further hold
}

// A Group is the far ends of one plan. It belongs to one goroutine at a time.
type Group struct {
	// Status has an entry for each of the plan's far ends, and Shares one for each of its flows. Callers only read
	// them. Step changes the first in place, and replaces the second.
	Status  []Status
	Shares  []policy.Share
	RateBPS float64 // that the shares are parts of

	plan    *policy.Plan
	endOf   []int
	members []*Member
	claims  []claim

	conditions, solvedFor []policy.EndCondition
	halted                bool
	inbound               inbound
}

// A claim is what the plan gives one end's flows together.
type claim struct{ weight, mostBPS float64 }

// New returns the group of a plan, with a member for each of its far ends.
func New(plan *policy.Plan, members []*Member) *Group {
	n := len(members)
	g := &Group{Status: make([]Status, n), plan: plan, members: members, claims: make([]claim, n), conditions: make([]policy.EndCondition, n)}
	_, g.endOf = plan.FarEnds()
	for i, f := range plan.Flows {
		if end := g.endOf[i]; end != policy.NoEnd && f.G > 0 {
			g.claims[end].weight += f.Weight
			g.claims[end].mostBPS += min(f.Cap, f.Psi) * plan.RateBPS
		}
	}
	return g
}

// Continue lets a new group start from what an older one was sending to the members that they share.
func (g *Group) Continue(old *Group) {
	index := make(map[*Member]int, len(old.members))
	for i, m := range old.members {
		index[m] = i
	}
	for i, m := range g.members {
		if was, ok := index[m]; ok {
			g.Status[i] = old.Status[was]
		}
	}
}

// Step moves every end on, and reports whether the shares or the ends' kinds of frames have changed.
// After an error the shares are as before, and the next step tries again.
func (g *Group) Step(now int64, in Input, observe func(end int) Observation) (changed bool, err error) {
	g.inbound.divide(g.plan.Pairing.RateInBPS, g.claims, g.Status)
	for i, m := range g.members {
		s := &g.Status[i]
		version, standby := s.Pair.Version, s.Standby
		g.conditions[i] = m.step(now, g.plan, in, observe(i), s)
		changed = changed || version != s.Pair.Version || standby != s.Standby
	}
	rate := pairing.Least(in.LimitBPS, g.plan.RateBPS)
	if g.Shares != nil && rate == g.RateBPS && in.Halted == g.halted && slices.Equal(g.conditions, g.solvedFor) {
		return changed, nil
	}
	shares, err := g.plan.Shares(policy.Conditions{RateBPS: rate, Ends: g.conditions})
	if err != nil {
		return false, err
	}
	for i := range shares {
		if in.Halted {
			shares[i] = policy.Share{Tau: 1, Psi: 1, MaxDelay: g.plan.Flows[i].MaxDelay}
		}
	}
	g.Shares, g.RateBPS, g.halted, g.solvedFor = shares, rate, in.Halted, append(g.solvedFor[:0], g.conditions...)
	g.sumUp()
	return true, nil
}

// sumUp works out what each end is sent, and what it could be.
func (g *Group) sumUp() {
	for i := range g.Status {
		g.Status[i].SendingBPS, g.Status[i].Stretch = 0, 1
	}
	spare := g.RateBPS
	for i, share := range g.Shares {
		bps := share.Share * g.RateBPS
		spare -= bps
		if end := g.endOf[i]; end != policy.NoEnd {
			s := &g.Status[end]
			if s.SendingBPS += bps; share.G > 0 && share.MaxDelay > 0 {
				s.Stretch = max(s.Stretch, float64(share.MaxDelay)/float64(g.plan.Flows[i].MaxDelay))
			}
		}
	}
	// An end that is held back could have what nobody uses, or as much for its weight as the best served has.
	var perWeight, weights float64
	for i, c := range g.claims {
		if s := &g.Status[i]; c.weight > 0 && s.SendingBPS > 0 && !s.Standby {
			perWeight, weights = max(perWeight, s.SendingBPS/c.weight), weights+c.weight
		}
	}
	for i, c := range g.claims {
		s, capBPS := &g.Status[i], g.conditions[i].CapBPS
		s.ShareBPS = s.SendingBPS
		if heldBack := s.SendingBPS == 0 || capBPS > 0 && s.SendingBPS >= 0.99*capBPS; heldBack && c.weight > 0 {
			fair := perWeight * c.weight
			if s.Standby || s.SendingBPS == 0 { // it would be one more to share with
				fair *= weights / (weights + c.weight)
			}
			s.ShareBPS = min(max(s.SendingBPS+spare, fair), c.mostBPS, g.RateBPS)
		}
	}
}

// Next returns when Step must run again: at latest, or from soonest on once a member has heard news. The two differ
// only while no pair runs, or the only one is at standby. Both are 0 if only a change of the input or of the plan calls for a step.
func (g *Group) Next(now int64) (soonest, latest int64) {
	if !g.plan.Pairing.Enabled && !g.plan.ShareOnline {
		return 0, 0
	}
	soonest, latest = now+int64(pairedPeriod), now+int64(waitingPeriod)
	for i := range g.Status {
		s := &g.Status[i]
		switch {
		case s.Pair.Version < 2 || s.Silent():
		case s.Standby && len(g.Status) == 1:
			// Steps save power by being few, and lose no time by coming just before a hold could begin.
			if latest = s.Level.GridPoint - int64(gridMargin); latest <= now {
				latest += int64(demand.Grid)
			}
		default:
			latest = min(latest, soonest)
		}
		if s.Level.Next > now {
			latest = min(latest, s.Level.Next)
		}
	}
	return min(soonest, latest), latest
}

// AdmitBPS returns the rate from which the gate's flood limit for a flow is worked out. For an end on standby that is
// the rate of a hold, or the packets that call for one would be dropped before they are queued.
func (g *Group) AdmitBPS(flow int) float64 {
	bps := g.Shares[flow].Share * g.RateBPS
	if end := g.endOf[flow]; end != policy.NoEnd && bps > 0 && g.Status[end].Standby {
		bps *= max(1, g.Status[end].ShareBPS/g.Status[end].SendingBPS)
	}
	return bps
}
