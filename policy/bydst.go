package policy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"go4.org/netipx"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// byDst keeps flows to their far ends on a hub, by cutting each one's dst down to its end's addresses.
// What a private rule selects beyond those is blocked.
type byDst struct {
	*splitter
	untaken     []*netipx.IPSet // by far end: its addresses for which no flow takes every packet yet
	covered     *netipx.IPSet   // the addresses of all the far ends
	lastInClear int             // the last rule of this host's that is not private, or -1

	idle   []string // the rules that have no flow
	blocks bool     // there is a blocked flow
	err    error
}

func newByDst(s *splitter) *byDst {
	b := &byDst{splitter: s, covered: s.ends.Table.Set(), lastInClear: -1}
	for _, end := range s.ends.Ends {
		b.untaken = append(b.untaken, end.Addresses.Set())
	}
	for i, r := range s.Rules {
		if r.Mode != Private && s.runs(r.Host) {
			b.lastInClear = i
		}
	}
	return b
}

func (s *byDst) take(i int) (parts []part) {
	r := s.Rules[i]
	if r.Mode != Private && r.Narrows() {
		return nil // it is not split, and completes nothing
	}
	reached := map[int]vpn.Table{}
	for _, dst := range r.Destinations() {
		for _, run := range s.ends.Table.Within(dst) {
			if !s.complete[run.End] {
				reached[run.End] = append(reached[run.End], run.Clip(dst))
			}
		}
	}
	for _, end := range slices.Sorted(maps.Keys(reached)) {
		addresses := reached[end].Set()
		if !addresses.Overlaps(s.untaken[end]) {
			continue
		}
		parts = append(parts, part{end, addresses})
		if !r.Narrows() {
			s.untaken[end] = vpn.Subtract(s.untaken[end], addresses)
			s.complete[end] = len(s.untaken[end].Ranges()) == 0
		}
	}
	return parts
}

func (s *byDst) after(i int, made bool) bool {
	r := s.Rules[i]
	if !made {
		s.idle = append(s.idle, config.Quote(r.Name))
	}
	// What a private rule cannot cover must not fall to a flow that hides nothing.
	uncovered := func(dst netip.Prefix) bool { return !s.covered.ContainsPrefix(dst) }
	if r.Mode == Private && i < s.lastInClear && slices.ContainsFunc(r.Destinations(), uncovered) {
		s.addBlocked(s.draft(r, r.Name+"-uncovered", keyOf(r), s.self))
	}
	return s.withinLimit() && !r.TakesAll()
}

// withinLimit reports whether the flows so far fit in a plan. If not, it sets s.err.
func (s *byDst) withinLimit() bool {
	if s.err == nil && len(s.drafts) > MaxFlows {
		s.err = config.TooManyFlows(s.At(""), len(s.drafts))
	}
	return s.err == nil
}

// rest gives an end's remaining addresses to a flow that takes all traffic for its other ones, if there is one.
// A Tailscale node that is named by one address then gets one stream. No later flow may lose a packet by it.
func (s *byDst) rest(end int) (part, bool) {
	left := s.untaken[end]
	for i := len(s.drafts) - 1; i >= 0 && !s.ends.Ends[end].Main; i-- {
		d := &s.drafts[i]
		if d.Mode == Private && d.end == end && !d.rule.Narrows() {
			d.Match.Dst = vpn.SetOf(append(left.Prefixes(), d.Match.Dst...)...).Prefixes()
			return part{}, false
		}
		if len(d.Match.Dst) == 0 || slices.ContainsFunc(d.Match.Dst, left.OverlapsPrefix) {
			break
		}
	}
	return part{end, left}, true
}

func (s *byDst) finish(airtime float64) ([]draft, error) {
	if s.lastInClear < 0 || !s.Rules[s.lastInClear].TakesAll() {
		s.addBlocked(s.draft(s.DefaultRule(), "uncovered", "rest", s.self))
	}
	undivided := len(s.drafts)
	if !s.plan.Accepts(config.LeakMovingRoutes) {
		s.drafts = s.divideByRoute(s.drafts)
	}
	if !s.withinLimit() {
		return nil, s.err
	}
	if len(s.idle) > 0 && len(s.ends.Ends) > 0 {
		s.warn("left out of the plan, since no far end that is known gets their packets: %s; "+
			"add the far end's own address to dst, or set dummy_dst to it", units.Some(s.idle))
	}
	if s.blocks {
		s.warn("%s", s.ends.Unlisted)
	}

	// As on WireGuard, deadlines stretch for the number of far ends, and not for a file that could never work.
	if first := slices.IndexFunc(s.drafts, draft.privateHere); first >= 0 && s.plan.elastic() {
		dst := s.drafts[first].DummyDst
		alone := slices.DeleteFunc(slices.Clone(s.drafts), func(d draft) bool { return d.Mode == Private && d.DummyDst != dst })
		s.mayStretch = s.fits(alone, airtime)
	}
	err := s.allocate(s.drafts, airtime)
	if err != nil && len(s.drafts) > undivided {
		err = fmt.Errorf("%w. Each Tailscale route has a flow of its own; %s gives a node's routes one together",
			err, config.LeakMovingRoutes.Setting())
	}
	return s.drafts, err
}

// addBlocked adds a flow that drops what d selects. Before the first goes one that passes what the VPN answers itself.
func (s *byDst) addBlocked(d draft) {
	if len(s.ends.Local) > 0 && !s.blocks {
		r := config.NewRule(config.Place{})
		r.Mode, r.Match.Dst = Bypass, s.ends.Local
		local := s.draft(r, s.ends.LocalName, s.ends.LocalName, s.self)
		local.StaysHere = true
		s.drafts = append(s.drafts, local)
	}
	d.block()
	s.drafts = append(s.drafts, d)
	s.blocks = true
}
