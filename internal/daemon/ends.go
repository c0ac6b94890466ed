package daemon

import (
	"net/netip"

	"pfshaper/internal/datapath/engine"
	"pfshaper/policy"
)

// ends are the far ends of a tunnel, in the order of engine.Policy.Ends.
type ends struct {
	ids   numbering
	keys  []string // on WireGuard, the peers' public keys
	lanes map[string]*engine.Lane
}

var everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// follow fills in a policy's far ends. Those that stay keep their lanes.
func (old ends) follow(p *engine.Policy) ends {
	var keys []string
	var sources [][]netip.Prefix
	p.EndOf = make([]int, len(p.Plan.Flows))
	for i := range p.EndOf {
		p.EndOf[i] = -1
	}
	switch link := p.Plan.Link; {
	case link == policy.WireGuard:
		keys, sources = peerEnds(p)
	case link.Layer3():
		keys, sources = dummyEnds(p)
	}
	next := ends{old.ids.assign(keys), keys, make(map[string]*engine.Lane, len(keys))}
	for i, key := range keys {
		lane := old.lanes[key]
		if lane == nil {
			lane = new(engine.Lane)
		}
		next.lanes[key] = lane
		p.Ends = append(p.Ends, engine.End{Lane: lane, ID: next.ids.list[i], Sources: sources[i]})
	}
	return next
}

// peerEnds has an end for each WireGuard peer, as far as the plan has room for them.
func peerEnds(p *engine.Policy) (keys []string, sources [][]netip.Prefix) {
	for _, peer := range p.Plan.Peers[:min(len(p.Plan.Peers), 2*policy.MaxFlows)] {
		keys, sources = append(keys, peer.PublicKey), append(sources, peer.AllowedIPs)
	}
	for i, f := range p.Plan.Flows {
		if peers := f.Match.Peers; len(peers) == 1 && peers[0] < len(keys) {
			p.EndOf[i] = peers[0]
		} else if len(peers) == 0 && len(keys) == 1 {
			p.EndOf[i] = 0
		}
	}
	return keys, sources
}

// dummyEnds serves the tunnels that do not show their peers. Each address that dummies go to is an end.
// A lone one may send from anywhere; one of several, from that address and from what its flows select.
func dummyEnds(p *engine.Policy) (keys []string, sources [][]netip.Prefix) {
	index := map[netip.Addr]int{}
	for i, f := range p.Plan.Flows {
		if f.Mode != policy.Private || f.Elsewhere {
			continue
		}
		end, known := index[f.DummyDst]
		if !known {
			end = len(keys)
			index[f.DummyDst] = end
			keys = append(keys, f.DummyDst.String())
			sources = append(sources, []netip.Prefix{netip.PrefixFrom(f.DummyDst, f.DummyDst.BitLen())})
		}
		p.EndOf[i], sources[end] = end, append(sources[end], f.Match.Dst...)
	}
	if len(keys) == 1 {
		sources[0] = everywhere
	}
	return keys, sources
}
