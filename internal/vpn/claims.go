package vpn

import (
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// addClaimed serves the far ends that the file names: by dummy_dst, or by a dst that lies with one of them.
func (h *hubLister) addClaimed() error {
	h.index()
	if h.Tailnet == nil {
		if err := h.addNetworks(); err != nil {
			return err
		}
		h.index()
	}
	for _, flow := range h.settings.Flows {
		if _, err := h.serveDummyDst(flow); err != nil {
			return err
		}
		for _, dst := range flow.Dst {
			if end := h.endHolding(dst); end != nil {
				end.served = true
			}
		}
	}
	end, err := h.serveDummyDst(h.settings.Default)
	if end != nil && !h.hasMain() {
		end.main = true
	}
	return err
}

// endHolding returns the far end to which a prefix leads from its first address to its last, or nil.
func (h *hubLister) endHolding(p netip.Prefix) *candidate {
	if p.IsSingleIP() {
		return h.endAt(p.Addr())
	}
	if i := h.table.EndOf(p.Masked().Addr()); i > nobody && i == h.table.EndOf(netipx.PrefixLastIP(p)) {
		return h.candidates[i]
	}
	return nil
}

// serveDummyDst serves the far end that a dummy_dst leads to, if one is set.
func (h *hubLister) serveDummyDst(c Claim) (*candidate, error) {
	a := c.DummyDst
	switch {
	case !a.IsValid():
		return nil, nil
	case h.device.IsOwn(a):
		return nil, c.Errorf("dummy_dst %s is this host's own address; use the far end's", a)
	case h.Kind == Tailscale && a.Is6():
		return nil, c.Errorf("dummy_dst %s is IPv6, and Tailscale drops such dummies; use the node's IPv4 address", a)
	}
	end := h.endAt(a)
	if end == nil {
		h.warn("dummy_dst %s leads to no far end of %s", a, h.device.Name)
		return nil, nil
	}
	end.served, end.dummyDst = true, a
	return end, nil
}

// addNetworks takes the file's word for what lies behind a far end.
func (h *hubLister) addNetworks() error {
	owners := map[netip.Prefix]*candidate{}
	for _, flow := range h.settings.Flows {
		named, networks := h.networksOf(flow)
		for _, dst := range networks {
			end := h.endAt(named)
			if end == nil {
				break
			}
			if other := owners[dst]; other != nil && other != end {
				return flow.Errorf("dst %s cannot lie behind both %s and %s, as the flows say; "+
					"give each far end a flow with only its own addresses", dst, other.addr, end.addr)
			}
			owners[dst] = end
			end.prefixes = append(end.prefixes, dst)
		}
	}
	return nil
}

// networksOf returns the one far end that a flow names, if it does, and the other destinations that it gives that end.
// Within a pool those are at most one address, of the other family, since any more are other far ends'.
func (h *hubLister) networksOf(flow Claim) (named netip.Addr, networks []netip.Prefix) {
	var own4, own6 []netip.Prefix
	for _, dst := range flow.Dst {
		switch {
		case !dst.IsSingleIP() || !h.mayBeOwn(dst.Addr()):
		case dst.Addr().Is4():
			own4 = append(own4, dst)
		default:
			own6 = append(own6, dst)
		}
	}
	named = flow.DummyDst
	if !named.IsValid() {
		if max(len(own4), len(own6)) != 1 {
			return named, nil
		}
		named = slices.Concat(own4, own6)[0].Addr()
	}
	twins := own4
	if named.Is4() {
		twins = own6
	}
	for _, dst := range flow.Dst {
		dst = dst.Masked()
		inPool := slices.ContainsFunc(h.Pools, func(pool netip.Prefix) bool { return pool.Bits() <= dst.Bits() && pool.Contains(dst.Addr()) })
		belongs := !inPool || slices.Equal(twins, []netip.Prefix{dst})
		if belongs && dst != single(named) {
			networks = append(networks, dst)
		}
	}
	return named, networks
}
