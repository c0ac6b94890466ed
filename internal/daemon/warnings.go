package daemon

import (
	"fmt"
	"slices"

	"pfshaper/internal/rate"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A warning has a kind, so that the log can tell a new one from one whose figures have changed.
type warning struct{ kind, text string }

func plain(texts ...string) (all []warning) {
	for _, text := range texts {
		if text != "" {
			all = append(all, warning{text, text})
		}
	}
	return all
}

// warnings are all that is wrong now, the gravest first. v is nil unless a data path runs.
func (s *supervisor) warnings(v *view) []warning {
	plan := s.wanted.plan
	all := plain(s.state.warning(s.Iface))
	all = slices.Concat(all, s.lockdown.warnings(s.Iface), s.machine.warnings())
	if sh := s.shaper; v != nil {
		all = slices.Concat(all, s.overloadWarnings(v), sh.monitor.warnings(v.RateBPS), sh.tally(v).warnings(sh), plain(sh.retiming.problems...), plain(sh.binding.missing...))
		if v.fault != nil {
			all = append(all, plain(fmt.Sprint("the last rates that worked stay in force: ", v.fault))...)
		}
		if accepted := plan.PowerSave || plan.Batched; accepted && !sh.engine.Health().RealTime {
			all = append(all, plain("the clock has no real-time priority, so the host's load shows in its timing; "+
				"it needs CAP_SYS_NICE, a cgroup with a real-time budget, and a rate that leaves its CPU some rest")...)
		}
	}
	if budget := s.settings.file.Budget(); budget > 0 && plan.BudgetPerDay == 0 {
		all = append(all, plain(fmt.Sprintf("the rate of %s overrides the file's budget of %s, and the cover now costs up to %s",
			units.FormatRate(s.configuredBPS()), units.FormatCost(budget), units.FormatCost(plan.BytesPerDay*s.configuredBPS()/plan.RateBPS)))...)
	}
	return slices.Concat(all, s.usage.warnings(), s.memory.warnings(), s.services.warnings(), s.LogWriter.warnings(), plain(s.device.Warnings...), plain(plan.Warnings...))
}

// A tally counts the far ends that private flows go to.
type tally struct {
	served, online, silent int
	shaped, unpacking      int     // of those online
	unpaired, always       int     // likewise: that do not pair, and that pair but want cover always on
	awaited, withheld      int     // likewise: that are kept at standby until they pair, and whose packets wait
	why                    string  // one of them does not pair
	stretched              int     // that are sent too little for their deadlines
	stretch                float64 // the most by which those are multiplied
}

func (sh *shaper) tally(v *view) (t tally) {
	now, pairing := sh.sys.now(), sh.running.plan.Pairing
	count := func(n *int, when bool) {
		if when {
			*n++
		}
	}
	for i, p := range sh.peers.list {
		s := &v.status[i]
		count(&t.served, len(p.private) > 0)
		count(&t.silent, len(p.private) > 0 && s.Silent())
		if len(p.private) == 0 || !s.Online {
			continue
		}
		t.online++
		count(&t.shaped, s.Pair.Paired || p.Far.Shaped(now))
		count(&t.unpacking, s.Pair.Paired || p.Far.Unpacks(now))
		count(&t.always, s.Pair.Paired && pairing.Cover == policy.OnDemand && s.Level.PeerKnown && !s.Level.Agreed)
		count(&t.withheld, s.Withheld)
		if pairing.Enabled && !s.Pair.Paired {
			t.why = s.Pair.Why
			count(&t.awaited, s.Limits.Has(rate.Unpaired))
			count(&t.unpaired, !s.Limits.Has(rate.Unpaired))
		}
		if s.Stretch > 1 && !s.Standby {
			t.stretched, t.stretch = t.stretched+1, max(t.stretch, s.Stretch)
		}
	}
	if plan := sh.running.plan; len(sh.peers.list) == 0 {
		for i, share := range v.Shares {
			if share.MaxDelay > plan.Flows[i].MaxDelay {
				t.stretch = float64(share.MaxDelay) / float64(plan.Flows[i].MaxDelay)
			}
		}
	}
	return t
}

// describe says in a few words how many of the far ends that are online do something.
func (t tally) describe(n int, all, none string) string {
	switch {
	case t.served == 0:
		return ""
	case t.online == 0 && t.silent > 0:
		return "away"
	case n == 0:
		return none
	case n == t.online:
		return all
	}
	return fmt.Sprintf("%s for %d of %s", all, n, countPeers(t.online))
}

func (t tally) warnings(sh *shaper) (all []warning) {
	plan := sh.running.plan
	add := func(when bool, kind, format string, args ...any) {
		if when {
			all = append(all, warning{kind, fmt.Sprintf(format, args...)})
		}
	}
	whose := ""
	if t.stretched > 0 {
		whose = " for " + countPeers(t.stretched)
	}
	add(t.stretch > 1, "stretch", "the rate is too low for the deadlines%s, so they are stretched, up to %.3g times; raise the rate or max_delay, unless the path is the limit", whose, t.stretch)
	// Nobody is expected while paired ends are asleep, or on a gateway that shares between those who are online.
	expected := t.online
	if t.served > 0 && t.silent == 0 && !plan.ShareOnline {
		expected = max(expected, 1)
	}
	add(t.online < expected, "alone", "no peer has a session, so the tunnel sends fewer packets than there are slots: dummies are vanishing until one connects")
	add(t.shaped < expected, "inbound", "the inbound direction is not shaped (no cover arrives from %s): what comes back is visible, "+
		"and that is enough to identify pages; run pfshaperd at both ends", countPeers(expected-t.shaped))
	add(t.unpaired > 0, "unpaired", "not paired with %s, so the rates there are fixed and cover is always on: %s", countPeers(t.unpaired), t.why)
	add(t.awaited > 0, "unpaired", `not paired with %s, which is expected to pair, and is sent no more than standby until it does: %s. `+
		`For a far end that never will, set pair = "optional" here`, countPeers(t.awaited), t.why)
	add(t.withheld > 0 && t.withheld < t.online, "withheld", "the packets for %s wait, since the stream had gaps; they go on once it has held", countPeers(t.withheld))
	add(t.always > 0, "always", `cover is always on, and costs what that does, since the far end says cover = "always"; set cover = "as-asked" there`)
	tooLarge := ""
	if plan.FrameSize < sh.device.Facts.MTU {
		tooLarge = fmt.Sprintf("; until then packets larger than frame_size (%d bytes) cannot pass", plan.FrameSize)
	}
	add(plan.Pack && t.unpacking < expected, "packing", "packing is off, and each slot carries one packet, until the far end runs pfshaperd with pack = true%s", tooLarge)
	return all
}
