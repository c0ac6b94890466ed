package daemon

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"pfshaper/policy"
)

const (
	// usersPeriod is how often user names are resolved again, between reloads.
	usersPeriod = 10 * time.Second
	// Planning for more than manyFlows leaves tens of megabytes of garbage, which an idle daemon would keep for minutes.
	manyFlows = 256
)

// A planned is a plan with the facts that it holds for.
type planned struct {
	plan  *policy.Plan
	facts policy.Facts

	tried policy.Facts // the last that planning was tried for
	fault error        // of that try, after which plan is an older one
}

// facts returns what planning needs to know now.
func (s *supervisor) facts(settings settings) policy.Facts {
	f := s.device.Facts
	f.Host, f.Users, f.Peers = settings.basics.Host, settings.basics.Users, s.seniority.order(f.Peers)
	s.machine.name(f.Peers)
	if s.shaper != nil {
		f.Divisions = s.shaper.peers.divisions()
	}
	if f.Link != policy.WireGuard {
		f.Heard = s.offers.list(s.sys.now())
	}
	return f
}

func (s *supervisor) planFor(settings settings) (planned, error) {
	facts := s.facts(settings)
	plan, err := settings.config.Plan(facts)
	if err == nil && len(plan.Flows) > manyFlows {
		s.services.sweep()
	}
	return planned{plan: plan, facts: facts, tried: facts}, err
}

// replan plans again if the facts have changed. Planning is a pure function, so a try that failed would fail again.
func (s *supervisor) replan() {
	if time.Since(s.settings.resolved) > usersPeriod {
		s.settings.resolveUsers(s.Options, s.sys)
	}
	facts := s.facts(s.settings)
	if reflect.DeepEqual(withoutEndpoints(facts), withoutEndpoints(s.wanted.tried)) {
		return
	}
	next, err := s.planFor(s.settings)
	if old := s.wanted; err != nil {
		next = planned{old.plan, old.facts, facts, err}
		if old.suits(facts) && facts.Link == policy.WireGuard {
			next.plan, next.facts = quarantine(old.plan, facts.Peers), facts
		}
	}
	s.wanted = next
}

// withoutEndpoints keeps, of where the peers are, only the address families in use, which decide what a frame costs.
// A gateway would otherwise plan again whenever a peer roams or connects.
func withoutEndpoints(f policy.Facts) (essence struct {
	facts      policy.Facts
	ipv4, ipv6 bool
}) {
	f.Peers = slices.Clone(f.Peers)
	for i := range f.Peers {
		a := f.Peers[i].Endpoint.Addr().Unmap()
		essence.ipv4, essence.ipv6 = essence.ipv4 || a.Is4(), essence.ipv6 || a.Is6()
		f.Peers[i].Endpoint = netip.AddrPort{}
	}
	essence.facts = f
	return essence
}

// suits reports whether the plan's frames are right for a device.
func (p planned) suits(f policy.Facts) bool { return p.facts.Link == f.Link && p.facts.MTU == f.MTU }

// covers reports whether all that the plan lets out has cover, on a device that is as the facts say.
func (p planned) covers(f policy.Facts) bool {
	switch {
	case !f.Link.Layer3():
		return true
	case f.Link != policy.WireGuard: // where its packets and its dummies go follows from the device's addresses
		f.Host, f.Users, f.Heard, f.Divisions = p.facts.Host, p.facts.Users, p.facts.Heard, p.facts.Divisions
		return reflect.DeepEqual(f, p.facts)
	}
	// A peer that the gate does not know has its packets dropped, unless they pass for another's or fall to a flow that is not private.
	fallsThrough := slices.ContainsFunc(p.plan.Flows, func(f policy.Flow) bool {
		return (f.Mode == policy.Open || f.Mode == policy.Bypass) && len(f.Match.Peers) == 0 && !f.Elsewhere
	})
	_, fresh := matchPeers(p.plan.Peers, f.Peers)
	for _, prefix := range fresh {
		overlaps := func(old policy.Peer) bool { return slices.ContainsFunc(old.AllowedIPs, prefix.Overlaps) }
		if fallsThrough || slices.ContainsFunc(p.plan.Peers, overlaps) {
			return false
		}
	}
	return true
}

// matchPeers returns, for each old peer that has not changed, its index among the new ones; and the others' prefixes.
func matchPeers(old, peers []policy.Peer) (moved map[int]int, fresh []netip.Prefix) {
	index := make(map[string]int, len(old))
	for i, peer := range old {
		index[peer.PublicKey] = i
	}
	moved = map[int]int{}
	for i, peer := range peers {
		if was, known := index[peer.PublicKey]; known && slices.Equal(old[was].AllowedIPs, peer.AllowedIPs) {
			moved[was] = i
		} else {
			fresh = append(fresh, peer.AllowedIPs...)
		}
	}
	return moved, fresh
}

// quarantine makes an old plan safe for a WireGuard device whose new peers the file has no plan for. The peers that
// have not changed keep their flows, if their dummies still reach them. All others are blocked.
func quarantine(old *policy.Plan, peers []policy.Peer) *policy.Plan {
	const key = "blocked unplanned"
	moved, fresh := matchPeers(old.Peers, peers)
	for _, f := range old.Flows {
		for _, peer := range f.Match.Peers {
			if f.Key == key || f.Mode == policy.Private && diverted(f.DummyDst, old.Peers[peer].AllowedIPs, fresh) {
				delete(moved, peer)
			}
		}
	}
	plan := *old
	plan.Flows = nil
	served := make([]bool, len(peers))
	for _, i := range moved {
		served[i] = true
	}
	gate := policy.Flow{Name: "unplanned-peers", Key: key, Mode: policy.Blocked, Tau: 1, Psi: 1}
	for i := range peers {
		if !served[i] {
			gate.Match.Peers = append(gate.Match.Peers, i)
		}
	}
	if len(gate.Match.Peers) > 0 {
		plan.Flows = append(plan.Flows, gate)
	}
	for _, f := range old.Flows {
		named := f.Match.Peers
		f.Match.Peers = nil
		for _, peer := range named {
			if i, stays := moved[peer]; stays {
				f.Match.Peers = append(f.Match.Peers, i)
			}
		}
		if len(named) == 0 || len(f.Match.Peers) > 0 {
			plan.Flows = append(plan.Flows, f)
		}
	}
	plan.SetPeers(peers)
	return &plan
}

// diverted reports whether one of the other prefixes has taken an address from a peer's own.
func diverted(a netip.Addr, own, others []netip.Prefix) bool {
	longest := func(prefixes []netip.Prefix) int {
		bits := -1
		for _, p := range prefixes {
			if p.Contains(a) {
				bits = max(bits, p.Bits())
			}
		}
		return bits
	}
	return longest(others) >= longest(own)
}

func runsOnDemand(plan *policy.Plan) bool {
	return plan.Pairing.Enabled && plan.Pairing.Cover != policy.Always
}

// seniority remembers in which order peers appeared, so that a newcomer never displaces one that is served.
type seniority struct {
	rank map[string]int
	next int
}

func (s *seniority) order(peers []policy.Peer) []policy.Peer {
	rank := make(map[string]int, len(peers))
	for _, p := range peers {
		r, known := s.rank[p.PublicKey]
		if !known {
			r, s.next = s.next, s.next+1
		}
		rank[p.PublicKey] = r
	}
	s.rank = rank
	return slices.SortedFunc(slices.Values(peers), func(a, b policy.Peer) int { return rank[a.PublicKey] - rank[b.PublicKey] })
}
