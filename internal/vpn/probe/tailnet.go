package probe

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"pfshaper/internal/vpn"
)

// A tailscaleAnswer holds the fields that we read of tailscaled's answers. None is a secret.
type tailscaleAnswer struct {
	Status struct {
		TailscaleIPs []netip.Addr
		Peer         map[string]struct {
			TailscaleIPs  []netip.Addr
			PrimaryRoutes []netip.Prefix
			ExitNode      bool
		}
	}
	Prefs *struct {
		ShieldsUp, RunSSH bool
		AdvertiseRoutes   []netip.Prefix
	}
	Serve struct {
		TCP, Services, Foreground map[string]struct{}
	}
	Filter []filterRule
}

// A filterRule lets some sources reach some ports.
type filterRule struct {
	IPProto []protocol
	Srcs    []netip.Prefix
	Dsts    []struct {
		Net   netip.Prefix
		Ports struct{ First, Last uint16 }
	}
}

// A protocol is an IP protocol's number.
type protocol int

// isFor reports whether the answer comes from the node that has these addresses.
func (a *tailscaleAnswer) isFor(addrs []netip.Prefix) bool {
	return slices.ContainsFunc(addrs, func(own netip.Prefix) bool { return slices.Contains(a.Status.TailscaleIPs, own.Addr()) })
}

// tailnet describes the nodes. A subnet route counts only if it is among the kernel's routes: one that
// this host has not accepted does not lead to the node that offers it.
func (a *tailscaleAnswer) tailnet(routes []netip.Prefix, local func() ([]netip.Prefix, error)) *vpn.Tailnet {
	accepts := a.accepts(local)
	t := &vpn.Tailnet{
		Accepts:    accepts.Prefixes(),
		RulesKnown: a.Filter != nil && a.Prefs != nil,
		SSH:        a.Prefs != nil && a.Prefs.RunSSH,
		Serves:     len(a.Serve.TCP)+len(a.Serve.Services)+len(a.Serve.Foreground) > 0,
	}
	trusted := a.fullAccess(accepts)
	for _, peer := range a.Status.Peer {
		if len(peer.TailscaleIPs) == 0 {
			continue
		}
		node := vpn.TailscaleNode{Addr: slices.MinFunc(peer.TailscaleIPs, netip.Addr.Compare), Exit: peer.ExitNode}
		for _, addr := range peer.TailscaleIPs {
			node.Prefixes = append(node.Prefixes, netip.PrefixFrom(addr, addr.BitLen()))
		}
		for _, route := range peer.PrimaryRoutes {
			if _, accepted := slices.BinarySearchFunc(routes, route, netip.Prefix.Compare); accepted && route.Bits() > 0 {
				node.Prefixes = append(node.Prefixes, route)
			}
		}
		node.FullAccess = !slices.ContainsFunc(node.Prefixes, func(p netip.Prefix) bool { return !trusted.ContainsPrefix(p) })
		t.Nodes = append(t.Nodes, node)
	}
	slices.SortFunc(t.Nodes, func(a, b vpn.TailscaleNode) int { return a.Addr.Compare(b.Addr) })
	return t
}

// notOffered are the networks that an exit node keeps from its users, besides those on its own links.
var notOffered = []string{
	"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16", "224.0.0.0/4", "100.64.0.0/10",
	"fe80::/10", "ff00::/8", "fd7a:115c:a1e0::/48",
}

// accepts returns the destinations for which tailscaled lets packets in.
func (a *tailscaleAnswer) accepts(local func() ([]netip.Prefix, error)) *netipx.IPSet {
	var offered []netip.Prefix
	if a.Prefs != nil {
		offered = a.Prefs.AdvertiseRoutes
	}
	var b netipx.IPSetBuilder
	for _, route := range offered {
		if route.Bits() > 0 {
			continue
		}
		networks, err := local()
		if err != nil {
			continue
		}
		b.AddPrefix(route)
		for _, network := range networks {
			b.RemovePrefix(network)
		}
		for _, network := range networks {
			if own := network.Addr(); own.IsGlobalUnicast() {
				b.Add(own)
			}
		}
		for _, text := range notOffered {
			b.RemovePrefix(netip.MustParsePrefix(text))
		}
	}
	for _, route := range offered {
		if route.Bits() > 0 {
			b.AddPrefix(route)
		}
	}
	for _, own := range a.Status.TailscaleIPs {
		b.Add(own)
	}
	set, _ := b.IPSet() // an invalid prefix is left out
	return set
}

// fullAccess returns the sources that one rule lets reach all of accepts, by ICMP and on every TCP and UDP port.
func (a *tailscaleAnswer) fullAccess(accepts *netipx.IPSet) *netipx.IPSet {
	const icmp, tcp, udp, icmp6 = 1, 6, 17, 58
	var sources netipx.IPSetBuilder
	for _, rule := range a.Filter {
		var barred netipx.IPSetBuilder
		barred.AddSet(accepts)
		for _, dst := range rule.Dsts {
			if dst.Ports.First <= 1 && dst.Ports.Last == 65535 {
				barred.RemovePrefix(dst.Net)
			}
		}
		left, _ := barred.IPSet()
		lacks := slices.ContainsFunc([]protocol{icmp, tcp, udp, icmp6}, func(p protocol) bool { return !slices.Contains(rule.IPProto, p) })
		if lacks || len(left.Ranges()) > 0 || a.Prefs == nil || a.Prefs.ShieldsUp {
			continue
		}
		for _, src := range rule.Srcs {
			sources.AddPrefix(src)
		}
	}
	set, _ := sources.IPSet()
	return set
}
