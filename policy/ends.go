package policy

import (
	"cmp"
	"net/netip"
	"slices"
)

// NoEnd stands in FarEnds for a flow that has no single far end.
const NoEnd = -1

// A FarEnd is a machine at the other side of a tunnel.
type FarEnd struct {
	// Key identifies it from one plan to the next. On WireGuard it is the peer's public key, so it is never shown.
	Key     string
	Name    string
	Sources []netip.Prefix // the addresses that it may send from
}

var everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// FarEnds returns a tunnel's far ends and, for each flow, the index of the one end that it talks to, or NoEnd.
// A device that is no tunnel has none.
func (p *Plan) FarEnds() (ends []FarEnd, endOf []int) {
	if !p.showsPeers() {
		return p.unshownEnds()
	}
	for i, peer := range p.Peers[:p.countPeerEnds()] {
		ends = append(ends, FarEnd{peer.PublicKey, cmp.Or(peer.Name, label(peer, i)), peer.AllowedIPs})
	}
	return ends, p.endOfFlows()
}

func (p *Plan) showsPeers() bool { return p.Link == WireGuard || p.Link == NoLink }

// countPeerEnds counts an end for each WireGuard peer, as far as a plan has room for them.
func (p *Plan) countPeerEnds() int { return min(len(p.Peers), 2*MaxFlows) }

// endOfFlows is the second result of FarEnds. It does not name a gateway's peers, which is most of that one's work.
func (p *Plan) endOfFlows() []int {
	if !p.showsPeers() {
		_, endOf := p.unshownEnds()
		return endOf
	}
	endOf, ends := slices.Repeat([]int{NoEnd}, len(p.Flows)), p.countPeerEnds()
	for i := range p.Flows {
		switch f := &p.Flows[i]; {
		case f.Elsewhere:
		case len(f.Match.Peers) == 1 && f.Match.Peers[0] < ends:
			endOf[i] = f.Match.Peers[0]
		case len(f.Match.Peers) == 0 && ends == 1:
			endOf[i] = 0
		}
	}
	return endOf
}

// unshownEnds serves the links that do not show their peers. In a tunnel, a flow's far end is the one that its dummies lead to.
func (p *Plan) unshownEnds() (ends []FarEnd, endOf []int) {
	if endOf = slices.Repeat([]int{NoEnd}, len(p.Flows)); !p.Link.Layer3() {
		return nil, endOf
	}
	index := map[string]int{}
	for i, f := range p.Flows {
		if f.Mode != Private || f.Elsewhere {
			continue
		}
		end, known := p.endByDummy[f.DummyDst]
		if !known { // a plan that was not made here
			end = FarEnd{Key: f.DummyDst.String(), Name: f.DummyDst.String(), Sources: everywhere}
		}
		if _, seen := index[end.Key]; !seen {
			index[end.Key], ends = len(ends), append(ends, end)
		}
		endOf[i] = index[end.Key]
	}
	return ends, endOf
}

// findSoleEnd gives the flows of a tunnel that is no hub to its one far end, which may send from anywhere.
// Unless the file says otherwise, a flow whose dummies go to another host of the device's subnet has an end of its own,
// since a server need not have the first address.
func (p *planner) findSoleEnd(drafts []draft) {
	var flows []*draft
	var main netip.Addr
	for i := range drafts {
		if d := &drafts[i]; d.Mode == Private && !d.Elsewhere {
			flows, main = append(flows, d), d.DummyDst // the last flow is the one for everything else
		}
	}
	p.plan.endByDummy = map[netip.Addr]FarEnd{}
	for _, d := range flows {
		a := d.DummyDst
		neighbour := slices.ContainsFunc(p.facts.Addrs, func(own netip.Prefix) bool { return own.Contains(a) })
		if a == main || a.Is4() != main.Is4() || !neighbour || p.farEnds == oneFarEnd {
			p.plan.endByDummy[a] = FarEnd{Key: main.String(), Name: main.String(), Sources: everywhere}
			continue
		}
		sources := append(p.plan.endByDummy[a].Sources, single(a))
		p.plan.endByDummy[a] = FarEnd{Key: a.String(), Name: a.String(), Sources: append(sources, d.Match.Dst...)}
	}
}

// Uncovered reports whether the plan blocks private traffic and covers none: no far end is known that dummies could go to.
// That is not so for a server that waits for its clients to pair.
func (p *Plan) Uncovered() bool {
	has := func(mode Mode) bool {
		return slices.ContainsFunc(p.Flows, func(f Flow) bool { return f.Mode == mode && !f.Elsewhere })
	}
	return has(Blocked) && !has(Private) && !p.awaitsPairing
}

// Pairable reports whether an offer of pairing from an address could make it a far end. It is safe from any goroutine.
// Whoever keeps a bounded list of offers asks this first, so that one far end cannot fill the list.
func (p *Plan) Pairable(a netip.Addr) bool { return p.pairable != nil && p.pairable.Contains(a) }
