package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/units"
	"pfshaper/policy/internal/config"
	"pfshaper/solver"
)

// channel returns a part of the time of the plan's link.
func (p *Plan) channel(airtime float64) channel {
	return channel{p.RateBPS, p.FrameSize, min(airtime, 1)}
}

func (d *draft) demand() demand { return demandOf(&d.Flow, d.maxRateBPS, d.rule.LinkRateBPS) }

// sharing returns the flows that have a share, and what they ask for.
func sharing(drafts []draft) (flows []*draft, demands []demand) {
	flows, demands = make([]*draft, 0, len(drafts)), make([]demand, 0, len(drafts))
	for i := range drafts {
		if d := &drafts[i]; d.Mode == Private || d.Mode == Open {
			flows = append(flows, d)
			demands = append(demands, d.demand())
		}
	}
	return flows, demands
}

// fits reports whether the flows can keep their deadlines in a part of the airtime.
func (p *planner) fits(drafts []draft, airtime float64) bool {
	_, demands := sharing(drafts)
	return p.plan.channel(airtime).fits(demands, 1)
}

// checkRules refuses what is wrong with one rule alone, whichever peers there are today.
func (p *planner) checkRules() error {
	rules := p.Rules
	planOfPeers := p.facts.Link == NoLink && p.Has("peers")
	if p.facts.Link == WireGuard || p.onHub() || planOfPeers {
		rules = append(slices.Clip(rules), &p.Peers)
	}
	for _, r := range rules {
		if err := p.checkRule(r); err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) checkRule(r *config.Rule) error {
	rate := p.plan.RateBPS
	if len(r.Keys) > 0 && p.runs(r.Host) && !p.facts.Link.showsPeers() {
		return r.Place.Errorf("peer selects a WireGuard peer, and %s is not a WireGuard device; select by dst instead", p.facts.Iface)
	}
	// A rate that was lowered for a while, or that follows from a budget, only makes link_rate moot.
	if r.LinkRateBPS > rate && !p.RateFlag && p.Budget == 0 {
		return r.Place.Errorf("link_rate %s is above the rate, %s; it is for a station slower than that, "+
			"so lower it, remove it or raise the rate", units.FormatRate(r.LinkRateBPS), units.FormatRate(rate))
	}
	d := p.draft(r, r.Name, "", r.Host)
	f := p.plan.channel(1).inSlots(d.demand(), 1)
	key, top := "max_rate", f.Cap
	if f.Psi < f.Cap {
		key, top = "link_rate", f.Psi
	}
	if top == 1 || floor(f) < top {
		return nil
	}
	deadline := (f.Burst/top - 1) / 2 * p.plan.SlotNS
	return r.Place.Errorf("infeasible: at a %s of %s, frames of %d bytes leave too seldom for a max_delay of %s; "+
		"raise %[1]s to at least %[5]s, or max_delay to at least %[6]s",
		key, units.FormatRate(top*rate), p.plan.FrameSize, units.FormatTime(d.MaxDelay),
		units.FormatRate(units.RoundUp(floor(f)*rate)), formatLeastTime(deadline))
}

func formatLeastTime(ns float64) string {
	return units.FormatTime(time.Duration(min(units.RoundUp(ns), 1e18)))
}

// allocate divides a part of the airtime between the flows that have a share.
// Each keeps its own deadline in the plan, even where the shares are those of a stretched one.
func (p *planner) allocate(drafts []draft, airtime float64) error {
	flows, demands := sharing(drafts)
	if len(flows) == 0 {
		return nil
	}
	c := p.plan.channel(airtime)
	if !p.mayStretch && airtime > 0 && !c.fits(demands, 1) {
		return p.infeasible(drafts, airtime)
	}
	shares, err := c.divide(demands, rigidLimit)
	if errors.Is(err, solver.ErrInfeasible) {
		return p.infeasible(drafts, airtime)
	}
	if err != nil {
		return p.At("").Errorf("no schedule fits these shares (%v); "+
			"bring the weights and the max_rate values closer together, or change the rate", err)
	}
	for i, d := range flows {
		s := shares[i]
		d.Share, d.P, d.D = s.Share, s.P, s.D
		d.G, d.Tau = s.G, s.Tau
		d.Psi, d.Cap = s.Psi, c.fraction(d.maxRateBPS)
	}
	return nil
}

// remedies says which rate, or which deadlines, would let the flows fit.
func (p *planner) remedies(drafts []draft, airtime float64) string {
	// With only a part of the airtime, that part itself moves with the settings.
	if airtime < 1 {
		return "raise the rate, the deadlines, or the weight of this host's flows"
	}
	rate := p.plan.RateBPS
	_, demands := sharing(drafts)
	var ways []string
	if k := least(func(k float64) bool { return channel{k * rate, p.plan.FrameSize, 1}.fits(demands, 1) }); k > 0 {
		needed := units.RoundUp(k * rate)
		way := "the rate to at least " + units.FormatRate(needed)
		if p.Budget > 0 {
			way += fmt.Sprintf(" (a budget of %s/month)", units.FormatBytes(units.RoundUp(p.budgetFor(needed)*units.DaysPerMonth)))
		}
		ways = append(ways, way)
	}
	if k := least(func(k float64) bool { return p.plan.channel(1).fits(demands, k) }); k > 0 {
		var deadlines []string
		seen := map[*config.Rule]bool{}
		for _, d := range drafts {
			if d.Mode == Private && !seen[d.rule] {
				seen[d.rule] = true
				deadlines = append(deadlines, formatLeastTime(k*float64(d.MaxDelay))+" for "+d.rule.Place.What)
			}
		}
		ways = append(ways, fmt.Sprintf("every max_delay %g times (to %s)", units.RoundUp(k), units.Some(deadlines)))
	}
	if len(ways) == 0 {
		return "use fewer private flows"
	}
	return "raise " + strings.Join(ways, ", or ")
}

func (p *planner) infeasible(drafts []draft, airtime float64) error {
	at := p.At("rate")
	switch {
	case p.RateFlag:
		at = p.At("")
	case p.Budget > 0:
		at = p.At("budget")
	}
	return at.Errorf("infeasible: at %s the private flows cannot all keep their deadlines; %s. "+
		"At those least values the flows carry almost nothing, so leave room",
		units.FormatRate(p.plan.RateBPS), p.remedies(drafts, airtime))
}
