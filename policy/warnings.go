package policy

import (
	"slices"
	"time"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy/internal/config"
)

// What the clock adds to a packet's delay.
const (
	longestTick  time.Duration = wire.LongestTick
	shortestTick time.Duration = wire.ShortestTick
	retimeSpread time.Duration = wire.EarlyLead * wire.LongestTick // on top of the lag
)

func (p *planner) addWarnings(drafts []draft) {
	private := namesOf(drafts, func(d *draft) bool { return d.Mode == Private })
	if len(private) == 0 && len(drafts) > 0 {
		p.warn("no flow is private, so nothing is hidden")
	}
	p.warnOfDeadlines(drafts)
	p.warnOfBudget(drafts)
	p.warnOfSettings()
	p.warnOfUnusedKeys()
}

// warnOfDeadlines warns where even a lone packet may wait too long: half the time between
// its flow's slots, then the tick and the re-timer. The maths counts in whole slots and knows none of these.
func (p *planner) warnOfDeadlines(drafts []draft) {
	tick := longestTick
	for _, d := range drafts {
		if d.privateHere() {
			tick = max(shortestTick, min(tick, d.MaxDelay/wire.TicksPerDeadline))
		}
	}
	own, cause := tick, "the clock's tick"
	if lag := p.plan.RetimeLag; lag > 0 {
		own, cause = own+lag+retimeSpread, "the clock's tick and the re-timer"
	}
	var worst time.Duration
	names := namesOf(drafts, func(d *draft) bool {
		if d.Mode != Private {
			return false
		}
		share := d.Share
		if p.plan.ShareOnline { // status says when those who are online are too many
			share = d.Cap
		}
		// Below one ordinary tick, a single late wake-up outweighs many packets that were on time.
		needed := max(longestTick, own+time.Duration(min(p.plan.SlotNS/share/2, 1e18)))
		if d.MaxDelay < needed {
			worst = max(worst, needed)
		}
		return d.MaxDelay < needed
	})
	if len(names) > 0 {
		p.warn("the deadline of %s may be missed: a packet waits for its flow's next slot, and up to %s more for %s; "+
			"raise max_delay to %s, or give the flow a higher rate",
			units.Some(names), units.FormatTime(own), cause, formatLeastTime(float64(worst)))
	}
}

func (p *planner) warnOfBudget(drafts []draft) {
	if p.Budget == 0 {
		return
	}
	if names := namesOf(drafts, func(d *draft) bool { return d.Mode == Bypass && !d.StaysHere }); len(names) > 0 {
		p.warn("the budget does not count what bypass flows send: %s", units.Some(names))
	}
}

func (p *planner) warnOfSettings() {
	if p.PowerSave {
		p.warn("power_save lets the CPU sleep between slots: it then wakes sooner when the host is busy, " +
			"which an observer can measure, and a virtual machine may miss many slots; 'pfshaper selftest' measures the leak")
	}
	if len(p.Parts) > 1 && p.Pairing.Cover == OnDemand {
		p.warn("under cover on demand any part's traffic starts a hold for all, so each can tell when another is active; " +
			"use cover that is always on, or by the hours")
	}
	if p.facts.retimable() && !p.Retime {
		p.warn("retime = false: the time that encryption takes follows the host's load, and shows in the timing of the tunnel's packets")
	}
}

// warnOfUnusedKeys names the settings that do nothing here. They are no error, since one file may serve several devices.
func (p *planner) warnOfUnusedKeys() {
	link := p.facts.Link
	unused := func(when bool, why string, keys ...string) {
		for _, key := range keys {
			if when && p.Has(key) {
				p.warn("%s (line %d) has no effect: %s", key, p.Lines[key], why)
			}
		}
	}
	other := !link.showsPeers()
	unused(other && !p.onHub(), "it is for WireGuard devices, and other tunnels with several far ends", "peers")
	unused(link != NoLink && link != Tunnel, "it is for tunnels that do not show their peers, such as OpenVPN's", "far_ends")
	unused(other && !p.facts.retimable() && p.Retime, "the re-timer runs only on WireGuard, OpenVPN and Tailscale", "retime", "retime_lag")
	unused(link != NoLink && !link.Layer3(), "dummies have IP addresses only in a layer-3 tunnel", "dummy_src", "dummy_dst")
	unused(link.Layer3() && p.Trunk, "a layer-3 device carries no VLAN tags", "vlan_trunk")
	unused(p.BilledTwice && !p.Has("data_cap"), "it is for a data_cap", "billed_twice")
	unused(p.Metrics == "" && p.MetricsActivity, `metrics is not set to an address such as "127.0.0.1:9477"`, "metrics_activity")

	var moot []string
	for _, r := range slices.Concat(p.Rules, []*config.Rule{&p.Peers}) {
		moot = append(moot, r.Unused...)
	}
	if len(moot) > 0 {
		p.warn("no effect, since an open flow has no deadline or dummies and a bypass flow has no share: %s", units.Some(moot))
	}
	usesDefault := func(r *config.Rule) bool { return r.Mode == Private && r.MaxDelay == 0 }
	if p.MaxDelayFlag && slices.ContainsFunc(p.Rules, (*config.Rule).TakesAll) && !slices.ContainsFunc(p.Rules, usesDefault) {
		p.warn("--max-delay has no effect: it replaces the default, and every private flow has a max_delay of its own")
	}
}
