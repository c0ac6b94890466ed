// Package rate decides how fast each far end of one device is sent to.
//
// Each end has one list of limits, and is sent the least of them (limits.go). The packages below this one find the
// limits: pairing the peer's request and the path, demand the level, capacity what the hosts hold, and spend the data cap.
//
// None of them reads a clock or does I/O. Their inputs are the plan, the frames that arrive, who is there, and how the
// frames have fared, real and dummy alike. The only one that tells of private traffic is Observation.OfferedBytes, which
// is read only for a pair that runs on demand.
package rate

import (
	"slices"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/household"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

const (
	// How often a group must be stepped while it has a pair, and while it waits for one or for a peer to come.
	pairedPeriod  = 25 * time.Millisecond
	waitingPeriod = 100 * time.Millisecond
	// gridMargin allows for a late wake-up.
	gridMargin = 3 * time.Millisecond

	// nearly allows for the rounding of shares.
	nearly = 0.99
	// mostDivisions bounds the search for a rate whose slots the clock can space.
	mostDivisions = 4
)

// Input is what holds for all the ends.
type Input struct {
	LoweredBPS float64 // from 'pfshaper rate'; it takes the place of the plan's rate if it is lower. 0 for none
	HoldUntil  int64   // from 'pfshaper hold'
	Allowance  Allowance
	// Quiet and Timetable are as in demand.Input.
	Quiet     bool
	Timetable demand.Timetable
	// Demoted says that the clock lacks the real-time priority that the plan relies on.
	Demoted bool
}

// A Group is the far ends of one plan. It belongs to one goroutine at a time.
type Group struct {
	// Status has an entry for each of the plan's far ends, and Shares one for each of its flows. Callers only read
	// them. Step changes the first in place, and replaces the second.
	Status  []Status
	Shares  []policy.Share
	RateBPS float64 // that the shares are parts of
	// Resting says that all is at standby, and so little is sent that the CPUs may sleep.
	Resting bool
	overloads

	plan    *policy.Plan
	endOf   []int
	members []*Member
	claims  []claim

	input      Input
	rationBPS  float64 // what the data cap leaves each stream, if that is less than standby; otherwise 0
	endlessBPS float64 // of this host's flows that have no single far end
	inbound    inbound

	conditions policy.Conditions
	solvedFor  policy.Conditions
}

// A claim is what the plan gives one end.
type claim struct {
	weight, mostBPS float64 // of its flows together
	terms           policy.Terms

	ownDivision  household.Text   // this end's, which it is told
	heldDivision household.Digest // its own, if that is in force here
}

// New returns the group of a plan, with a member for each of its far ends.
func New(plan *policy.Plan, members []*Member) *Group {
	n := len(members)
	g := &Group{Status: make([]Status, n), plan: plan, members: members, claims: make([]claim, n)}
	g.conditions.Ends = make([]policy.EndCondition, n)
	_, g.endOf = plan.FarEnds()
	own := household.Encode(plan.Division)
	for i, end := range plan.Ends {
		g.claims[i] = claim{terms: plan.Terms[end.Key], ownDivision: own, heldDivision: household.Encode(plan.Divided[end.Key]).Digest}
	}
	for _, f := range plan.Undivided().Flows { // the weights of an end's parts count only between those
		if f.End != policy.NoEnd && f.G > 0 {
			c := &g.claims[f.End]
			c.weight += f.Weight
			c.mostBPS = min(c.mostBPS+min(f.Cap, f.Psi)*plan.RateBPS, pairing.Least(plan.RateBPS, c.terms.RateBPS))
		}
	}
	return g
}

// Continue lets a new group start from where an older one was, and from what that was sending to the members that they share.
func (g *Group) Continue(old *Group) {
	g.overloads = old.overloads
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

func (g *Group) configuredBPS() float64 { return pairing.Least(g.input.LoweredBPS, g.plan.RateBPS) }

// Step moves every end on, and reports whether the shares or the ends' kinds of frames have changed.
// After an error the shares are as before, and the next step tries again.
func (g *Group) Step(now int64, in Input, observe func(end int) Observation) (changed bool, err error) {
	g.input = in
	g.expire(now)
	g.rationBPS = g.ration()
	g.inbound.divide(g.wantedIn().BPS, g.claims, g.Status)
	for i, m := range g.members {
		s, o := &g.Status[i], observe(i)
		version, standby, withheld := s.Pair.Version, s.Standby, s.Withheld
		s.quota = quotaOf(g.claims[i].terms, o.Quota)
		m.step(now, g.plan, &g.claims[i], in, o, g.disclose(i), s)
		g.ownLimits(i, o)
		g.conditions.Ends[i] = g.condition(s)
		changed = changed || version != s.Pair.Version || standby != s.Standby || withheld != s.Withheld
	}
	g.conditions.RateBPS = pairing.Least(g.configuredBPS(), g.clock.BPS)

	solved := g.Shares != nil && g.conditions.RateBPS == g.solvedFor.RateBPS && slices.Equal(g.conditions.Ends, g.solvedFor.Ends)
	if !solved {
		if err := g.divide(); err != nil {
			return false, err
		}
		g.sumUp()
	}
	for i := range g.Status {
		g.sharedLimits(i)
	}
	g.noteLoads()
	return changed || !solved, nil
}

// divide works out the shares. Small frames can make more slots of a rate than the clock can space, and it is then lowered.
func (g *Group) divide() error {
	c := g.conditions
	for try := 1; ; try++ {
		shares, err := g.plan.Shares(c)
		if err != nil {
			return err
		}
		slots, bps := g.slotsPerSecond(shares, c.RateBPS)
		if g.plan.MostSlots == 0 || slots <= g.plan.MostSlots || try == mostDivisions {
			g.Shares, g.RateBPS = shares, c.RateBPS
			break
		}
		c.RateBPS = bps * nearly * g.plan.MostSlots / slots
	}
	g.solvedFor.RateBPS = g.conditions.RateBPS
	g.solvedFor.Ends = append(g.solvedFor.Ends[:0], g.conditions.Ends...)
	return nil
}

// sumUp works out what each end is sent, and what it could be.
func (g *Group) sumUp() {
	for i := range g.Status {
		g.Status[i].SendingBPS, g.Status[i].Stretch = 0, 1
	}
	spare := g.RateBPS
	g.endlessBPS = 0
	for i, share := range g.Shares {
		bps := share.Share * g.RateBPS
		spare -= bps
		switch end := g.endOf[i]; {
		case end != policy.NoEnd:
			s := &g.Status[end]
			s.SendingBPS += bps
			if share.G > 0 && share.MaxDelay > 0 {
				s.Stretch = max(s.Stretch, float64(share.MaxDelay)/float64(g.plan.Flows[i].MaxDelay))
			}
		case !g.plan.Flows[i].Elsewhere:
			g.endlessBPS += bps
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
		s, capBPS := &g.Status[i], g.conditions.Ends[i].CapBPS
		s.ShareBPS = s.SendingBPS
		if heldBack := s.SendingBPS == 0 || capBPS > 0 && s.SendingBPS >= nearly*capBPS; heldBack && c.weight > 0 {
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
