// Package probe reads what package vpn needs to know of a tunnel, from the kernel and from the program that runs it.
// It changes nothing, and keeps no secret.
package probe

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/vpn"
)

// A TUN device does not say which program reads it, or how many far ends that has. This file tells from what shows
// around the device: its name, addresses and routes, the control sockets in its network namespace, and its program.

// A tunnelView is what shows of a tunnel whose peers cannot be read.
type tunnelView struct {
	name, kind string
	addrs      []netip.Prefix
	remote     []netip.Addr
	routes     []netip.Prefix
	sockets    []string
	program    program
}

// Tunnel looks behind a device that has some addresses of its own, and knows some of the far end's.
// The hub is nil for a tunnel that is known to have one far end.
func Tunnel(link netlink.Link, addrs []netip.Prefix, remote []netip.Addr) (hub *vpn.Hub, habits vpn.Habits, err error) {
	v := tunnelView{name: link.Attrs().Name, kind: link.Type(), addrs: addrs, remote: remote, program: programOf(link)}
	_, bound := link.(*netlink.Vti)
	habits = v.program.Habits
	habits.CopiesDF = bound || v.kind == "xfrm"
	if bound && v.program.oneFarEnd {
		return nil, habits, nil
	}
	v.routes, err = routesInto(link)
	if err != nil {
		return nil, habits, fmt.Errorf("list the routes of %s: %w", v.name, err)
	}
	if v.kind == "tuntap" {
		v.sockets, err = listeningSockets()
		if err != nil {
			return nil, habits, fmt.Errorf("look for the program behind %s: %w", v.name, err)
		}
	}
	hub = v.hub()
	if hub != nil && hub.Kind == vpn.Tailscale {
		hub.Tailnet, habits.Protocol = tailnets.read(v), vpn.WireGuardProtocol
	}
	return hub, habits, nil
}

// hub returns nil for a tunnel that is known to have one far end.
func (v tunnelView) hub() *vpn.Hub {
	// An IPsec device is commonly left without an address, and counts what it drops.
	leadsSomewhere := v.ownAddress().IsValid() || len(v.remote) > 0 || v.kind == "xfrm"
	switch {
	case v.program.oneFarEnd && v.kind != "xfrm" && leadsSomewhere:
		return nil
	case v.isTailscale():
		return &vpn.Hub{Kind: vpn.Tailscale, Pools: tailscalePools, Routes: v.routes}
	case v.isWireGuard():
		// Routes are left out, since they need not follow the allowed IPs.
		return &vpn.Hub{Kind: vpn.HiddenWireGuard}
	}
	// An IPsec server has one far end only until its second client comes.
	switch server := v.server(); {
	case server != nil:
		return server
	case v.program.oneFarEnd && leadsSomewhere:
		return nil
	case v.program.oneFarEnd:
		return &vpn.Hub{Kind: vpn.Unaddressed}
	}
	return &vpn.Hub{Kind: vpn.Unknown, FirstClient: v.likeliestFarEnd()}
}

// ownAddress prefers IPv4: an OpenVPN client's IPv6 address may be anywhere in the subnet.
func (v tunnelView) ownAddress() (own netip.Prefix) {
	for _, p := range v.addrs {
		if !p.Addr().IsGlobalUnicast() {
			continue
		}
		if p.Addr().Is4() {
			return p
		}
		own = cmp.Or(own, p)
	}
	return own
}

// server recognises a VPN server by its addresses, or returns nil. Its default route is left out unless OpenVPN runs
// it: a mesh chooses among its nodes by networks that no route shows.
func (v tunnelView) server() *vpn.Hub {
	subnet := v.ownAddress()
	own := subnet.Addr()
	if !subnet.IsValid() {
		return nil
	}
	hub := &vpn.Hub{Kind: vpn.Server}
	if v.program.server {
		hub.Routes = v.routes
	}
	leads := func(pool netip.Prefix) bool {
		return pool.Masked().Addr().Next() == own && pool.Bits() <= own.BitLen()-3
	}
	if leads(subnet) {
		hub.FirstClient = own.Next()
		return hub
	}
	// With OpenVPN's topology net30 the server has a point-to-point address, and a route to the whole pool.
	// Its first client has the second address of the second /30.
	if pool := slices.IndexFunc(v.routes, leads); pool >= 0 && slices.Contains(v.remote, own.Next()) {
		hub.Pools, hub.FirstClient = []netip.Prefix{v.routes[pool]}, own.Next().Next().Next().Next().Next()
		return hub
	}
	return nil
}

// likeliestFarEnd returns the device's peer or gateway, or else the first other host of its subnet. It may be invalid.
func (v tunnelView) likeliestFarEnd() netip.Addr {
	if i := slices.IndexFunc(v.remote, netip.Addr.IsGlobalUnicast); i >= 0 {
		return v.remote[i]
	}
	subnet := v.ownAddress()
	if !subnet.IsValid() || subnet.IsSingleIP() {
		return netip.Addr{}
	}
	first := subnet.Masked().Addr()
	if subnet.Bits() < first.BitLen()-1 { // in a subnet of two, both are hosts
		first = first.Next()
	}
	if first == subnet.Addr() {
		return first.Next()
	}
	return first
}

// isWireGuard recognises WireGuard in user space. The kernel lists a socket even where its file is out of reach;
// the name serves where the program runs in another network namespace.
func (v tunnelView) isWireGuard() bool {
	return v.kind == "tuntap" && (strings.HasPrefix(v.name, "wg") || slices.ContainsFunc(v.sockets, func(socket string) bool {
		return strings.TrimPrefix(socket, "/var") == path.Join("/run/wireguard", v.name+".sock")
	}))
}

// routesInto returns the destinations that any table routes into a device, sorted.
func routesInto(link netlink.Link) (all []netip.Prefix, err error) {
	filter := &netlink.Route{LinkIndex: link.Attrs().Index, Table: unix.RT_TABLE_UNSPEC, Type: unix.RTN_UNICAST}
	routes, err := nlx.List(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, filter, netlink.RT_FILTER_OIF|netlink.RT_FILTER_TABLE|netlink.RT_FILTER_TYPE)
	})
	for _, r := range routes {
		switch {
		case r.Dst == nil:
		case r.Family == netlink.FAMILY_V4:
			length, _ := r.Dst.Mask.Size()
			all = append(all, netip.PrefixFrom(nlx.Addr(r.Dst.IP), length))
		case r.Family == netlink.FAMILY_V6:
			all = append(all, nlx.Prefix(*r.Dst))
		}
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	return slices.Compact(all), err
}

// listeningSockets returns the paths of the Unix sockets that listen in this network namespace.
func listeningSockets() (paths []string, err error) {
	table, err := os.ReadFile("/proc/thread-self/net/unix")
	const flags, name, listens = 3, 7, "00010000"
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > name && fields[flags] == listens {
			paths = append(paths, fields[name])
		}
	}
	return paths, err
}
