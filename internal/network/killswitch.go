package network

import (
	"net/netip"
	"slices"

	"pfshaper/internal/linux/nft"
	"pfshaper/internal/network/invitation"
)

// The priorities of chains, among those of other programs.
const (
	rawPriority    = -300
	manglePriority = -150
	dnatPriority   = -100
	filterPriority = 0
	snatPriority   = 100
)

const pauseTimer = "pause_timer"

var transports = []nft.Clause{nft.UDP, nft.TCP}

func hooked(name, kind string, point nft.Point, priority int32) nft.Chain {
	return nft.Chain{Name: name, Hook: &nft.Hook{Kind: kind, Point: point, Priority: priority}}
}

// refusal is the chain "refuse", which has programs fail at once.
func refusal() nft.Chain {
	return nft.Chain{Name: "refuse", Rules: []nft.Rule{{nft.TCP, nft.Reset}, {nft.Reject}}}
}

var refuse = nft.Goto("refuse")

// firewall returns a client's table. Nothing leaves but by the tunnel, even while the tunnel is down or gone.
func (c client) firewall(name string) nft.Table {
	t := nft.Table{Name: name, Chains: slices.Concat(c.marking(), c.killSwitch(), c.redirection(), c.protection())}
	if !c.state.PausedUntil.IsZero() {
		t.Timers = []nft.Timer{c.pause()}
	}
	return t
}

func (c client) pause() nft.Timer { return nft.Timer{Name: pauseTimer, Until: c.state.PausedUntil} }

// marking returns the chains that take a few packets outside the tunnel, where they show.
func (c client) marking() []nft.Chain {
	outside := nft.Goto("outside")
	out := hooked("mark_out", "route", nft.Output, manglePriority)
	out.Add(nft.Out("lo"), nft.Accept)
	out.Add(nft.Marked(OutsideMark), outside)
	out.Add(nft.IPv4, nft.UDP, nft.FromPort(68), nft.ToPort(67), outside)
	out.Add(nft.IPv6, nft.UDP, nft.FromPort(546), nft.ToPort(547), outside)
	in := hooked("mark_in", "filter", nft.Prerouting, manglePriority+5)
	in.Add(nft.ConnectionMarked(OutsideMark), nft.Mark(OutsideMark))
	for _, port := range c.OwnSSHPorts {
		out.Add(nft.TCP, nft.FromPort(port), nft.ConnectionMarked(OutsideMark), outside)
		out.Add(nft.TCP, nft.FromPort(port), nft.NotOut(c.tunnel), outside)
		out.Add(nft.TCP, nft.FromPort(port), nft.New, outside) // a session that is older than the table
		in.Add(nft.NotIn(c.tunnel), nft.TCP, nft.ToPort(port), nft.ToThisHost, outside)
	}
	for _, server := range c.mendable() {
		out.Add(nft.To(single(server.Addr())), nft.TCP, nft.ToPort(server.Port()), outside)
	}
	if c.state.Portal {
		out.Add(nft.OfGroup(PortalGroup), outside)
	}
	marks := nft.Chain{Name: "outside"}
	marks.Add(nft.Mark(OutsideMark), nft.MarkConnection(OutsideMark), nft.Accept)
	if c.state.PausedUntil.IsZero() {
		return []nft.Chain{out, in, marks}
	}
	// Connections that work through the tunnel stay in it.
	out.Add(nft.Running(c.pause()), nft.Goto("paused"))
	paused := nft.Chain{Name: "paused"}
	paused.Add(nft.NotOut(c.tunnel), outside)
	paused.Add(nft.New, outside)
	paused.Add(nft.ConnectionMarked(OutsideMark), outside)
	return []nft.Chain{out, in, marks, paused}
}

// mendable returns where SSH reaches the servers while the tunnel does not work.
// Those are only addresses at which one has proved its key, so a resolver that lies gains nothing.
func (c client) mendable() (all []netip.AddrPort) {
	if c.state.Works {
		return nil
	}
	add := func(a netip.Addr, ports []uint16) {
		for _, port := range ports {
			if at := netip.AddrPortFrom(a, port); a.IsValid() && !slices.Contains(all, at) {
				all = append(all, at)
			}
		}
	}
	for _, h := range c.Homes() {
		add(h.Endpoint, h.SSHPorts)
	}
	add(c.state.Proved, c.SSHPorts)
	return all
}

// killSwitch judges each packet twice. The early chains can reject, but see a packet's first route. The last one
// sees the device that it really leaves by.
func (c client) killSwitch() []nft.Chain {
	allowed := nft.Chain{Name: "allowed"}
	allowed.Add(nft.Out("lo"), nft.Accept)
	allowed.Add(nft.Out(c.tunnel), nft.Accept)
	allowed.Add(nft.Marked(OutsideMark), nft.Accept)
	const listenerQuery, listenerDone, routerSolicit, neighbourAdvert, listenerReport2 = 130, 132, 133, 136, 143
	allowed.Add(nft.ICMPv6(listenerQuery+1, listenerDone), nft.Accept)
	allowed.Add(nft.ICMPv6(routerSolicit, neighbourAdvert), nft.Accept)
	allowed.Add(nft.ICMPv6(listenerReport2, listenerReport2), nft.Accept)
	for _, l := range c.around.guests() {
		allowed.Add(nft.Out(l.Name), nft.Accept)
	}
	for _, e := range c.lan() {
		allowed.Add(nft.Out(e.device), nft.To(e.to), nft.Accept)
	}
	for _, n := range c.networks() {
		for _, to := range slices.Concat(n.subnets, onLinkOnly) {
			allowed.Add(nft.Out(n.Device), nft.To(to), nft.Accept)
		}
	}

	// A packet that the tunnel cannot carry is refused too.
	early := nft.Chain{Name: "early"}
	if c.state.Silent {
		early.Add(nft.Out(c.tunnel), nft.New, refuse)
	}
	early.Add(nft.Redirected, nft.Accept)
	if len(c.addresses()) == 1 {
		early.Add(nft.Out(c.tunnel), nft.IPv6, refuse)
	}
	early.Add(nft.Jump("allowed"))
	early.Add(refuse)

	own := hooked("output", "filter", nft.Output, filterPriority)
	own.Add(nft.Marked(OutsideMark), nft.Accept)
	own.Add(nft.Goto("early"))

	// Only guests and a household may use the tunnel, and the server's side may only answer them.
	forward := hooked("forward", "filter", nft.Forward, filterPriority)
	forward.Add(nft.In(c.tunnel), nft.New, nft.Drop)
	for _, n := range c.networks() {
		forward.Add(nft.In(n.Device), nft.Out(c.tunnel), nft.Goto("early"))
		forward.Add(nft.In(c.tunnel), nft.Out(n.Device), nft.Accept)
		forward.Add(nft.In(n.Device), nft.Out(n.Device), nft.Accept) // br_netfilter brings a bridge's own frames here
	}
	for _, l := range c.around.guests() {
		forward.Add(nft.In(l.Name), nft.Goto("early"))
		forward.Add(nft.Out(l.Name), nft.Accept)
	}
	forward.Add(nft.Drop)

	last := hooked("killswitch", "filter", nft.Postrouting, filterPriority)
	last.Hook.Drops = true
	last.Add(nft.Jump("allowed"))
	return []nft.Chain{allowed, early, refusal(), own, forward, last}
}

// redirection sends DNS to the server, whichever resolver the local network has named. IPv6 goes by way of the relay,
// since a link-local resolver ties a socket to its link, and the tunnel may have no IPv6.
func (c client) redirection() []nft.Chain {
	own := hooked("dns_own", "nat", nft.Output, dnatPriority-5)
	own.Add(nft.Marked(OutsideMark), nft.Accept)
	guests := hooked("dns_guests", "nat", nft.Prerouting, dnatPriority+5)
	for _, l := range c.around.guests() {
		own.Add(nft.Out(l.Name), nft.Accept)
		for _, to := range l.Routes {
			guests.Add(nft.To(to), nft.Accept)
		}
	}
	for _, transport := range transports {
		query := nft.Rule{transport, nft.ToPort(dnsPort), nft.ToOtherHost}
		own.Add(append(slices.Clone(query), nft.SendTo(c.Gateway()))...)
		if c.state.RelayPort != 0 {
			own.Add(append(slices.Clone(query), nft.SendBack(c.state.RelayPort))...)
		}
		for _, a := range c.addresses() {
			askers := c.householdAskers(a.Addr())
			for _, l := range c.around.guests() {
				askers = append(askers, nft.Rule{nft.In(l.Name), nft.ToOtherHost})
			}
			for _, asker := range askers {
				guests.Add(slices.Concat(asker, nft.Rule{transport, nft.ToPort(dnsPort), nft.SendTo(invitation.Gateway(a))})...)
			}
		}
	}

	// A packet whose route was changed still has the source address of its first route.
	sources := hooked("sources", "nat", nft.Postrouting, snatPriority)
	var household []nft.Chain
	if len(c.Parts) > 0 {
		marks, addresses := c.householdSources()
		household = []nft.Chain{marks, addresses}
		sources.Add(nft.Out(c.tunnel), nft.Jump(addresses.Name))
	}
	sources.Add(nft.Out(c.tunnel), nft.Masquerade)
	for _, a := range c.addresses() {
		sources.Add(nft.Marked(OutsideMark), nft.From(single(a.Addr())), nft.Masquerade)
	}
	return append(household, own, guests, sources)
}

// protection keeps the local network from the tunnel's addresses, and from the relay.
func (c client) protection() []nft.Chain {
	own := hooked("own_addresses", "filter", nft.Prerouting, rawPriority)
	for _, a := range c.addresses() {
		own.Add(nft.NotIn(c.tunnel), nft.NotIn("lo"), nft.To(single(a.Addr())), nft.Drop)
	}
	input := hooked("input", "filter", nft.Input, filterPriority)
	closeRelay(&input, c.state.RelayPort)
	return []nft.Chain{own, input}
}

// closeRelay lets only the queries that the firewall has redirected reach the relay.
func closeRelay(input *nft.Chain, port uint16) {
	if port == 0 {
		return
	}
	for _, transport := range transports {
		input.Add(transport, nft.ToPort(port), nft.Redirected, nft.Accept)
		input.Add(transport, nft.ToPort(port), nft.New, nft.Drop)
	}
}
