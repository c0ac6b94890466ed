package policy

import (
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy/internal/config"
)

// limitSlots keeps the rate to what the clock can hide the host's load at, unless the file accepts batches.
// A plan for no particular host is warned of, and not refused.
func (p *planner) limitSlots(drafts []draft) error {
	slots := 0.0
	for _, d := range drafts {
		if !d.Elsewhere { // open flows' slots crowd the ticks too
			slots += d.Share * 1e9 / p.plan.SlotNS
		}
	}
	asRate := func(slots float64) string { return units.FormatRate(slots * 8 * float64(p.plan.FrameSize)) }
	if p.Batched {
		if slots > wire.SpacedRate {
			p.warn("batched = true: above %s the gaps between frames follow the CPU's load, "+
				"so an observer next to this host may learn when it is busy; "+
				"'pfshaper selftest' measures how much", asRate(wire.SpacedRate))
		}
		return nil
	}

	const most = wire.SpacedRate
	p.plan.MostSlots = most
	if slots <= most*(1+1e-9) {
		return nil
	}
	const problem = "at %s the gaps between frames would show when this host is busy; " +
		"they hide that up to %s. Set a rate no higher, or accept the leak with --batched or batched = true"
	if p.facts.Link == NoLink || p.facts.CPUs == 0 {
		p.warn("pfshaperd will refuse this rate: "+problem, asRate(slots), asRate(most))
		return nil
	}
	at := p.At("rate")
	if p.RateFlag {
		at = config.Place{}
	}
	return at.Errorf(problem, asRate(slots), asRate(most))
}

// retimable reports whether the re-timer knows the device's ciphertext.
func (f Facts) retimable() bool {
	return f.Link == WireGuard || f.Link == Tunnel && f.VPN.Protocol != ""
}

// leadOpenFlows gives the open flows a tunnel's only far end, so that the re-timer expects their ciphertext.
func (p *planner) leadOpenFlows() {
	if !p.retimes() || p.onHub() || len(p.plan.Ends) != 1 {
		return
	}
	for i := range p.plan.Flows {
		if f := &p.plan.Flows[i]; f.Mode == Open && !f.Elsewhere {
			f.End = 0
		}
	}
}
