package nlx

import (
	"net"
	"net/netip"
)

// Addr converts an address. One of IPv4 comes out as that, in whichever form it was.
func Addr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

// Prefix converts an address with a mask, which decides its family.
func Prefix(n net.IPNet) netip.Prefix {
	length, size := n.Mask.Size()
	a := Addr(n.IP)
	if size == 128 {
		a = netip.AddrFrom16(a.As16())
	}
	return netip.PrefixFrom(a, length)
}
