package vpn

import (
	"fmt"
	"net/netip"
	"slices"

	"pfshaper/internal/units"
)

// A hub is a tunnel that chooses one of several far ends by each packet's address, and does not say which. Its far ends
// are gathered, in this order, from what the host can tell, from the file (claims.go), from the address of a server's
// first client, and from offers of pairing.

// A HubKind says why a tunnel is taken to have several far ends.
type HubKind string

// The kinds of hub.
const (
	Server          HubKind = "server"           // it has the first address of a pool, as OpenVPN's server does
	Tailscale       HubKind = "tailscale"        // see tailscale.go
	HiddenWireGuard HubKind = "hidden wireguard" // in user space, with a control socket that is out of reach
	Unaddressed     HubKind = "unaddressed"      // it has one far end, and no address tells where that is
	Unknown         HubKind = "unknown"          // nothing shows that it has only one far end
	declared        HubKind = "declared"         // the file says far_ends = "several"
)

// A Hub is what the host can tell about a tunnel that may have several far ends.
type Hub struct {
	Kind HubKind
	// Pools are the prefixes from which far ends get their own addresses. The device's subnets are pools too.
	Pools []netip.Prefix
	// FirstClient is the address that a server hands out first. On an Unknown hub it is the likeliest far end's.
	FirstClient netip.Addr
	// Routes are the destinations that the kernel routes into the device, in any table.
	// A default route among them is taken to lead to one far end.
	Routes []netip.Prefix
	// Tailnet is what tailscaled says, or nil if it cannot be asked.
	Tailnet *Tailnet
}

// A candidate is a far end of a hub. It is listed if it ends up served.
type candidate struct {
	addr     netip.Addr     // its own, which names it
	dummyDst netip.Addr     // leads to it
	prefixes []netip.Prefix // lead to it, unless a longer one leads elsewhere

	served     bool
	main       bool // see Entry
	guessed    bool // it is served only because a server's first client has this address
	fullAccess bool // see TailscaleNode
}

// nobody is the index of the candidate that holds the addresses which lead to no known far end. It is never served.
const nobody = 0

// A hubLister holds the making of one hub's list.
type hubLister struct {
	Hub
	device   Device
	settings Settings

	candidates []*candidate
	byAddr     map[netip.Addr]*candidate // those that were added under an address of their own
	table      Table                     // of the candidates' prefixes, as of the last call of index
	pairable   []netip.Prefix
	warnings   []string
}

// ListHub lists the far ends of a tunnel that does not show its peers. It returns nil if the tunnel has only one.
func ListHub(d Device, s Settings) (*List, error) {
	hub, err := hubOf(d, s)
	if hub == nil {
		return nil, err
	}
	h := &hubLister{Hub: *hub, device: d, settings: s, byAddr: map[netip.Addr]*candidate{}}
	h.addKnown()
	if err := h.addClaimed(); err != nil {
		return nil, err
	}
	h.addFirstClient()
	h.index()
	h.addHeard()
	h.index()
	for i, end := range h.candidates { // a later claim may have taken the address of an end's dummies
		end.served = end.served && h.table.EndOf(end.dummyDst) == i
	}
	if h.Kind == Tailscale {
		return h.listTailnet(), nil
	}
	return h.list(), nil
}

// hubOf weighs what the host can tell against what the file says. It returns nil for a tunnel with one far end.
func hubOf(d Device, s Settings) (*Hub, error) {
	unrecognised := d.Hub == nil || d.Hub.Kind == Unknown
	switch {
	case unrecognised && s.Count == Several:
		return &Hub{Kind: declared}, nil
	case d.Hub == nil:
		return nil, nil
	case d.Hub.Kind == Tailscale && s.Count == One:
		return nil, s.CountErrorf("%s is Tailscale's, which sends to each node apart; "+
			"remove far_ends, and name the far end with dummy_dst", d.Name)
	case s.Count == One:
		return nil, nil
	case d.Hub.Kind == Unaddressed && s.Count == "" && s.Default.DummyDst.IsValid():
		return nil, nil
	}
	return d.Hub, nil
}

func (h *hubLister) warn(format string, args ...any) {
	h.warnings = append(h.warnings, fmt.Sprintf(format, args...))
}

// linkScoped are the destinations that a hub drops, or copies to every far end.
var linkScoped = []netip.Prefix{
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("ff00::/8"), netip.MustParsePrefix("fe80::/10"),
}

// isDefaultRoute counts the halves too, in which VPNs often set it.
func isDefaultRoute(p netip.Prefix) bool { return p.Bits() <= 1 }

// addKnown enters what the host can tell: the pools, a tailnet's nodes, and the far end that has the default route.
func (h *hubLister) addKnown() {
	h.Pools = slices.Clone(h.Pools)
	for _, own := range h.device.Addrs {
		if !own.IsSingleIP() && own.Addr().IsGlobalUnicast() {
			h.Pools = append(h.Pools, own.Masked())
		}
	}
	unknown := &candidate{prefixes: slices.Concat(h.Pools, linkScoped)}
	exit := new(candidate)
	h.candidates = []*candidate{nobody: unknown, exit}
	if h.Tailnet != nil {
		h.addNodes(exit)
	}
	var defaults, others []netip.Prefix
	for _, route := range h.Routes {
		if isDefaultRoute(route) {
			defaults = append(defaults, route)
		} else if !route.IsSingleIP() || !anyContains(h.Pools, route.Addr()) {
			others = append(others, route)
		}
	}
	if len(defaults) == 0 {
		return
	}
	// These dummies follow the default route, so they go where the traffic does even when that changes.
	exit.dummyDst = dummy6
	if anyContains(defaults, dummy4) {
		exit.dummyDst = dummy4
	}
	if !exit.addr.IsValid() {
		exit.addr = exit.dummyDst
	}
	exit.served, exit.main = true, true
	exit.prefixes = append(exit.prefixes, defaults...)
	unknown.prefixes = append(unknown.prefixes, others...)
}

// mayBeOwn reports whether a can be a far end's own address, as against that of a host behind it.
func (h *hubLister) mayBeOwn(a netip.Addr) bool {
	inPool := len(h.Pools) == 0 || anyContains(h.Pools, a)
	return inPool && h.device.usable(a)
}

// index settles where each address leads.
func (h *hubLister) index() {
	prefixes := make([][]netip.Prefix, len(h.candidates))
	for i, end := range h.candidates {
		prefixes[i] = end.prefixes
	}
	h.table = NewTable(prefixes...)
}

// endAt returns the far end that an address leads to. If none is known, the address becomes one:
// whatever it leads to, dummies sent to it get there too. In a tailnet whose nodes are listed, it returns nil then.
func (h *hubLister) endAt(a netip.Addr) *candidate {
	if end := h.byAddr[a]; end != nil {
		return end
	}
	if i := h.table.EndOf(a); i > nobody {
		return h.candidates[i]
	}
	local := h.Kind == Tailscale && anyContains(magicDNS, a)
	if h.Tailnet != nil || local || !h.device.usable(a) {
		return nil
	}
	end := &candidate{addr: a, dummyDst: a, prefixes: []netip.Prefix{single(a)}}
	h.candidates = append(h.candidates, end)
	h.byAddr[a] = end
	return end
}

func (h *hubLister) hasMain() bool {
	return slices.ContainsFunc(h.candidates, func(e *candidate) bool { return e.main })
}

func (h *hubLister) served() []*candidate {
	return slices.DeleteFunc(slices.Clone(h.candidates), func(e *candidate) bool { return !e.served })
}

// addFirstClient lets a server with one client work without a file, and an unknown VPN reach its likeliest far end.
func (h *hubLister) addFirstClient() {
	named := slices.ContainsFunc(h.served(), func(e *candidate) bool { return h.mayBeOwn(e.addr) })
	if !h.FirstClient.IsValid() || named || h.settings.Count == Several {
		return
	}
	if end := h.endAt(h.FirstClient); end != nil && !end.served {
		end.served, end.guessed = true, true
		end.main = !h.hasMain()
	}
}

// addHeard serves the far ends that have offered pairing. A VPN checks its clients' source addresses, but a client
// may send from a whole network behind it, and in two families. So that each gets one share, only its own address
// counts, and only in IPv4 if the device has that.
func (h *hubLister) addHeard() {
	if !h.settings.Pair {
		return
	}
	pools := slices.Clone(h.Pools)
	if len(pools) == 0 {
		pools = slices.Clone(Everywhere)
	}
	if slices.ContainsFunc(h.device.Addrs, func(own netip.Prefix) bool { return own.Addr().Is4() }) {
		pools = slices.DeleteFunc(pools, func(pool netip.Prefix) bool { return pool.Addr().Is6() })
	}
	h.pairable = SetOf(pools...).Prefixes()
	room := h.settings.MaxEnds - len(h.served())
	var denied []string
	crowdedOut := 0
	for _, a := range h.device.Heard {
		if !anyContains(h.pairable, a) {
			continue
		}
		switch end := h.endAt(a); {
		case end == nil:
		case end.guessed:
			end.guessed, end.main = false, false
		case end.served:
		case h.Kind == Tailscale && !end.fullAccess:
			denied = append(denied, a.String())
		case room <= 0:
			crowdedOut++
		default:
			end.served = true
			room--
		}
	}
	if len(denied) > 0 {
		h.warn("not paired with %s, which offered it: %s", units.Some(denied), h.Tailnet.whyNoPacking())
	}
	if crowdedOut > 0 {
		h.warn("blocked: %d far ends that offered pairing, since a plan holds at most %d flows; use fewer flows a far end",
			crowdedOut, h.settings.MaxFlows)
	}
}

// list returns the candidates that are served.
func (h *hubLister) list() *List {
	var ends []Entry
	listedAt := map[*candidate]int{}
	for i, end := range h.served() {
		name := end.addr.String()
		ends = append(ends, Entry{FarEnd: FarEnd{Key: name, Name: name}, Label: name, DummyDst: end.dummyDst, Main: end.main})
		listedAt[end] = i
	}
	var table Table
	for _, run := range h.table {
		if i, listed := listedAt[h.candidates[run.End]]; listed {
			table = append(table, Run{run.First, run.Last, i})
		}
	}
	list := newList(ends, table)
	for i, end := range list.Ends {
		list.Ends[i].Sources = end.Addresses.Set().Prefixes()
	}
	list.Unlisted = h.explainUnlisted()
	list.Pairable = h.pairable
	list.Awaits = h.settings.Pair && h.Kind != HiddenWireGuard && h.Kind != Unaddressed
	list.Warnings = h.warnings
	return list
}

// explainUnlisted says which far ends have cover, why no others do, and how to change that.
func (h *hubLister) explainUnlisted() string {
	var names []string
	for _, end := range h.served() {
		switch {
		case end.guessed && h.Kind == Server:
			names = append(names, end.addr.String()+" (the first client's address)")
		case end.addr == Placeholder(end.addr):
			names = append(names, "the default route")
		default:
			names = append(names, end.addr.String())
		}
	}
	blocked := "all private traffic is blocked"
	if len(names) > 0 {
		blocked = fmt.Sprintf("only %s can be reached; private traffic to any other is blocked", units.Some(names))
	}
	const (
		nameEach = "give each far end a flow whose dst lists its tunnel addresses and the networks behind it, " +
			"or set pair = true here and there"
		ifOne = `. If the tunnel has only one far end, set far_ends = "one"`
	)
	var why, remedy string
	switch h.Kind {
	case Server:
		why, remedy = "has a VPN server's addresses, and each client needs cover of its own", nameEach+ifOne
	case Unknown:
		why, remedy = "is run by a program that may have several far ends, and each needs cover of its own", nameEach+ifOne
	case declared:
		why, remedy = "has several far ends, and each needs cover of its own", nameEach
	case Tailscale:
		why, remedy = "is Tailscale's, and each node needs cover of its own", nameEach
	case HiddenWireGuard:
		why = "looks like a WireGuard device whose control socket is out of reach, so its peers are unknown"
		remedy = "let pfshaperd see /var/run/wireguard (in a container, mount it), " +
			"or give each peer a flow whose dst lists its allowed IPs" + ifOne
	case Unaddressed:
		why, remedy = "has no address that tells where it leads", "give it an address, or set dummy_dst to the far end's"+ifOne
	}
	return fmt.Sprintf("%s %s: %s. To change that, %s", h.device.Name, why, blocked, remedy)
}
