package vpn

import (
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// A tunnel with a single far end sends every packet there, so its flows need no splitting.
// The far end is known by the address that the dummies go to.

// GuessDummyDst chooses where the dummies go of a flow that selects dst. They come from src, which may be invalid.
// With nothing to go by, it returns a Placeholder.
func (d Device) GuessDummyDst(dst []netip.Prefix, src netip.Addr) netip.Addr {
	var named []netip.Addr
	for _, p := range dst {
		if p.IsSingleIP() {
			named = append(named, p.Addr())
		}
	}
	neighbours := slices.Clone(d.Remote)
	for _, own := range d.Addrs {
		if own.Addr().IsGlobalUnicast() {
			neighbours = append(neighbours, d.firstHost(own.Masked().Addr(), netipx.PrefixLastIP(own)))
		}
	}
	return d.choose(src, named, neighbours, []netip.Addr{dummy4, dummy6})
}

// SingleEnds returns the far end of each private flow. That of the last flow, which takes everything else, may send
// from anywhere. Unless count is One, a flow whose dummies go to another host of the device's subnet has an end of
// its own, since a server need not have the first address, and so may not have been recognised.
func (d Device) SingleEnds(flows []Claim, count Count) []FarEnd {
	if len(flows) == 0 {
		return nil
	}
	main := flows[len(flows)-1].DummyDst
	sources := map[netip.Addr][]netip.Prefix{main: Everywhere}
	owners := make([]netip.Addr, len(flows))
	for i, f := range flows {
		owners[i] = main
		a := f.DummyDst
		neighbour := a != main && a.Is4() == main.Is4() && anyContains(d.Addrs, a)
		if neighbour && count != One {
			owners[i] = a
			sources[a] = append(append(sources[a], single(a)), f.Dst...)
		}
	}
	ends := make([]FarEnd, len(flows))
	for i, a := range owners {
		ends[i] = FarEnd{Key: a.String(), Name: a.String(), Sources: sources[a]}
	}
	return ends
}
