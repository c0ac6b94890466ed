package policy

import (
	"fmt"
	"slices"
	"sort"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// byPeer keeps flows to their far ends on WireGuard, where the gate can select a packet by its peer.
// Where not all the peers fit, the last are blocked.
type byPeer struct {
	*splitter
	all     []int  // every peer
	parts   []part // the memory that take reuses
	singled []bool // by peer: an earlier rule names it

	strangers []string // the rules that name a key which is not on the device
	idle      []string // those that have no flow for another reason
}

func newByPeer(s *splitter) *byPeer {
	if s.facts.Link == NoLink {
		s.warn("without --iface only the peers that the file names are known; " +
			"on the device every peer gets flows of its own, so the shares may be smaller")
	}
	all := make([]int, s.served)
	for peer := range all {
		all[peer] = peer
	}
	return &byPeer{splitter: s, all: all, singled: make([]bool, s.served)}
}

func (s *byPeer) take(i int) []part {
	r := s.Rules[i]
	named, _ := s.namedPeers(r)
	selected := named
	if len(r.Keys) == 0 {
		selected = s.all
	}
	dst := vpn.NewTable(r.Match.Dst)
	routed := s.routed(r, dst)
	s.parts = s.parts[:0]
	for _, peer := range selected {
		if peer >= s.served || s.complete[peer] || !routed(peer) {
			continue
		}
		// A rule of this peer's own may have taken its part of a wider one.
		mayBeTaken := r.Mode == Private && len(named) != 1 && s.singled[peer]
		if mayBeTaken && s.shadowedAt(i, s.ends.Ends[peer].Key) {
			continue
		}
		s.parts = append(s.parts, part{end: peer})
		allAddresses := len(dst) == 0 || s.facts.Link == WireGuard && s.ends.Ends[peer].Addresses.Inside(dst)
		s.complete[peer] = allAddresses && !r.Narrows()
	}
	for _, peer := range named {
		s.singled[peer] = s.singled[peer] || len(s.parts) > 0
	}
	return s.parts
}

// routed returns a test of whether a served peer has an address that a rule selects. dst is the rule's own.
func (s *byPeer) routed(r *config.Rule, dst vpn.Table) func(peer int) bool {
	if s.facts.Link == NoLink {
		return func(int) bool { return true }
	}
	from := config.FamiliesOf(r.Match.Src)
	if len(dst) == 0 {
		return func(peer int) bool {
			return slices.ContainsFunc(s.ends.Ends[peer].Addresses, func(run vpn.Run) bool { return from.Has(run.First) })
		}
	}
	routed := make([]bool, s.served)
	for _, selected := range dst {
		if !from.Has(selected.First) {
			continue
		}
		for _, run := range s.ends.Table.Between(selected.First, selected.Last) {
			if run.End < s.served {
				routed[run.End] = true
			}
		}
	}
	return func(peer int) bool { return routed[peer] }
}

func (s *byPeer) after(i int, made bool) bool {
	r := s.Rules[i]
	allServed := s.served > 0 && s.served == len(s.ends.Ends)
	if _, known := s.namedPeers(r); !known {
		s.strangers = append(s.strangers, r.Cite())
	} else if !made && allServed {
		s.idle = append(s.idle, units.Quote(r.Name))
	}
	return true
}

func (s *byPeer) rest(peer int) (part, bool) {
	return part{end: peer}, !s.isEmpty(peer)
}

func (s *byPeer) isEmpty(peer int) bool {
	return s.facts.Link == WireGuard && len(s.ends.Ends[peer].Addresses) == 0
}

func (s *byPeer) finish(airtime float64) ([]draft, error) {
	peers := len(s.ends.Ends)
	leastServed := min(peers, 1)
	if s.facts.Link == NoLink {
		leastServed = peers
		if peers == 0 && !slices.ContainsFunc(s.Rules, (*config.Rule).TakesAll) {
			s.add(s.draft(&s.Peers, "peer", "peer", ""), unsplit)
		}
	}
	if s.total > MaxFlows || s.served < leastServed {
		return nil, config.TooManyFlows(s.At(""), max(len(s.drafts), MaxFlows+1))
	}
	s.warnOfIdle()
	if s.facts.Link == NoLink {
		return s.drafts, s.allocate(s.drafts, airtime)
	}

	room := s.served
	if !s.fits(s.first(room), airtime) {
		s.served = sort.Search(room, func(n int) bool { return !s.fits(s.first(n+1), airtime) })
	}
	// The first peer that has a share must fit: otherwise the fault is the configuration's.
	if s.served < room && !slices.ContainsFunc(s.first(s.served), draft.privateHere) {
		return nil, s.infeasible(s.first(s.served+1), airtime)
	}
	if s.plan.elastic() {
		s.served, s.mayStretch = room, true
	}
	drafts := s.blockUnserved(room, airtime)
	return drafts, s.allocate(drafts, airtime)
}

func (s *byPeer) warnOfIdle() {
	if len(s.strangers) > 0 {
		s.warn("a peer selector names a key that is not on %s, or a member that it lacks, in %s; "+
			"it takes effect when that peer is added. 'wg show %[1]s peers' lists the keys, and 'pfshaper status' the names", s.facts.Iface, units.Some(s.strangers))
	}
	if len(s.idle) > 0 {
		s.warn("left out of the plan, since no peer's allowed IPs leave them a packet: %s", units.Some(s.idle))
	}
	empty := 0
	for peer := range s.served {
		if s.isEmpty(peer) {
			empty++
		}
	}
	if empty > 0 {
		s.warn("%d of the peers of %s have no allowed IPs, and get no flow until they do", empty, s.facts.Iface)
	}
	if s.facts.Link == WireGuard && len(s.ends.Ends) == 0 {
		s.warn("%s has no peers, so nothing is sent; each peer gets its flow when it is added", s.facts.Iface)
	}
}

// first returns the flows that there are if only the first n peers are served.
func (s *byPeer) first(n int) []draft {
	if n == len(s.ends.Ends) {
		return s.drafts
	}
	return slices.DeleteFunc(slices.Clone(s.drafts), func(d draft) bool { return d.end >= n })
}

// blockUnserved returns the flows of the served peers, behind flows that drop all packets for the rest. Those come
// first, or a blocked peer's private packets would fall through to an open or bypass flow.
// The first room peers would be within MaxFlows.
func (s *byPeer) blockUnserved(room int, airtime float64) []draft {
	peers, drafts := s.ends.Ends, s.first(s.served)
	if s.served == len(peers) {
		return drafts
	}
	why := fmt.Sprintf("a plan holds at most %d flows; use fewer flows a peer, or a second device", MaxFlows)
	if s.served < room {
		why = "the deadlines would break; to serve them, " + s.remedies(s.first(room), airtime)
	}
	fallsThrough := slices.ContainsFunc(drafts, func(d draft) bool { return d.end == NoEnd })
	for fallsThrough && len(drafts) == MaxFlows && s.served > 0 {
		s.served--
		drafts = s.first(s.served)
	}

	drop := config.NewRule(config.Place{})
	drop.Mode = Blocked
	var gates []draft
	var labels []string
	all := s.draft(drop, "blocked-peers", "blocked", s.self)
	for peer := s.served; peer < len(peers); peer++ {
		gate := s.draft(drop, "peer-"+peers[peer].Label, "blocked "+peers[peer].Key, s.self)
		gate.Match.Peers = []int{peer}
		gates = append(gates, gate)
		labels = append(labels, peers[peer].Label)
		all.Match.Peers = append(all.Match.Peers, peer)
	}
	s.warn("blocked, with all their traffic dropped: %d of %d peers (%s), since %s", len(labels), len(peers), units.Some(labels), why)
	switch spare := MaxFlows - len(drafts); {
	case spare == 0:
		return drafts // every flow is tied to a served peer, and a packet that none matches is dropped
	case spare < len(gates):
		gates = []draft{all}
	}
	return append(gates, drafts...)
}
