package policy

import (
	"cmp"
	"net/netip"
	"slices"
)

// The addresses of last resort, from the ranges set aside for dummies (RFC 7600 and RFC 9780).
var (
	dummy4 = netip.MustParseAddr("192.0.0.8")
	dummy6 = netip.MustParseAddr("100:0:0:1::1")
)

func lastResort(v4 bool) netip.Addr {
	if v4 {
		return dummy4
	}
	return dummy6
}

// addressDummies gives every private flow on a layer-3 device the addresses of its dummies.
func (p *planner) addressDummies(drafts []draft) error {
	if !p.facts.Link.Layer3() {
		return nil
	}
	if dst := p.dummy.dst; dst.IsValid() && len(p.routes) > 0 && p.routes.peerOf(dst) < 0 {
		return p.at("dummy_dst").errorf("dummy_dst %s is in no peer's allowed IPs, so %s would drop the dummies; use the peer's tunnel address, or remove the setting", dst, p.facts.Iface)
	}
	var noSrc, noDst bool
	var unreachable []string
	for i := range drafts {
		d := &drafts[i]
		if d.Mode != Private || d.Elsewhere {
			continue
		}
		want, err := p.overrides(d)
		if err != nil {
			return err
		}
		if d.DummyDst = want.dst; !want.dst.IsValid() {
			d.DummyDst = p.destination(d, want.src)
			noDst = noDst || d.peer < 0 && d.DummyDst == lastResort(d.DummyDst.Is4())
		}
		if !d.DummyDst.IsValid() {
			d.block()
			unreachable = append(unreachable, quote(d.Name))
			continue
		}
		if d.DummySrc = want.src; !want.src.IsValid() || want.src.Is4() != d.DummyDst.Is4() {
			if d.rule.dummy.src.IsValid() {
				return d.rule.place.errorf("dummy_src %s is not of the family of the dummies' destination, %s; change it, or set dummy_dst too", want.src, d.DummyDst)
			}
			own := p.source(d.DummyDst)
			d.DummySrc, noSrc = cmp.Or(own, lastResort(d.DummyDst.Is4())), noSrc || !own.IsValid()
		}
	}
	if p.hub == nil && p.facts.Link != WireGuard {
		p.findSoleEnd(drafts)
	}
	if len(unreachable) > 0 {
		p.warn("blocked, since the peer's allowed IPs hold no other host's address for the dummies to go to: %s; add the peer's tunnel address to them", some(unreachable))
	}
	if noSrc {
		p.warn("%s has no address for its dummies to come from, so they use a placeholder, which the far end may count or log as errors; give it an address, or set dummy_src", p.facts.Iface)
	}
	if noDst && p.farEnds != oneFarEnd {
		p.warn("the far end of %s is unknown, so dummies go to a placeholder address, which a VPN that chooses among far ends by address would drop, leaving the traffic uncovered; set dummy_dst to the far end's tunnel address, or far_ends = \"several\"", p.facts.Iface)
	}
	return nil
}

// overrides returns the addresses that the user set for a flow. A top-level destination holds for its own peer only.
func (p *planner) overrides(d *draft) (dummyAddrs, error) {
	want, at := d.rule.dummy, d.rule.place
	want.src = cmp.Or(want.src, p.dummy.src)
	if p.hub != nil { // each far end has its address already
		return dummyAddrs{want.src, d.DummyDst}, nil
	}
	if top := p.dummy.dst; !want.dst.IsValid() && top.IsValid() && (d.peer < 0 || p.routes.peerOf(top) == d.peer) {
		want.dst, at = top, p.at("dummy_dst")
	}
	switch {
	case !want.dst.IsValid():
	case p.isOwn(want.dst):
		return want, at.errorf("dummy_dst %s is this host's own address; use the far end's", want.dst)
	case d.peer >= 0 && p.routes.peerOf(want.dst) != d.peer:
		return want, at.errorf("dummy_dst %s does not lead to peer %s, which gets this flow's real packets, so they would stand out; remove it, or keep the flow to one peer and use that peer's address",
			want.dst, label(p.plan.Peers[d.peer], d.peer))
	}
	return want, nil
}

func (p *planner) isOwn(a netip.Addr) bool {
	return slices.ContainsFunc(p.facts.Addrs, func(own netip.Prefix) bool { return own.Addr() == a })
}

// source returns the device's address for packets to dst, if it has one.
func (p *planner) source(dst netip.Addr) (src netip.Addr) {
	for _, own := range p.facts.Addrs {
		switch a := own.Addr(); {
		case own.Contains(dst):
			return a
		case a.Is4() == dst.Is4() && a.IsGlobalUnicast():
			src = cmp.Or(src, a)
		}
	}
	return src
}

// destination chooses where a flow's dummies go. It prefers the family of src, then one in which the device has
// an address, and among equals IPv4, whose dummies every VPN carries. It fails only for a WireGuard peer.
func (p *planner) destination(d *draft, src netip.Addr) netip.Addr {
	var tiers [][]netip.Addr // each from the better to the worse
	if d.peer >= 0 {
		tiers = append(tiers, p.peerAddresses(d.peer))
	} else {
		var single, subnet []netip.Addr
		for _, dst := range d.Match.Dst {
			if dst.IsSingleIP() {
				single = append(single, dst.Addr())
			}
		}
		for _, own := range p.facts.Addrs {
			if own.Addr().IsGlobalUnicast() {
				subnet = append(subnet, p.firstHost(own.Masked().Addr(), lastAddr(own)))
			}
		}
		tiers = append(tiers, single, append(slices.Clone(p.facts.Remote), subnet...), []netip.Addr{dummy4, dummy6})
	}
	merit := func(a netip.Addr) (m int) {
		for _, good := range []bool{src.IsValid() && src.Is4() == a.Is4(), p.source(a).IsValid(), a.Is4()} {
			if m *= 2; good {
				m++
			}
		}
		return m
	}
	for _, tier := range tiers {
		if tier = slices.DeleteFunc(tier, func(a netip.Addr) bool { return !p.usable(a) }); len(tier) > 0 {
			return slices.MaxFunc(tier, func(a, b netip.Addr) int { return merit(a) - merit(b) })
		}
	}
	return netip.Addr{}
}

// peerAddresses returns addresses that lead to the peer, from the likeliest to be its own.
func (p *planner) peerAddresses(peer int) []netip.Addr {
	var near, subnet, far []netip.Addr
	for _, allowed := range p.plan.Peers[peer].AllowedIPs {
		switch a := allowed.Addr(); {
		case !allowed.IsSingleIP():
		case slices.ContainsFunc(p.facts.Addrs, func(own netip.Prefix) bool { return own.Contains(a) }):
			near = append(near, a)
		default:
			far = append(far, a)
		}
	}
	slices.SortFunc(near, netip.Addr.Compare)
	slices.SortFunc(far, netip.Addr.Compare)
	for _, own := range p.facts.Addrs {
		for _, r := range p.peerRoutes[peer].within(own) {
			if r = r.clip(own); own.Addr().IsGlobalUnicast() {
				subnet = append(subnet, p.firstHost(r.first, r.last))
			}
		}
	}
	far = append(far, dummy4, dummy6)
	for _, r := range p.peerRoutes[peer] {
		far = append(far, p.firstHost(r.first, r.last))
	}
	return slices.DeleteFunc(slices.Concat(near, subnet, far), func(a netip.Addr) bool { return !a.IsValid() || p.routes.peerOf(a) != peer })
}

// usable reports whether a can be the far end's address.
func (p *planner) usable(a netip.Addr) bool {
	return unicast(a) && !slices.ContainsFunc(p.facts.Addrs, func(own netip.Prefix) bool {
		edge := a == own.Masked().Addr() || a.Is4() && a == lastAddr(own)
		return a == own.Addr() || edge && own.Bits() < a.BitLen()-1
	})
}

// firstHost returns the first usable address of a run, if there is one near its start or at its end.
// In a longer run it passes over a first address that looks like a network's.
func (p *planner) firstHost(first, last netip.Addr) netip.Addr {
	if b := first.AsSlice(); b[len(b)-1]%4 == 0 && first.Next().Less(last) && first != last {
		first = first.Next()
	}
	for range len(p.facts.Addrs) + 2 {
		if first.IsValid() && !last.Less(first) && p.usable(first) {
			return first
		}
		first = first.Next()
	}
	if p.usable(last) {
		return last
	}
	return netip.Addr{}
}
