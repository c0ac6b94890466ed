package vpn

import (
	"net/netip"
	"slices"

	"pfshaper/internal/units"
)

// Tailscale is a hub with habits of its own. It drops IPv6 dummies. It answers for MagicDNS's addresses itself. It
// enforces the tailnet's access rules on what arrives, but cannot see into a packed frame. And it moves the default
// route and each subnet route from one node to another at any time, and tells of it only afterwards.

// A Tailnet is what tailscaled says about this node and the others.
type Tailnet struct {
	Nodes []TailscaleNode
	// Accepts are the destinations for which this node takes packets: its addresses, and the routes that it offers.
	Accepts    []netip.Prefix
	RulesKnown bool // the access rules could be read
	SSH        bool // tailscaled runs its own SSH server
	Serves     bool // tailscaled serves ports, through serve or funnel
}

// A TailscaleNode is another node of the tailnet.
type TailscaleNode struct {
	Addr     netip.Addr     // in IPv4, if it has that
	Prefixes []netip.Prefix // its addresses, and the subnet routes that lead to it
	Exit     bool           // it is the exit node in use
	// FullAccess says that the rules let all of Prefixes reach all of Accepts, by ICMP and on every TCP and UDP port.
	FullAccess bool
}

var magicDNS = []netip.Prefix{netip.MustParsePrefix("100.100.100.100/32"), netip.MustParsePrefix("fd7a:115c:a1e0::53/128")}

func (t *Tailnet) runsServers() bool { return t != nil && (t.SSH || t.Serves) }

func (t *Tailnet) whyNoPacking() string {
	const why = "packed packets get past Tailscale's access rules, "
	switch {
	case t == nil || !t.RulesKnown:
		return why + "and those cannot be read; run as root, with tailscaled's socket in reach"
	case t.SSH:
		return why + "and past its SSH server; run 'tailscale set --ssh=false'"
	}
	return why + "so they are taken only from a node that may reach every port here; grant it that, and leave shields-up off"
}

// addNodes enters the tailnet's nodes. The exit node in use goes into exit.
func (h *hubLister) addNodes(exit *candidate) {
	for _, node := range h.Tailnet.Nodes {
		end := exit
		if !node.Exit {
			end = new(candidate)
			h.candidates = append(h.candidates, end)
		}
		*end = candidate{addr: node.Addr, dummyDst: node.Addr, prefixes: slices.Clone(node.Prefixes)}
		end.fullAccess = node.FullAccess && !h.Tailnet.SSH
	}
}

// listTailnet gives up the far ends that dummies cannot reach, and packing where it would get past the access rules.
func (h *hubLister) listTailnet() *List {
	var only6, restricted []string
	for _, end := range h.served() {
		switch {
		case end.dummyDst.Is6():
			end.served = false
			only6 = append(only6, end.addr.String())
		case !end.fullAccess:
			restricted = append(restricted, end.addr.String())
		}
	}
	if len(only6) > 0 {
		h.warn("blocked, since Tailscale drops IPv6 dummies: %s; add the node's IPv4 address to the flow's dst", units.Some(only6))
	}
	if h.Tailnet == nil {
		h.warn("tailscaled cannot be asked, so its nodes' other addresses are unknown, the exit node's among them; " +
			"run as root, with its socket in reach. What it sends itself (Tailscale SSH, serve, MagicDNS's look-ups) leaves unshaped")
	}
	noPacking := h.settings.Pack && len(restricted) > 0
	if noPacking {
		h.warn("packing and pairing are off because of %s: %s", units.Some(restricted), h.Tailnet.whyNoPacking())
		h.settings.Pair = false
	}

	list := h.list()
	list.NoPacking = noPacking
	list.Local, list.LocalName = magicDNS, "magicdns"
	// A daemon goes on unpacking for a while after packing ends. Here it must let nothing in then.
	list.Inbound.Filtered = true
	if h.Tailnet != nil && len(restricted) == 0 {
		list.Inbound.Dst = SetOf(h.Tailnet.Accepts...).Prefixes()
	}
	for i, end := range h.served() {
		list.Ends[i].Routes = h.routesTo(end, list.Ends[i].Addresses)
	}
	return list
}

// routesTo divides the addresses that lead to a node: its own, each subnet from the narrowest on, and the default route.
// A route's dummies are addressed inside it, so wherever Tailscale sends its packets, it sends their dummies too.
func (h *hubLister) routesTo(end *candidate, addresses Table) (all []Route) {
	left := addresses.Set()
	take := func(name string, prefixes ...netip.Prefix) Route {
		wanted := SetOf(prefixes...)
		route := Route{Name: name, Addresses: Intersect(left, wanted)}
		left = Subtract(left, wanted)
		return route
	}
	own := take("", h.Pools...)
	own.DummyDst = end.addr
	if own.Addresses.Contains(end.dummyDst) {
		own.DummyDst = end.dummyDst
	}
	all = append(all, own)

	subnets := slices.DeleteFunc(slices.Clone(end.prefixes), isDefaultRoute)
	slices.SortFunc(subnets, func(a, b netip.Prefix) int { return b.Bits() - a.Bits() })
	for _, subnet := range subnets {
		route := take(subnet.String(), subnet)
		if runs := route.Addresses.Ranges(); len(runs) > 0 && subnet.Addr().Is4() {
			route.DummyDst = h.device.firstHost(runs[0].From(), runs[0].To())
		}
		all = append(all, route)
	}

	exit := take("exit", Everywhere...)
	if exit.Addresses.Contains(dummy4) {
		exit.DummyDst = dummy4
	}
	return append(all, exit)
}
