package policy

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"pfshaper/internal/units"
	"pfshaper/solver"
)

// inSlots turns a flow's settings into the solver's units at a rate. Its deadline is multiplied by stretch.
func (p *planner) inSlots(d *draft, rateBPS, stretch float64) solver.Flow {
	fraction := func(bps float64) float64 {
		if bps == 0 {
			return 1
		}
		return min(1, bps/rateBPS)
	}
	return solver.Flow{
		Private: d.Mode == Private, Sigma: stretch * float64(d.MaxDelay) / p.slotNS(rateBPS),
		Weight: d.Weight, Burst: float64(d.Burst), Psi: fraction(d.rule.linkRateBPS), Cap: fraction(d.rule.maxRateBPS),
	}
}

// floor returns the share that a flow must exceed to carry anything within its deadline.
func floor(f solver.Flow) float64 {
	if !f.Private {
		return 0
	}
	return f.Burst / (2*f.Sigma + 1)
}

// fits reports whether the flows can keep their deadlines in a part of the airtime.
func (p *planner) fits(drafts []draft, airtime, rateBPS, stretch float64) bool {
	for i := range drafts {
		f := p.inSlots(&drafts[i], rateBPS, stretch)
		if floor(f) >= f.Cap {
			return false
		}
		airtime -= floor(f) / f.Psi
	}
	// The margin leaves room for rounding each share to a ratio.
	return airtime > 1e-6
}

// checkRules refuses what is wrong with one rule alone, whichever peers there are today.
func (p *planner) checkRules() error {
	rate := p.plan.RateBPS
	rules := p.rules
	if p.facts.Link == WireGuard || p.hub != nil || p.facts.Link == NoLink && p.has("peers") {
		rules = append(rules[:len(rules):len(rules)], &p.peers)
	}
	for _, r := range rules {
		if len(r.keys) > 0 && p.runs(r.host) && p.facts.Link != WireGuard && p.facts.Link != NoLink {
			return r.place.errorf("peer selects a WireGuard peer, and %s is not a WireGuard device; select by dst instead", p.facts.Iface)
		}
		// A rate that was lowered for a while, or that follows from a budget, only makes link_rate moot.
		if r.linkRateBPS > rate && !p.rateFlag && p.budget == 0 {
			return r.place.errorf("link_rate %s is above the rate, %s; it is for a station slower than that, so lower it, remove it or raise the rate",
				units.FormatRate(r.linkRateBPS), units.FormatRate(rate))
		}
		d := p.draft(r, r.name, "", r.host)
		f := p.inSlots(&d, rate, 1)
		key, top := "max_rate", f.Cap
		if f.Psi < f.Cap {
			key, top = "link_rate", f.Psi
		}
		if top < 1 && floor(f) >= top {
			deadline := (f.Burst/top - 1) / 2 * p.plan.SlotNS
			return r.place.errorf("infeasible: at a %s of %s, frames of %d bytes leave too seldom for a max_delay of %s; raise %[1]s to at least %[5]s, or max_delay to at least %[6]s",
				key, units.FormatRate(top*rate), p.plan.FrameSize, units.FormatTime(d.MaxDelay),
				units.FormatRate(units.RoundUp(floor(f)*rate)), formatLeastTime(deadline))
		}
	}
	return nil
}

func formatLeastTime(ns float64) string {
	return units.FormatTime(time.Duration(min(units.RoundUp(ns), 1e18)))
}

// allocate divides a part of the airtime between the flows that have a share.
func (p *planner) allocate(drafts []draft, airtime float64) error {
	if !p.mayStretch && !p.fits(drafts, airtime, p.plan.RateBPS, 1) && airtime > 0 {
		return p.infeasible(drafts, airtime)
	}
	var sharing []*draft
	var problem []solver.Flow
	for i := range drafts {
		if d := &drafts[i]; d.Mode == Private || d.Mode == Open {
			f := p.inSlots(d, p.plan.RateBPS, 1)
			d.Psi, d.Cap = f.Psi, f.Cap
			f.Psi *= min(1, airtime)
			sharing, problem = append(sharing, d), append(problem, f)
		}
	}
	if len(problem) == 0 {
		return nil
	}
	if p.mayStretch {
		stretch := stretchFor(problem, 1, rigidLimit)
		for i := range problem {
			problem[i].Sigma *= stretch
		}
	}
	rates, err := solver.Allocate(problem)
	if errors.Is(err, solver.ErrInfeasible) {
		return p.infeasible(drafts, airtime)
	}
	var ratios []solver.Ratio
	if err == nil {
		ratios, err = solver.Ratios(problem, rates)
	}
	if err != nil {
		return p.at("").errorf("no schedule fits these shares (%v); bring the weights and the max_rate values closer together, or change the rate", err)
	}
	for i, d := range sharing {
		d.P, d.D, d.Share = rates[i].P, rates[i].D, rates[i].P+rates[i].D
		d.G, d.Tau = ratios[i].G, ratios[i].Tau
	}
	return nil
}

// least returns the least factor above 1 at which works holds, or 0. It climbs in small steps before it bisects,
// since with max_rate or link_rate a higher rate can stop working again.
func least(works func(factor float64) bool) float64 {
	const step, limit = 1.1, 1e10
	for lo := 1.0; lo < limit; lo *= step {
		if hi := lo * step; works(hi) {
			for range 30 {
				if mid := (lo + hi) / 2; works(mid) {
					hi = mid
				} else {
					lo = mid
				}
			}
			return hi
		}
	}
	return 0
}

// remedies says which rate, or which deadlines, would let the flows fit.
func (p *planner) remedies(drafts []draft, airtime float64) string {
	rate := p.plan.RateBPS
	var ways []string
	// With only a part of the airtime, that part itself moves with the settings.
	if airtime < 1 {
		return "raise the rate, the deadlines, or the weight of this host's flows"
	}
	if k := least(func(k float64) bool { return p.fits(drafts, 1, k*rate, 1) }); k > 0 {
		needed := units.RoundUp(k * rate)
		way := "the rate to at least " + units.FormatRate(needed)
		if p.budget > 0 {
			way += fmt.Sprintf(" (a budget of %s/month)", units.FormatBytes(units.RoundUp(p.budgetFor(needed)*units.DaysPerMonth)))
		}
		ways = append(ways, way)
	}
	if k := least(func(k float64) bool { return p.fits(drafts, 1, rate, k) }); k > 0 {
		var deadlines []string
		seen := map[*rule]bool{}
		for _, d := range drafts {
			if d.Mode == Private && !seen[d.rule] {
				seen[d.rule] = true
				deadlines = append(deadlines, formatLeastTime(k*float64(d.MaxDelay))+" for "+d.rule.place.what)
			}
		}
		ways = append(ways, fmt.Sprintf("every max_delay %g times (to %s)", units.RoundUp(k), some(deadlines)))
	}
	if len(ways) == 0 {
		return "use fewer private flows"
	}
	return "raise " + strings.Join(ways, ", or ")
}

func (p *planner) infeasible(drafts []draft, airtime float64) error {
	at := p.at("rate")
	switch {
	case p.rateFlag:
		at = p.at("")
	case p.budget > 0:
		at = p.at("budget")
	}
	return at.errorf("infeasible: at %s the private flows cannot all keep their deadlines; %s. At those least values the flows carry almost nothing, so leave room",
		units.FormatRate(p.plan.RateBPS), p.remedies(drafts, airtime))
}
