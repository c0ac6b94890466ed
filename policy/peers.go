package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"sort"

	"pfshaper/internal/units"
)

// On WireGuard the outer address shows which peer a frame is for. So a private flow serves exactly one peer,
// and a rule that can reach several becomes a flow for each.

// A splitter turns rules into flows, peer by peer.
type splitter struct {
	*planner
	index  map[string]int // of each key
	labels []string       // what each peer is called, since its key is never shown

	drafts   []draft
	reached  []int  // the memory that reach reuses
	complete []bool // the peer has a flow for all its remaining packets
	singled  []bool // an earlier rule names the peer
	// Only the first served peers can have flows without passing MaxFlows. They have counts[peer] each,
	// and with the flows that are not split that makes total.
	served, total int
	counts        []int
}

// peerFlows makes this host's flows on WireGuard, and shares a part of the airtime between them.
func (p *planner) peerFlows(airtime float64) ([]draft, error) {
	s := newSplitter(p)
	s.split()
	if s.total > MaxFlows || s.served == 0 && len(p.plan.Peers) > 0 || p.facts.Link == NoLink && s.served < len(p.plan.Peers) {
		return nil, tooManyFlows(p.at(""), max(len(s.drafts), MaxFlows+1))
	}
	if p.facts.Link == NoLink {
		return s.drafts, p.allocate(s.drafts, airtime)
	}
	room := s.served
	if !p.fits(s.first(room), airtime, p.plan.RateBPS, 1) {
		s.served = sort.Search(room, func(n int) bool { return !p.fits(s.first(n+1), airtime, p.plan.RateBPS, 1) })
	}
	// The first peer that has a share must fit: otherwise the fault is the configuration's.
	if s.served < room && !slices.ContainsFunc(s.first(s.served), func(d draft) bool { return d.Mode == Private }) {
		return nil, p.infeasible(s.first(s.served+1), airtime)
	}
	if p.plan.elastic() {
		s.served, p.mayStretch = room, true
	}
	drafts := s.block(room, airtime)
	return drafts, p.allocate(drafts, airtime)
}

func newSplitter(p *planner) *splitter {
	s := &splitter{planner: p, index: map[string]int{}}
	if p.facts.Link == NoLink {
		for _, r := range p.rules {
			for _, key := range r.keys {
				if _, seen := s.index[key]; !seen {
					s.index[key] = len(p.plan.Peers)
					p.plan.Peers = append(p.plan.Peers, Peer{PublicKey: key})
				}
			}
		}
		p.warn("without --iface only the peers that the file names are known; on the device every peer gets flows of its own, so the shares may be smaller")
	}
	n := len(p.plan.Peers)
	p.routes = newRoutes(p.plan.Peers)
	p.peerRoutes = p.routes.byPeer(n)
	s.served, s.counts, s.complete, s.singled = n, make([]int, n), make([]bool, n), make([]bool, n)
	for i, peer := range p.plan.Peers {
		s.index[peer.PublicKey] = i
		s.labels = append(s.labels, label(peer, i))
	}
	return s
}

// label names a peer by its least single address, or else its least prefix. No two peers can have the same.
func label(peer Peer, index int) string {
	if len(peer.AllowedIPs) == 0 {
		return fmt.Sprint(index + 1)
	}
	best := slices.MinFunc(peer.AllowedIPs, func(a, b netip.Prefix) int {
		switch {
		case a.IsSingleIP() == b.IsSingleIP():
			return a.Compare(b)
		case a.IsSingleIP():
			return -1
		}
		return 1
	})
	if best.IsSingleIP() {
		return best.Addr().String()
	}
	return best.String()
}

func (s *splitter) split() {
	var strangers, idle []string
	for i, r := range s.rules {
		if !s.runs(r.host) {
			continue
		}
		named := s.named(r)
		unknown := slices.ContainsFunc(r.keys, func(key string) bool { _, ok := s.index[key]; return !ok })
		if unknown {
			strangers = append(strangers, fmt.Sprintf("%s (line %d)", units.Quote(r.name), r.place.line))
		}
		if !s.addRule(i, r, named) && !unknown && len(s.plan.Peers) > 0 && s.served == len(s.plan.Peers) {
			idle = append(idle, units.Quote(r.name))
		}
	}
	empty := 0
	for peer := 0; peer < s.served; peer++ {
		switch {
		case s.facts.Link == WireGuard && len(s.peerRoutes[peer]) == 0:
			empty++
		case !s.complete[peer]:
			s.add(s.draft(&s.peers, "peer-"+s.labels[peer], "peer", s.self), peer)
		}
	}
	if s.facts.Link == NoLink && len(s.plan.Peers) == 0 && !slices.ContainsFunc(s.rules, (*rule).takesAll) {
		s.add(s.draft(&s.peers, "peer", "peer", ""), -1)
	}
	if len(strangers) > 0 {
		s.warn("a peer selector names a key that is not on %s, in %s; it takes effect when that peer is added, and 'wg show %[1]s peers' lists the keys", s.facts.Iface, some(strangers))
	}
	if len(idle) > 0 {
		s.warn("left out of the plan, since no peer's allowed IPs leave them a packet: %s", some(idle))
	}
	if empty > 0 {
		s.warn("%d of the peers of %s have no allowed IPs, and get no flow until they do", empty, s.facts.Iface)
	}
	if s.facts.Link == WireGuard && len(s.plan.Peers) == 0 {
		s.warn("%s has no peers, so nothing is sent; each peer gets its flow when it is added", s.facts.Iface)
	}
}

// named returns the peers on the device that a rule's peer selector names, sorted.
func (s *splitter) named(r *rule) (peers []int) {
	for _, key := range r.keys {
		if peer, ok := s.index[key]; ok {
			peers = append(peers, peer)
		}
	}
	slices.Sort(peers)
	return slices.Compact(peers)
}

// reach returns the peers to which rule i can still send a packet, sorted. dst are the runs of addresses that it selects.
// The result is good until the next call.
func (s *splitter) reach(i int, r *rule, named []int, dst routes) []int {
	from := familiesOf(r.match.Src)
	routed := make([]bool, s.served)
	for _, run := range dst {
		for _, route := range s.routes.between(run.first, run.last) {
			if route.peer < s.served && from.has(run.first) {
				routed[route.peer] = true
			}
		}
	}
	peers := append(s.reached[:0], named...)
	for peer := 0; peer < s.served && len(r.keys) == 0; peer++ {
		peers = append(peers, peer)
	}
	s.reached = peers
	return slices.DeleteFunc(peers, func(peer int) bool {
		if peer >= s.served || s.complete[peer] || len(dst) > 0 && s.facts.Link != NoLink && !routed[peer] {
			return true
		}
		// A rule of this peer's own may have taken its part of a wider one.
		if len(named) != 1 && s.singled[peer] && r.mode == Private {
			part := s.shadows.boxes[i]
			part[axisPeer] = s.shadows.peer(s.plan.Peers[peer].PublicKey)
			if s.shadows.cover(part, i) != nil {
				return true
			}
		}
		own := s.peerRoutes[peer]
		return s.facts.Link != NoLink && len(dst) == 0 && (len(own) == 0 || !from.has(own[0].first) && !from.has(own[len(own)-1].first))
	})
}

// addRule makes the flows of rule i, and reports whether there are any.
func (s *splitter) addRule(i int, r *rule, named []int) bool {
	dst := newRoutes([]Peer{{AllowedIPs: r.match.Dst}})
	peers := s.reach(i, r, named, dst)
	d := s.draft(r, r.name, r.key(), s.self)
	switch {
	case s.facts.Link == NoLink && len(r.keys) == 0:
		s.add(d, -1)
	case len(peers) == 0:
		return false
	case r.mode != Private:
		d.Match.Peers = named
		s.add(d, -1)
	default:
		for _, peer := range peers {
			if len(peers) > 1 {
				d.Name = r.name + "-" + s.labels[peer]
			}
			s.add(d, peer)
		}
	}
	for _, peer := range peers {
		s.complete[peer] = !r.narrows() && (len(r.match.Dst) == 0 || s.facts.Link == WireGuard && s.peerRoutes[peer].inside(dst))
	}
	for _, peer := range named {
		s.singled[peer] = true
	}
	return true
}

// add appends a flow of one peer, or of none in particular for -1, and stops serving the last peers if it must.
func (s *splitter) add(d draft, peer int) {
	if peer >= s.served {
		return
	}
	if d.peer = peer; peer >= 0 {
		d.Match.Peers = []int{peer}
		d.Key += " " + s.plan.Peers[peer].PublicKey
		s.counts[peer]++
	}
	s.drafts = append(s.drafts, d)
	for s.total++; s.total > MaxFlows && s.served > 0; s.total -= s.counts[s.served] {
		s.served--
	}
}

// first returns the flows that there are if only the first n peers are served.
func (s *splitter) first(n int) []draft {
	if n == len(s.labels) {
		return s.drafts
	}
	return slices.DeleteFunc(slices.Clone(s.drafts), func(d draft) bool { return d.peer >= n })
}

// block returns the flows of the served peers, behind flows that drop all packets for the rest. Those come first,
// or a blocked peer's private packets would fall through to an open or bypass flow.
// The first room peers would be within MaxFlows.
func (s *splitter) block(room int, airtime float64) []draft {
	drafts := s.first(s.served)
	if s.served == len(s.plan.Peers) {
		return drafts
	}
	why := fmt.Sprintf("a plan holds at most %d flows; use fewer flows a peer, or a second device", MaxFlows)
	if s.served < room {
		why = "the deadlines would break; to serve them, " + s.remedies(s.first(room), airtime)
	}
	for len(drafts) == MaxFlows && slices.ContainsFunc(drafts, func(d draft) bool { return d.peer < 0 }) && s.served > 0 {
		s.served--
		drafts = s.first(s.served)
	}
	blocked := s.labels[s.served:]
	s.warn("blocked, with all their traffic dropped: %d of %d peers (%s), since %s", len(blocked), len(s.labels), some(blocked), why)

	drop := newRule(place{})
	drop.mode = Blocked
	var gates []draft
	all := s.draft(drop, "blocked-peers", "blocked", s.self)
	for peer := s.served; peer < len(s.labels); peer++ {
		d := s.draft(drop, "peer-"+s.labels[peer], "blocked "+s.plan.Peers[peer].PublicKey, s.self)
		d.Match.Peers = []int{peer}
		gates, all.Match.Peers = append(gates, d), append(all.Match.Peers, peer)
	}
	switch spare := MaxFlows - len(drafts); {
	case spare == 0:
		return drafts // every flow is tied to a served peer, and a packet that none matches is dropped
	case spare < len(gates):
		gates = []draft{all}
	}
	return append(gates, drafts...)
}
