package network

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"
)

// forgetConnections ends what some addresses have open through this machine.
func forgetConnections(from []net.IPNet) error {
	var filters []netlink.CustomConntrackFilter
	for _, source := range from {
		filter := new(netlink.ConntrackFilter)
		if ones, _ := source.Mask.Size(); ones > 0 && filter.AddIPNet(netlink.ConntrackOrigSrcIP, &source) == nil {
			filters = append(filters, filter)
		}
	}
	return forget(filters...)
}

// forgetPort has NAT decide anew for what comes to a UDP port.
func forgetPort(port uint16) error {
	filter := new(netlink.ConntrackFilter)
	if err := errors.Join(filter.AddProtocol(unix.IPPROTO_UDP), filter.AddPort(netlink.ConntrackOrigDstPort, port)); err != nil {
		return err
	}
	return forget(filter)
}

// strayFilter matches the connections from some networks to elsewhere whose source NAT has not put into a block.
type strayFilter struct{ from, block []netip.Prefix }

func (f strayFilter) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	in := func(prefixes []netip.Prefix, ip net.IP) bool {
		a, _ := netipx.FromStdIP(ip)
		return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
	}
	return in(f.from, flow.Forward.SrcIP) && !in(f.from, flow.Reverse.SrcIP) && !in(f.block, flow.Reverse.DstIP)
}

func forget(filters ...netlink.CustomConntrackFilter) (err error) {
	for _, family := range []netlink.InetFamily{unix.AF_INET, unix.AF_INET6} {
		_, trouble := netlink.ConntrackDeleteFilters(netlink.ConntrackTable, family, filters...)
		if !errors.Is(trouble, unix.ENOENT) && !errors.Is(trouble, netlink.ErrDumpInterrupted) { // entries end by themselves meanwhile
			err = errors.Join(err, trouble)
		}
	}
	return err
}
