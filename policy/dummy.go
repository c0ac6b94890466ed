package policy

import (
	"cmp"
	"net/netip"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// addressDummies gives every private flow on a layer-3 device the addresses of its dummies.
func (p *planner) addressDummies(drafts []draft) error {
	if !p.facts.Link.Layer3() {
		return nil
	}
	hasAllowedIPs := p.facts.Link == WireGuard && len(p.ends.Table) > 0
	if dst := p.Dummy.Dst; hasAllowedIPs && dst.IsValid() && p.ends.Table.EndOf(dst) == NoEnd {
		return p.At("dummy_dst").Errorf("dummy_dst %s is in no peer's allowed IPs, so %s would drop the dummies; "+
			"use the peer's tunnel address, or remove the setting", dst, p.facts.Iface)
	}
	var noSrc, noDst bool
	var unreachable []string
	for i := range drafts {
		d := &drafts[i]
		if !d.privateHere() {
			continue
		}
		src := cmp.Or(d.rule.Dummy.Src, p.Dummy.Src)
		guessed, err := p.setDummyDst(d, src)
		if err != nil {
			return err
		}
		noDst = noDst || guessed && d.DummyDst == vpn.Placeholder(d.DummyDst)
		switch {
		case !d.DummyDst.IsValid():
			d.block()
			unreachable = append(unreachable, config.Quote(d.Name))
		case src.IsValid() && src.Is4() == d.DummyDst.Is4():
			d.DummySrc = src
		case d.rule.Dummy.Src.IsValid():
			return d.rule.Place.Errorf("dummy_src %s is not of the family of the dummies' destination, %s; "+
				"change it, or set dummy_dst too", src, d.DummyDst)
		default:
			own := p.device.Source(d.DummyDst)
			d.DummySrc = cmp.Or(own, vpn.Placeholder(d.DummyDst))
			noSrc = noSrc || !own.IsValid()
		}
	}
	if len(unreachable) > 0 {
		p.warn("blocked, since the peer's allowed IPs hold no other host's address for the dummies to go to: %s; "+
			"add the peer's tunnel address to them", units.Some(unreachable))
	}
	if noSrc {
		p.warn("%s has no address for its dummies to come from, so they use a placeholder, "+
			"which the far end may count or log as errors; give it an address, or set dummy_src", p.facts.Iface)
	}
	if noDst && p.FarEnds != vpn.One {
		p.warn("the far end of %s is unknown, so dummies go to a placeholder address, "+
			"which a VPN that chooses among far ends by address would drop, leaving the traffic uncovered; "+
			`set dummy_dst to the far end's tunnel address, or far_ends = "several"`, p.facts.Iface)
	}
	return nil
}

// setDummyDst takes the address that the user set for a flow, or chooses one. A top-level one holds for its own peer only.
// It reports whether the address is a guess, on a tunnel whose far end is not listed.
func (p *planner) setDummyDst(d *draft, src netip.Addr) (guessed bool, err error) {
	if p.onHub() { // each far end has its address already
		return false, nil
	}
	leadsThere := func(a netip.Addr) bool { return d.end == NoEnd || p.ends.Table.EndOf(a) == d.end }
	dst, at := d.rule.Dummy.Dst, d.rule.Place
	if !dst.IsValid() && leadsThere(p.Dummy.Dst) {
		dst, at = p.Dummy.Dst, p.At("dummy_dst")
	}
	switch {
	case !dst.IsValid() && d.end == NoEnd:
		dst, guessed = p.device.GuessDummyDst(d.Match.Dst, src), true
	case !dst.IsValid():
		dst = p.device.PeerDummyDst(p.ends.Ends[d.end], src)
	case p.device.IsOwn(dst):
		return false, at.Errorf("dummy_dst %s is this host's own address; use the far end's", dst)
	case !leadsThere(dst):
		return false, at.Errorf("dummy_dst %s does not lead to peer %s, which gets this flow's real packets, so they would stand out; "+
			"remove it, or keep the flow to one peer and use that peer's address", dst, p.ends.Ends[d.end].Label)
	}
	d.DummyDst = dst
	return guessed, nil
}
