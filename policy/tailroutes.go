package policy

import (
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// Tailscale moves the default route and each subnet route from one node to another at any time, and tells of it only
// afterwards. So each route gets a stream of its own, whose dummies are addressed inside the route. Wherever Tailscale
// sends the route's packets, it sends their dummies too.

// ownPart is the part of a flow that a node's own addresses keep, beside its routes.
const ownPart = 1.0 / 8

// A tailRoute is a set of addresses that always lead to one and the same node.
type tailRoute struct {
	name      string // "" for the node's own addresses
	addresses *netipx.IPSet
	dummyDst  netip.Addr // invalid if no dummy can follow it
}

// splitByRoute replaces each private flow by one for each route that it reaches.
func (s *hubSplitter) splitByRoute() {
	if s.Kind != Tailscale || slices.Contains(s.leaks, LeakMovingRoutes) {
		return
	}
	routesOf := map[netip.Addr][]tailRoute{}
	for i, end := range s.ends {
		if !end.served {
			continue
		}
		routesOf[end.dummyDst] = s.routesTo(i)
		for _, route := range routesOf[end.dummyDst] {
			if route.dummyDst.IsValid() {
				s.plan.endByDummy[route.dummyDst] = s.plan.endByDummy[end.dummyDst]
			}
		}
	}
	var drafts []draft
	for _, d := range s.drafts {
		if d.Mode == Private {
			drafts = append(drafts, s.divide(d, routesOf[d.DummyDst])...)
		} else {
			drafts = append(drafts, d)
		}
	}
	s.drafts, s.byRoute = drafts, len(drafts) > len(s.drafts)
}

// routesTo divides the addresses that lead to an end: its own, each subnet from the narrowest on, and the default route.
func (s *hubSplitter) routesTo(i int) (all []tailRoute) {
	end := s.ends[i]
	var left netipx.IPSetBuilder
	left.AddSet(setOf(s.plan.endByDummy[end.dummyDst].Sources...))
	take := func(name string, prefixes ...netip.Prefix) tailRoute {
		wanted := setOf(prefixes...)
		route := tailRoute{name: name, addresses: intersection(built(&left), wanted)}
		left.RemoveSet(wanted)
		return route
	}
	own := take("", s.Pools...)
	own.dummyDst = end.addr
	if own.addresses.Contains(end.dummyDst) {
		own.dummyDst = end.dummyDst
	}
	all = append(all, own)

	subnets := slices.DeleteFunc(slices.Clone(end.prefixes), func(p netip.Prefix) bool { return p.Bits() <= 1 })
	slices.SortFunc(subnets, func(a, b netip.Prefix) int { return b.Bits() - a.Bits() })
	for _, subnet := range subnets {
		route := take(subnet.String(), subnet)
		if runs := route.addresses.Ranges(); len(runs) > 0 && subnet.Addr().Is4() {
			route.dummyDst = s.firstHost(runs[0].From(), runs[0].To())
		}
		all = append(all, route)
	}

	exit := take("exit", everywhere...)
	if exit.addresses.Contains(dummy4) {
		exit.dummyDst = dummy4
	}
	return append(all, exit)
}

// divide shares one flow's weight and limit between the routes that it reaches. The widest keeps the flow's name.
func (s *hubSplitter) divide(d draft, routes []tailRoute) (drafts []draft) {
	selected := setOf(d.Match.Dst...)
	var covered []tailRoute
	for _, route := range routes {
		route.addresses = intersection(route.addresses, selected)
		switch {
		case len(route.addresses.Ranges()) == 0:
		case route.dummyDst.IsValid():
			covered = append(covered, route)
		default:
			s.warn("blocked, since Tailscale drops the IPv6 dummies that would follow it to another node: the route %s; to carry it, set %s",
				route.name, LeakMovingRoutes.Setting())
			drafts = append(drafts, route.flow(d, false))
			drafts[len(drafts)-1].block()
		}
	}
	for i, route := range covered {
		part := partOf(i, covered)
		scaled := *d.rule
		scaled.maxRateBPS *= part
		flow := route.flow(d, i == len(covered)-1)
		flow.rule, flow.Weight = &scaled, d.Weight*part
		drafts = append(drafts, flow)
	}
	return drafts
}

// flow returns what is left of a flow if it is cut down to the route.
func (r tailRoute) flow(d draft, keepsName bool) draft {
	d.Match.Dst, d.DummyDst = r.addresses.Prefixes(), r.dummyDst
	if r.name != "" {
		d.Key += " " + r.name
	}
	switch {
	case keepsName:
	case r.name == "":
		d.Name += "-node"
	default:
		d.Name += "-" + r.name
	}
	return d
}

// partOf returns the part of a flow that one of its routes gets.
func partOf(i int, routes []tailRoute) float64 {
	switch {
	case len(routes) == 1 || routes[0].name != "":
		return 1 / float64(len(routes))
	case i == 0:
		return ownPart
	}
	return (1 - ownPart) / float64(len(routes)-1)
}

func intersection(a, b *netipx.IPSet) *netipx.IPSet {
	var both netipx.IPSetBuilder
	both.AddSet(a)
	both.Intersect(b)
	return built(&both)
}
