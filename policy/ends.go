package policy

import "net/netip"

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
	endOf = make([]int, len(p.Flows))
	for i := range endOf {
		endOf[i] = NoEnd
	}
	switch {
	case p.Link == WireGuard || p.Link == NoLink:
		ends = p.peerEnds(endOf)
	case p.Link.Layer3():
		ends = p.dummyEnds(endOf)
	}
	return ends, endOf
}

// peerEnds has an end for each WireGuard peer, as far as a plan has room for them.
func (p *Plan) peerEnds(endOf []int) (ends []FarEnd) {
	for i, peer := range p.Peers[:min(len(p.Peers), 2*MaxFlows)] {
		ends = append(ends, FarEnd{peer.PublicKey, label(peer, i), peer.AllowedIPs})
	}
	for i, f := range p.Flows {
		switch peers := f.Match.Peers; {
		case f.Elsewhere:
		case len(peers) == 1 && peers[0] < len(ends):
			endOf[i] = peers[0]
		case len(peers) == 0 && len(ends) == 1:
			endOf[i] = 0
		}
	}
	return ends
}

// dummyEnds serves the tunnels that do not show their peers. Each address that dummies go to is an end.
// A lone one may send from anywhere; one of several, from that address and from what its flows select.
func (p *Plan) dummyEnds(endOf []int) (ends []FarEnd) {
	index := map[netip.Addr]int{}
	for i, f := range p.Flows {
		if f.Mode != Private || f.Elsewhere {
			continue
		}
		end, known := index[f.DummyDst]
		if !known {
			end = len(ends)
			index[f.DummyDst] = end
			name := f.DummyDst.String()
			ends = append(ends, FarEnd{name, name, []netip.Prefix{netip.PrefixFrom(f.DummyDst, f.DummyDst.BitLen())}})
		}
		endOf[i], ends[end].Sources = end, append(ends[end].Sources, f.Match.Dst...)
	}
	if len(ends) == 1 {
		ends[0].Sources = everywhere
	}
	return ends
}
