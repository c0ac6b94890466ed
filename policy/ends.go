package policy

import (
	"slices"

	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// listFarEnds sets p.ends, unless the device sends all its packets the same way.
func (p *planner) listFarEnds() (err error) {
	switch {
	case p.facts.Link == WireGuard:
		p.ends = vpn.ListPeers(p.plan.Peers)
	case p.facts.Link == NoLink && p.namesPeers() && len(p.hosts) == 0:
		p.addNamedPeers()
		p.ends = vpn.ListPeers(p.plan.Peers)
	case p.facts.Link == Tunnel:
		p.ends, err = vpn.ListHub(p.device, p.vpnSettings())
	}
	if p.ends == nil {
		return err
	}
	for _, warning := range p.ends.Warnings {
		p.warn("%s", warning)
	}
	p.plan.Pairable, p.plan.AwaitsPairing, p.plan.Inbound = p.ends.Pairable, p.ends.Awaits, p.ends.Inbound
	if p.ends.NoPacking {
		plain := *p.File
		plain.Pack, plain.Pairing, plain.FrameSize = false, Pairing{}, 0
		p.File, p.plan.Pack = &plain, false
	}
	return nil
}

// onHub reports whether the device has several far ends that only a packet's destination tells apart.
func (p *planner) onHub() bool { return p.ends != nil && !p.ends.ByPeer }

func (p *planner) namesPeers() bool {
	return p.Has("peers") || slices.ContainsFunc(p.Rules, func(r *config.Rule) bool { return len(r.Keys) > 0 })
}

// addNamedPeers lets the peers that the file names stand in for a device's.
func (p *planner) addNamedPeers() {
	seen := map[string]bool{}
	for _, r := range p.Rules {
		for _, key := range r.Keys {
			if !seen[key] {
				seen[key] = true
				p.plan.Peers = append(p.plan.Peers, Peer{PublicKey: key})
			}
		}
	}
}

func (p *planner) vpnSettings() vpn.Settings {
	s := vpn.Settings{
		Count: p.FarEnds, CountErrorf: p.At("far_ends").Errorf,
		Default: vpn.Claim{DummyDst: p.Dummy.Dst, Errorf: p.At("dummy_dst").Errorf},
		Pack:    p.Pack, Pair: p.Pairing.Enabled,
		MaxEnds: p.maxEnds(), MaxFlows: MaxFlows,
	}
	for _, r := range p.Rules {
		if r.Mode == Private && p.runs(r.Host) {
			s.Flows = append(s.Flows, vpn.Claim{Dst: r.Match.Dst, DummyDst: r.Dummy.Dst, Errorf: r.Place.Errorf})
		}
	}
	return s
}

// maxEnds returns how many far ends of a hub are sure to fit in MaxFlows.
func (p *planner) maxEnds() int {
	const ownFlows = 2 // for what is uncovered, and for what the VPN answers itself
	spare, flowsPerEnd := MaxFlows-ownFlows, 1
	for _, r := range p.Rules {
		spare -= 1 + len(r.Match.Dst)
		if r.Mode == Private && !r.NamesOnlyHosts() {
			flowsPerEnd++
		}
	}
	return spare / flowsPerEnd
}

// setEnds gives the plan its far ends, and each flow its own. Outside WireGuard, only a private flow has one, but see leadOpenFlows.
func (p *planner) setEnds(drafts []draft) {
	if p.facts.Link.showsPeers() {
		p.plan.SetPeers(p.plan.Peers)
		return
	}
	if !p.facts.Link.Layer3() {
		return
	}
	var flows []*Flow
	var ends []vpn.FarEnd
	var claims []vpn.Claim
	for i, d := range drafts {
		if !d.privateHere() {
			continue
		}
		flows = append(flows, &p.plan.Flows[i])
		if p.onHub() {
			ends = append(ends, p.ends.Ends[d.end].FarEnd)
		} else {
			claims = append(claims, vpn.Claim{Dst: d.Match.Dst, DummyDst: d.DummyDst})
		}
	}
	if !p.onHub() {
		ends = p.device.SingleEnds(claims, p.FarEnds)
	}
	index := map[string]int{}
	for i, end := range ends {
		if _, seen := index[end.Key]; !seen {
			index[end.Key] = len(p.plan.Ends)
			p.plan.Ends = append(p.plan.Ends, end)
		}
		flows[i].End = index[end.Key]
	}
	p.leadOpenFlows()
}

// maxPeerEnds bounds the WireGuard peers that count as far ends.
const maxPeerEnds = 2 * MaxFlows

// SetPeers sets Peers, to which the flows' selectors must refer already, and what follows from them: Ends, and each flow's End.
func (p *Plan) SetPeers(peers []Peer) {
	p.Peers, p.Ends = peers, nil
	for i, peer := range peers[:min(len(peers), maxPeerEnds)] {
		p.Ends = append(p.Ends, peer.FarEnd(i))
	}
	for i := range p.Flows {
		f := &p.Flows[i]
		switch selected := f.Match.Peers; {
		case f.Elsewhere:
			f.End = NoEnd
		case len(selected) == 1 && selected[0] < len(p.Ends):
			f.End = selected[0]
		case len(selected) == 0 && len(p.Ends) == 1:
			f.End = 0
		default:
			f.End = NoEnd
		}
	}
}
