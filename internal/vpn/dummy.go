package vpn

import (
	"cmp"
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// The addresses of last resort, from the ranges set aside for dummies (RFC 7600 and RFC 9780).
var (
	dummy4 = netip.MustParseAddr("192.0.0.8")
	dummy6 = netip.MustParseAddr("100:0:0:1::1")
)

// Placeholder returns the address of last resort in the family of a.
func Placeholder(a netip.Addr) netip.Addr {
	if a.Is4() {
		return dummy4
	}
	return dummy6
}

// Unicast reports whether a can be another host's address.
func Unicast(a netip.Addr) bool { return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() }

// IsOwn reports whether a is one of the device's addresses.
func (d Device) IsOwn(a netip.Addr) bool {
	return slices.ContainsFunc(d.Addrs, func(own netip.Prefix) bool { return own.Addr() == a })
}

// Source returns the device's address for packets to dst, if it has one.
func (d Device) Source(dst netip.Addr) (src netip.Addr) {
	for _, own := range d.Addrs {
		switch a := own.Addr(); {
		case own.Contains(dst):
			return a
		case a.Is4() == dst.Is4() && a.IsGlobalUnicast():
			src = cmp.Or(src, a)
		}
	}
	return src
}

// choose returns the best usable address of the first tier that has one. It prefers the family of src, then one in
// which the device has an address, then IPv4, whose dummies every VPN carries, and among equals the earlier.
func (d Device) choose(src netip.Addr, tiers ...[]netip.Addr) netip.Addr {
	merit := func(a netip.Addr) (m int) {
		if src.IsValid() && src.Is4() == a.Is4() {
			m += 4
		}
		if d.Source(a).IsValid() {
			m += 2
		}
		if a.Is4() {
			m++
		}
		return m
	}
	for _, tier := range tiers {
		tier = slices.DeleteFunc(tier, func(a netip.Addr) bool { return !d.usable(a) })
		if len(tier) > 0 {
			return slices.MaxFunc(tier, func(a, b netip.Addr) int { return merit(a) - merit(b) })
		}
	}
	return netip.Addr{}
}

// usable reports whether a can be a far end's address.
func (d Device) usable(a netip.Addr) bool {
	reserved := func(subnet netip.Prefix) bool {
		network := a == subnet.Masked().Addr()
		broadcast := a.Is4() && a == netipx.PrefixLastIP(subnet)
		allAreHosts := subnet.Bits() >= a.BitLen()-1
		return !allAreHosts && (network || broadcast)
	}
	return Unicast(a) && !d.IsOwn(a) && !slices.ContainsFunc(d.Addrs, reserved)
}

// firstHost returns the first usable address of a run, if there is one near its start or at its end.
// In a longer run it passes over a first address that looks like a network's.
func (d Device) firstHost(first, last netip.Addr) netip.Addr {
	if first.As16()[15]%4 == 0 && first.Next().Less(last) && first != last {
		first = first.Next()
	}
	for range len(d.Addrs) + 2 {
		if first.IsValid() && !last.Less(first) && d.usable(first) {
			return first
		}
		first = first.Next()
	}
	if d.usable(last) {
		return last
	}
	return netip.Addr{}
}
