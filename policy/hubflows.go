package policy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// On a hub a private flow serves one far end, so a rule that reaches several becomes a flow for each,
// with its dst cut down to that end's addresses. What it selects beyond those is blocked.

// hubFlows makes this host's flows on a hub, and shares a part of the airtime between them.
func (h *hubPlanner) hubFlows(airtime float64) ([]draft, error) {
	s := hubSplitter{hubPlanner: h, complete: make([]bool, len(h.ends))}
	s.untaken, s.plan.endByDummy = s.partsOf(everywhere), map[netip.Addr]FarEnd{}
	var covered netipx.IPSetBuilder
	for i, addresses := range s.untaken {
		end := h.ends[i]
		covered.AddSet(addresses)
		s.plan.endByDummy[end.dummyDst] = FarEnd{Key: end.addr.String(), Name: end.addr.String(), Sources: addresses.Prefixes()}
	}
	s.covered = built(&covered)
	if err := s.split(); err != nil {
		return nil, err
	}
	s.warnOfUncovered()
	s.plan.awaitsPairing = h.pairing.Enabled && h.Kind != HiddenWireGuard && h.Kind != Unaddressed
	// As on WireGuard, deadlines stretch for the number of far ends, and not for a file that could never work.
	if first := slices.IndexFunc(s.drafts, func(d draft) bool { return d.Mode == Private }); first >= 0 && h.plan.elastic() {
		dst := s.drafts[first].DummyDst
		alone := slices.DeleteFunc(slices.Clone(s.drafts), func(d draft) bool { return d.Mode == Private && d.DummyDst != dst })
		h.mayStretch = h.fits(alone, airtime, h.plan.RateBPS, 1)
	}
	err := h.allocate(s.drafts, airtime)
	if err != nil && s.byRoute {
		err = fmt.Errorf("%w. Each Tailscale route has a flow of its own; %s gives a node's routes one together", err, LeakMovingRoutes.Setting())
	}
	return s.drafts, err
}

// A hubSplitter turns rules into flows, far end by far end.
type hubSplitter struct {
	*hubPlanner
	drafts   []draft
	untaken  map[int]*netipx.IPSet // by served end: its addresses for which no flow takes every packet yet
	complete []bool                // by end: there are none left
	covered  *netipx.IPSet         // the addresses of all served ends
	blocks   bool                  // there is a blocked flow
	byRoute  bool                  // some flow has been divided between Tailscale's routes
}

// partsOf returns, for each served end that is not complete, the addresses among dsts that lead to it.
func (s *hubSplitter) partsOf(dsts []netip.Prefix) map[int]*netipx.IPSet {
	reached := map[int]*netipx.IPSetBuilder{}
	for _, dst := range dsts {
		for _, r := range s.leadsTo.within(dst) {
			if !s.ends[r.peer].served || s.complete[r.peer] {
				continue
			}
			if reached[r.peer] == nil {
				reached[r.peer] = new(netipx.IPSetBuilder)
			}
			r = r.clip(dst)
			reached[r.peer].AddRange(netipx.IPRangeFrom(r.first, r.last))
		}
	}
	parts := make(map[int]*netipx.IPSet, len(reached))
	for i, b := range reached {
		parts[i] = built(b)
	}
	return parts
}

func (s *hubSplitter) split() error {
	rules := slices.DeleteFunc(slices.Clone(s.rules), func(r *rule) bool { return !s.runs(r.host) })
	lastInClear := -1
	for i, r := range rules {
		if r.mode != Private {
			lastInClear = i
		}
	}
	var idle []string
	for i, r := range rules {
		flows, whole := s.addRule(r)
		if flows == 0 {
			idle = append(idle, quote(r.name))
		}
		// What a private rule cannot cover must not fall to a flow that hides nothing.
		if !whole && i < lastInClear {
			s.addBlocked(s.draft(r, r.name+"-uncovered", r.key(), s.self))
		}
		if len(s.drafts) > MaxFlows {
			return tooManyFlows(s.at(""), len(s.drafts))
		}
		if r.takesAll() {
			break
		}
	}
	if lastInClear < 0 || !rules[lastInClear].takesAll() {
		s.addRest()
	}
	s.splitByRoute()
	if len(s.drafts) > MaxFlows {
		return tooManyFlows(s.at(""), len(s.drafts))
	}
	if len(idle) > 0 && len(s.untaken) > 0 {
		s.warn("left out of the plan, since no far end that is known gets their packets: %s; add the far end's own address to dst, or set dummy_dst to it", some(idle))
	}
	return nil
}

// addRule makes a rule's flows. It returns their number, and whether they take all that the rule selects.
func (s *hubSplitter) addRule(r *rule) (flows int, whole bool) {
	dsts := r.match.Dst
	if len(dsts) == 0 {
		dsts = everywhere
	}
	if r.mode != Private {
		s.drafts = append(s.drafts, s.draft(r, r.name, r.key(), s.self))
	}
	var parts map[int]*netipx.IPSet
	if r.mode == Private || !r.narrows() {
		parts = s.partsOf(dsts)
	}
	var ends []int
	for _, i := range slices.Sorted(maps.Keys(parts)) {
		if !parts[i].Overlaps(s.untaken[i]) {
			continue
		}
		ends = append(ends, i)
		if !r.narrows() {
			var left netipx.IPSetBuilder
			left.AddSet(s.untaken[i])
			left.RemoveSet(parts[i])
			s.untaken[i] = built(&left)
			s.complete[i] = len(s.untaken[i].Ranges()) == 0
		}
	}
	if r.mode != Private {
		return 1, true
	}
	for _, i := range ends {
		name := r.name
		if len(ends) > 1 {
			name += "-" + s.ends[i].addr.String()
		}
		s.add(s.draft(r, name, r.key(), s.self), s.ends[i], parts[i])
	}
	return len(ends), !slices.ContainsFunc(dsts, func(dst netip.Prefix) bool { return !s.covered.ContainsPrefix(dst) })
}

// addRest gives each far end a flow for its remaining traffic, and blocks all else.
func (s *hubSplitter) addRest() {
	plain := newRule(place{file: s.file, what: "the default flow"})
	for _, i := range slices.Sorted(maps.Keys(s.untaken)) {
		switch end, left := s.ends[i], s.untaken[i]; {
		case s.complete[i] || s.widen(end, left):
		case end.main:
			s.add(s.draft(plain, "default", "peer", s.self), end, left)
		default:
			s.add(s.draft(&s.peers, "peer-"+end.addr.String(), "peer", s.self), end, left)
		}
	}
	s.addBlocked(s.draft(plain, "uncovered", "rest", s.self))
}

// widen gives an end's remaining addresses to a flow that takes all traffic for its other ones, and reports whether
// there is one. A Tailscale node that is named by one address then gets one stream. No later flow may lose a packet by it.
func (s *hubSplitter) widen(end *hubEnd, left *netipx.IPSet) bool {
	for i := len(s.drafts) - 1; i >= 0 && !end.main; i-- {
		switch d := &s.drafts[i]; {
		case d.Mode == Private && d.DummyDst == end.dummyDst && !d.rule.narrows():
			d.Match.Dst = setOf(append(left.Prefixes(), d.Match.Dst...)...).Prefixes()
			return true
		case len(d.Match.Dst) == 0 || slices.ContainsFunc(d.Match.Dst, left.OverlapsPrefix):
			return false
		}
	}
	return false
}

func (s *hubSplitter) add(d draft, end *hubEnd, addresses *netipx.IPSet) {
	d.Key += " " + end.addr.String()
	d.Match.Dst = addresses.Prefixes()
	if d.Mode == Private {
		d.DummyDst = end.dummyDst
	}
	s.drafts = append(s.drafts, d)
}

// addBlocked adds a flow that drops what d selects.
func (s *hubSplitter) addBlocked(d draft) {
	if s.Kind == Tailscale && !s.blocks {
		s.drafts = append(s.drafts, s.magicDNSFlow())
	}
	d.block()
	s.drafts, s.blocks = append(s.drafts, d), true
}

// warnOfUncovered says which far ends have cover, why no others do, and how to change that.
func (s *hubSplitter) warnOfUncovered() {
	if !s.blocks {
		return
	}
	var names []string
	for _, i := range slices.Sorted(maps.Keys(s.untaken)) {
		switch end := s.ends[i]; {
		case end.guessed && s.Kind == VPNServer:
			names = append(names, end.addr.String()+" (the first client's address)")
		case end.addr == dummy4 || end.addr == dummy6:
			names = append(names, "the default route")
		default:
			names = append(names, end.addr.String())
		}
	}
	blocked := "all private traffic is blocked"
	if len(names) > 0 {
		blocked = fmt.Sprintf("only %s can be reached; private traffic to any other is blocked", some(names))
	}
	mend := "give each far end a flow whose dst lists its tunnel addresses and the networks behind it, or set pair = true here and there"
	const ifOne = `. If the tunnel has only one far end, set far_ends = "one"`
	var why string
	switch s.Kind {
	case VPNServer:
		why, mend = "has a VPN server's addresses, and each client needs cover of its own", mend+ifOne
	case UnknownVPN:
		why, mend = "is run by a program that may have several far ends, and each needs cover of its own", mend+ifOne
	case declaredHub:
		why = "has several far ends, and each needs cover of its own"
	case Tailscale:
		why = "is Tailscale's, and each node needs cover of its own"
	case HiddenWireGuard:
		why = "looks like a WireGuard device whose control socket is out of reach, so its peers are unknown"
		mend = "let pfshaperd see /var/run/wireguard (in a container, mount it), or give each peer a flow whose dst lists its allowed IPs" + ifOne
	case Unaddressed:
		why, mend = "has no address that tells where it leads", "give it an address, or set dummy_dst to the far end's"+ifOne
	}
	s.warn("%s %s: %s. To change that, %s", s.facts.Iface, why, blocked, mend)
}
