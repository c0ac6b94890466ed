package host

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
)

// outsideAddrs are addresses that only a default route leads to. They are looked up, never sent to.
var outsideAddrs = []net.IP{net.ParseIP("192.0.0.8"), net.ParseIP("3fff::8")}

// gateways returns the next hops of the default routes through a device, IPv4's first.
func gateways(ifindex int) (hops []netip.Addr) {
	for _, ip := range outsideAddrs {
		routes, err := netlink.RouteGetWithOptions(ip, &netlink.RouteGetOptions{OifIndex: ifindex})
		if err != nil || len(routes) == 0 || routes[0].LinkIndex != ifindex {
			continue
		}
		if hop := gatewayOf(routes[0]); hop.IsValid() {
			hops = append(hops, hop)
		}
	}
	return hops
}

func gatewayOf(route netlink.Route) netip.Addr {
	if via, ok := route.Via.(*netlink.Via); ok {
		return nlx.Addr(via.Addr)
	}
	return nlx.Addr(route.Gw)
}

// SourcesBy returns the addresses that the kernel would send from by a device, to the world beyond it.
func SourcesBy(device string) (sources []netip.Addr) {
	for _, ip := range outsideAddrs {
		routes, err := netlink.RouteGetWithOptions(ip, &netlink.RouteGetOptions{Oif: device})
		if err == nil && len(routes) > 0 && nlx.Addr(routes[0].Src).IsGlobalUnicast() {
			sources = append(sources, nlx.Addr(routes[0].Src))
		}
	}
	return sources
}

// NextHop returns a device's gateway, if it has one, and the gateway's link address, if that is known.
// With probe, it has the kernel ask the gateway now. Doing so at a steady pace keeps the entry fresh;
// left alone, the kernel would ask only when there is traffic, and so show that there is.
func NextHop(ifindex int, probe bool) (gateway netip.Addr, mac net.HardwareAddr) {
	hops := gateways(ifindex)
	for _, hop := range hops {
		if found := neighbour(ifindex, hop, probe); found != nil && mac == nil {
			gateway, mac = hop, found
		}
	}
	if mac == nil && len(hops) > 0 {
		gateway = hops[0]
	}
	return gateway, mac
}

func neighbour(ifindex int, a netip.Addr, probe bool) net.HardwareAddr {
	family := unix.AF_INET6
	if a.Is4() {
		family = unix.AF_INET
	}
	all, _ := nlx.List(func() ([]netlink.Neigh, error) { return netlink.NeighList(ifindex, family) })
	for _, n := range all {
		if nlx.Addr(n.IP) != a || len(n.HardwareAddr) != 6 || n.State&(netlink.NUD_FAILED|netlink.NUD_INCOMPLETE) != 0 {
			continue
		}
		if probe && n.State&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) == 0 {
			n.State = netlink.NUD_PROBE
			_ = netlink.NeighSet(&n) // the next round tries again
		}
		return n.HardwareAddr
	}
	_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: ifindex, Family: family, IP: a.AsSlice(), Flags: netlink.NTF_USE})
	return nil
}

// An Egress is the way by which packets to some address leave.
type Egress struct {
	Name   string
	Index  int
	Layer3 bool

	Source, Gateway netip.Addr // not valid if the route has none
	DeviceMTU       int
	RouteMTU        int // the route's own, or what the kernel has learnt from ICMP and not yet forgotten; otherwise 0
}

// ErrNoRoute is wrapped by the error for an address that packets cannot be sent to.
var ErrNoRoute = errors.New("there is no route to the endpoint")

// RouteTo finds the device for packets that carry a firewall mark.
func RouteTo(a netip.Addr, mark uint32) (Egress, error) {
	routes, err := netlink.RouteGetWithOptions(a.AsSlice(), &netlink.RouteGetOptions{Mark: mark, Oif: a.Zone()})
	if err != nil || len(routes) == 0 {
		return Egress{}, fmt.Errorf("%w (%v)", ErrNoRoute, err)
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if nlx.Gone(err) {
		return Egress{}, fmt.Errorf("%w (%v)", ErrNoRoute, err)
	} else if err != nil {
		return Egress{}, err
	}
	attrs := link.Attrs()
	if attrs.Flags&net.FlagLoopback != 0 {
		return Egress{}, fmt.Errorf("the endpoint is on this host")
	}
	return Egress{
		Name: attrs.Name, Index: attrs.Index, Layer3: attrs.EncapType != "ether",
		Source: nlx.Addr(routes[0].Src), Gateway: gatewayOf(routes[0]), DeviceMTU: attrs.MTU, RouteMTU: routes[0].MTU,
	}, nil
}
