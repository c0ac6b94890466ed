package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"
)

// A hub is a tunnel that chooses one of several far ends by each packet's address, and is not WireGuard, whose peers
// say which. The outer address shows the far end, so a packet may leave only in a stream whose dummies go to the same
// one. This file works out which far ends are served, and which addresses lead to each. hubflows.go makes their flows.

// A HubKind says why a tunnel is taken to have several far ends.
type HubKind string

// The kinds of hub.
const (
	VPNServer       HubKind = "server"           // it has the first address of a pool, as OpenVPN's server does
	Tailscale       HubKind = "tailscale"        // see tailscale.go
	HiddenWireGuard HubKind = "hidden wireguard" // in user space, with a control socket that is out of reach
	Unaddressed     HubKind = "unaddressed"      // it has one far end, and no address tells where that is
	UnknownVPN      HubKind = "unknown"          // nothing shows that it has only one far end
	declaredHub     HubKind = "declared"         // the file says far_ends = "several"
)

// A Hub is what the host can tell about a tunnel that may have several far ends.
type Hub struct {
	Kind HubKind
	// Pools are the prefixes from which far ends get their own addresses. The device's subnets are pools too.
	Pools []netip.Prefix
	// FirstClient is the address that a server hands out first. On an UnknownVPN it is the likeliest far end's.
	FirstClient netip.Addr
	// Routes are the destinations that the kernel routes into the device, in any table.
	// A default route among them is taken to lead to one far end.
	Routes []netip.Prefix
	// Tailnet is what tailscaled says, or nil if it cannot be asked.
	Tailnet *Tailnet
}

// farEndCount is the value of far_ends.
type farEndCount string

const (
	oneFarEnd      farEndCount = "one"
	severalFarEnds farEndCount = "several"
)

func parseFarEnds(s string) (farEndCount, error) {
	if count := farEndCount(strings.ToLower(s)); count == oneFarEnd || count == severalFarEnds {
		return count, nil
	}
	return "", fmt.Errorf(`%s is not a kind of tunnel; use "one" or "several"`, quote(s))
}

// A hubEnd is one far end of a hub.
type hubEnd struct {
	addr     netip.Addr     // its own, which names it
	dummyDst netip.Addr     // leads to it
	prefixes []netip.Prefix // lead to it, unless a longer one leads elsewhere

	served     bool // it gets flows
	main       bool // the flow for its remaining traffic is "default", and does not follow [peers]
	guessed    bool // it is served only because a server's first client has this address
	fullAccess bool // see TailscaleNode
}

// nobody is the index of the end that holds the addresses which lead to no far end that is known. It is never served.
const nobody = 0

// A hubPlanner is a planner for a hub.
type hubPlanner struct {
	*planner
	Hub
	ends    []*hubEnd
	byAddr  map[netip.Addr]*hubEnd // those that were added under an address of their own
	leadsTo routes                 // the ends' prefixes, as of the last call of index

}

// findFarEnds sets p.hub if the device is one.
func (p *planner) findFarEnds() error {
	found := p.facts.Hub
	switch {
	case p.facts.Link != Tunnel:
		return nil
	case found == nil && p.farEnds == severalFarEnds:
		found = &Hub{Kind: declaredHub}
	case found == nil:
		return nil
	case found.Kind == UnknownVPN && p.farEnds == severalFarEnds:
		found = &Hub{Kind: declaredHub}
	case found.Kind == Tailscale && p.farEnds == oneFarEnd:
		return p.at("far_ends").errorf("%s is Tailscale's, which sends to each node apart; remove far_ends, and name the far end with dummy_dst", p.facts.Iface)
	case p.farEnds == oneFarEnd, found.Kind == Unaddressed && p.farEnds == "" && p.dummy.dst.IsValid():
		return nil
	}
	h := &hubPlanner{planner: p, Hub: *found, byAddr: map[netip.Addr]*hubEnd{}}
	h.addKnown()
	if err := h.addNamed(); err != nil {
		return err
	}
	h.addFirstClient()
	h.index()
	h.addHeard()
	h.index()
	for i, end := range h.ends { // a later claim may have taken the address of an end's dummies
		end.served = end.served && h.leadsTo.peerOf(end.dummyDst) == i
	}
	if h.Kind == Tailscale {
		h.checkTailscale()
	}
	p.hub = h
	return nil
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// linkScoped are the destinations that a hub drops, or copies to every far end.
var linkScoped = []netip.Prefix{
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("ff00::/8"), netip.MustParsePrefix("fe80::/10"),
}

// addKnown enters what the host can tell: the pools, a tailnet's nodes, and the far end that has the default route.
func (h *hubPlanner) addKnown() {
	h.Pools = slices.Clone(h.Pools)
	for _, own := range h.facts.Addrs {
		if !own.IsSingleIP() && own.Addr().IsGlobalUnicast() {
			h.Pools = append(h.Pools, own.Masked())
		}
	}
	unknown, exit := &hubEnd{prefixes: slices.Concat(h.Pools, linkScoped)}, new(hubEnd)
	h.ends = []*hubEnd{nobody: unknown, exit}
	if h.Tailnet != nil {
		for _, node := range h.Tailnet.Nodes {
			end := exit
			if !node.Exit {
				end = new(hubEnd)
				h.ends = append(h.ends, end)
			}
			*end = hubEnd{addr: node.Addr, dummyDst: node.Addr, prefixes: slices.Clone(node.Prefixes), fullAccess: node.FullAccess && !h.Tailnet.SSH}
		}
	}
	var defaults, others []netip.Prefix
	for _, route := range h.Routes {
		if route.Bits() <= 1 { // VPNs often set the default route in two halves
			defaults = append(defaults, route)
		} else if !route.IsSingleIP() || !h.inPool(route.Addr()) {
			others = append(others, route)
		}
	}
	if len(defaults) == 0 {
		return
	}
	// These dummies follow the default route, so they go where the traffic does even when that changes.
	exit.dummyDst = lastResort(slices.ContainsFunc(defaults, func(p netip.Prefix) bool { return p.Contains(dummy4) }))
	if !exit.addr.IsValid() {
		exit.addr = exit.dummyDst
	}
	exit.prefixes, exit.served, exit.main = append(exit.prefixes, defaults...), true, true
	unknown.prefixes = append(unknown.prefixes, others...)
}

func (h *hubPlanner) inPool(a netip.Addr) bool {
	return slices.ContainsFunc(h.Pools, func(pool netip.Prefix) bool { return pool.Contains(a) })
}

// mayBeOwn reports whether a can be a far end's own address, as against that of a host behind it.
func (h *hubPlanner) mayBeOwn(a netip.Addr) bool {
	return h.usable(a) && (len(h.Pools) == 0 || h.inPool(a))
}

// index settles where each address leads. The longest prefix wins, and among equals the later end.
func (h *hubPlanner) index() {
	peers := make([]Peer, len(h.ends))
	for i, end := range h.ends {
		peers[i].AllowedIPs = end.prefixes
	}
	h.leadsTo = newRoutes(peers)
}

// endAt returns the far end that an address leads to. If none is known, the address becomes one:
// whatever it leads to, dummies sent to it get there too. In a tailnet whose nodes are listed, it returns nil then.
func (h *hubPlanner) endAt(a netip.Addr) *hubEnd {
	if end := h.byAddr[a]; end != nil {
		return end
	}
	if i := h.leadsTo.peerOf(a); i > nobody {
		return h.ends[i]
	}
	if h.Tailnet != nil || !h.usable(a) || h.Kind == Tailscale && isMagicDNS(a) {
		return nil
	}
	end := &hubEnd{addr: a, dummyDst: a, prefixes: []netip.Prefix{single(a)}}
	h.ends, h.byAddr[a] = append(h.ends, end), end
	return end
}

// addNamed serves the far ends that the file names: by dummy_dst, or by a dst that lies with one of them.
func (h *hubPlanner) addNamed() error {
	rules := slices.DeleteFunc(slices.Clone(h.rules), func(r *rule) bool { return r.mode != Private || !h.runs(r.host) })
	h.index()
	if h.Tailnet == nil {
		if err := h.addNetworks(rules); err != nil {
			return err
		}
		h.index()
	}
	for _, r := range rules {
		if _, err := h.serveDummyDst(r.dummy.dst, r.place); err != nil {
			return err
		}
		for _, dst := range r.match.Dst {
			if dst.IsSingleIP() {
				if end := h.endAt(dst.Addr()); end != nil {
					end.served = true
				}
			} else if i := h.leadsTo.peerOf(dst.Masked().Addr()); i > nobody && i == h.leadsTo.peerOf(lastAddr(dst)) {
				h.ends[i].served = true
			}
		}
	}
	end, err := h.serveDummyDst(h.dummy.dst, h.at("dummy_dst"))
	if end != nil && !slices.ContainsFunc(h.ends, func(e *hubEnd) bool { return e.main }) {
		end.main = true
	}
	return err
}

// serveDummyDst serves the far end that a dummy_dst leads to, if one is set.
func (h *hubPlanner) serveDummyDst(a netip.Addr, at place) (*hubEnd, error) {
	switch {
	case !a.IsValid():
		return nil, nil
	case h.isOwn(a):
		return nil, at.errorf("dummy_dst %s is this host's own address; use the far end's", a)
	case h.Kind == Tailscale && a.Is6():
		return nil, at.errorf("dummy_dst %s is IPv6, and Tailscale drops such dummies; use the node's IPv4 address", a)
	}
	end := h.endAt(a)
	if end == nil {
		h.warn("dummy_dst %s leads to no far end of %s", a, h.facts.Iface)
		return nil, nil
	}
	end.served, end.dummyDst = true, a
	return end, nil
}

// addNetworks takes the file's word for what lies behind a far end: a flow that names one far end gives it its other
// destinations. Within a pool that holds only for one address of the other family, since any more are other far ends'.
func (h *hubPlanner) addNetworks(rules []*rule) error {
	owners := map[netip.Prefix]*hubEnd{}
	for _, r := range rules {
		own4, own6 := h.ownAddresses(r)
		named := r.dummy.dst
		if own := slices.Concat(own4, own6); !named.IsValid() && len(own) > 0 && len(own4) <= 1 && len(own6) <= 1 {
			named = own[0]
		}
		if !named.IsValid() {
			continue
		}
		twins := own4
		if named.Is4() {
			twins = own6
		}
		for _, dst := range r.match.Dst {
			dst = dst.Masked()
			inPool := slices.ContainsFunc(h.Pools, func(pool netip.Prefix) bool { return pool.Bits() <= dst.Bits() && pool.Contains(dst.Addr()) })
			if dst == single(named) || inPool && (len(twins) != 1 || dst != single(twins[0])) {
				continue
			}
			end := h.endAt(named)
			if end == nil {
				break
			}
			if other := owners[dst]; other != nil && other != end {
				return r.place.errorf("dst %s cannot lie behind both %s and %s, as the flows say; give each far end a flow with only its own addresses", dst, other.addr, end.addr)
			}
			owners[dst], end.prefixes = end, append(end.prefixes, dst)
		}
	}
	return nil
}

// ownAddresses returns the addresses in a rule's dst that can be far ends' own.
func (h *hubPlanner) ownAddresses(r *rule) (v4, v6 []netip.Addr) {
	for _, dst := range r.match.Dst {
		switch a := dst.Addr(); {
		case !dst.IsSingleIP() || !h.mayBeOwn(a):
		case a.Is4():
			v4 = append(v4, a)
		default:
			v6 = append(v6, a)
		}
	}
	return v4, v6
}

// addFirstClient lets a server with one client work without a file, and an unknown VPN reach its likeliest far end.
func (h *hubPlanner) addFirstClient() {
	named := slices.ContainsFunc(h.ends, func(e *hubEnd) bool { return e.served && h.mayBeOwn(e.addr) })
	if !h.FirstClient.IsValid() || named || h.farEnds == severalFarEnds {
		return
	}
	if end := h.endAt(h.FirstClient); end != nil && !end.served {
		end.served, end.guessed, end.main = true, true, !slices.ContainsFunc(h.ends, func(e *hubEnd) bool { return e.main })
	}
}

// addHeard serves the far ends that have offered pairing. A VPN checks its clients' source addresses, but a client
// may send from a whole network behind it, and in two families. So that each gets one share, only its own address
// counts, and only in IPv4 if the device has that.
func (h *hubPlanner) addHeard() {
	if !h.pairing.Enabled {
		return
	}
	pools := slices.Clone(h.Pools)
	if len(pools) == 0 {
		pools = slices.Clone(everywhere)
	}
	if slices.ContainsFunc(h.facts.Addrs, func(own netip.Prefix) bool { return own.Addr().Is4() }) {
		pools = slices.DeleteFunc(pools, func(pool netip.Prefix) bool { return pool.Addr().Is6() })
	}
	h.plan.pairable = setOf(pools...)
	room := h.roomForEnds()
	var denied []string
	crowdedOut := 0
	for _, a := range h.facts.Heard {
		if !h.plan.Pairable(a) {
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
			end.served, room = true, room-1
		}
	}
	if len(denied) > 0 {
		h.warn("not paired with %s, which offered it: %s", some(denied), h.whyNoPacking())
	}
	if crowdedOut > 0 {
		h.warn("blocked: %d far ends that offered pairing, since a plan holds at most %d flows; use fewer flows a far end", crowdedOut, MaxFlows)
	}
}

// roomForEnds returns how many more far ends are sure to fit in MaxFlows.
func (h *hubPlanner) roomForEnds() int {
	const ownFlows = 2 // for what is uncovered, and for MagicDNS
	spare, each := MaxFlows-ownFlows, 1
	for _, r := range h.rules {
		spare -= 1 + len(r.match.Dst)
		if r.mode == Private && (len(r.match.Dst) == 0 || slices.ContainsFunc(r.match.Dst, func(p netip.Prefix) bool { return !p.IsSingleIP() })) {
			each++
		}
	}
	return spare/each - len(h.served())
}

// served returns the far ends that get flows.
func (h *hubPlanner) served() []*hubEnd {
	return slices.DeleteFunc(slices.Clone(h.ends), func(e *hubEnd) bool { return !e.served })
}

// setOf returns the addresses in some prefixes.
func setOf(prefixes ...netip.Prefix) *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, p := range prefixes {
		b.AddPrefix(p)
	}
	return built(&b)
}

// built ends a builder, which fails only on an invalid prefix or range, and then leaves that one out.
func built(b *netipx.IPSetBuilder) *netipx.IPSet {
	set, _ := b.IPSet()
	return set
}
