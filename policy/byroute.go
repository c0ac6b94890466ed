package policy

import (
	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// ownPart is the part of a flow that a far end's own addresses keep, beside its routes.
const ownPart = 1.0 / 8

// divideByRoute gives each route that may move to another far end a flow of its own, whose dummies move with it.
func (p *planner) divideByRoute(drafts []draft) (divided []draft) {
	for _, d := range drafts {
		if d.Mode == Private && len(p.ends.Ends[d.end].Routes) > 0 {
			divided = append(divided, p.routeFlows(d)...)
		} else {
			divided = append(divided, d)
		}
	}
	return divided
}

// routeFlows shares one flow's weight and limit between the routes that it reaches. The widest keeps the flow's name.
func (p *planner) routeFlows(d draft) (drafts []draft) {
	selected := vpn.SetOf(d.Match.Dst...)
	var covered []vpn.Route
	for _, route := range p.ends.Ends[d.end].Routes {
		route.Addresses = vpn.Intersect(route.Addresses, selected)
		switch {
		case len(route.Addresses.Ranges()) == 0:
		case route.DummyDst.IsValid():
			covered = append(covered, route)
		default:
			p.warn("blocked, since Tailscale drops the IPv6 dummies that would follow it to another node: "+
				"the route %s; to carry it, set %s", route.Name, config.LeakMovingRoutes.Setting())
			flow := d.cutTo(route)
			flow.block()
			drafts = append(drafts, flow)
		}
	}
	for i, route := range covered {
		flow := d.cutTo(route)
		if i == len(covered)-1 {
			flow.Name = d.Name
		}
		flow.Weight *= partOf(i, covered)
		flow.maxRateBPS *= partOf(i, covered)
		drafts = append(drafts, flow)
	}
	return drafts
}

// cutTo returns what is left of a flow if it is cut down to a route.
func (d draft) cutTo(r vpn.Route) draft {
	d.Match.Dst, d.DummyDst = r.Addresses.Prefixes(), r.DummyDst
	if r.Name == "" {
		d.Name += "-node"
	} else {
		d.Name += "-" + r.Name
		d.Key += " " + r.Name
	}
	return d
}

// partOf returns the part of a flow that one of its routes gets.
func partOf(i int, routes []vpn.Route) float64 {
	switch {
	case len(routes) == 1 || routes[0].Name != "":
		return 1 / float64(len(routes))
	case i == 0:
		return ownPart
	}
	return (1 - ownPart) / float64(len(routes)-1)
}
