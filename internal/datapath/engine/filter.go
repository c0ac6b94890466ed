package engine

import (
	"net/netip"

	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"pfshaper/internal/vpn"
)

// A filter stands in for the VPN's own, which cannot see into a packed frame. The zero value passes everything.
type filter struct{ dst *netipx.IPSet }

func newFilter(f vpn.Filter) filter {
	if !f.Filtered {
		return filter{}
	}
	return filter{vpn.SetOf(f.Dst...)}
}

// passes reports whether the VPN would have let in a packet from a far end's own sources. It holds at least an IP header.
func (f filter) passes(packet []byte) bool {
	if f.dst == nil {
		return true
	}
	proto, dst := packet[9], netip.AddrFrom4([4]byte(packet[16:]))
	if packet[0]>>4 == 6 {
		proto, dst = packet[6], netip.AddrFrom16([16]byte(packet[24:]))
	}
	switch proto {
	case unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6, unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_FRAGMENT:
		return f.dst.Contains(dst)
	}
	return false
}
