package network

import (
	"net/netip"
	"slices"

	"pfshaper/internal/linux/nft"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
)

var (
	// notPublic are the private, shared, link-local and reserved ranges. Of IPv6, only 2000::/3 is public; 6to4 in it
	// can name a private IPv4 address.
	notPublic = prefixes("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24",
		"192.168.0.0/16", "198.18.0.0/15", "224.0.0.0/3", "::/3", "2002::/16", "4000::/2", "8000::/1")
	// metadata is where clouds hand a server its credentials. A wide --clients-reach does not open it.
	metadata = prefixes("169.254.0.0/16", "100.100.100.200/32", "168.63.129.16/32", "192.0.0.192/32",
		"fd00:ec2::/32", "fd20:ce::254/128", "fd00:42::42/128", "fd00:a9fe:a9fe::1/128", "fd00:c1::a9fe:a9fe/128", "fe80::/10")
)

// handshakes names the counter of the handshakes that arrive, whether or not WireGuard takes them.
const handshakes = "handshakes"

// firewall returns a server's table, which says what clients may reach.
func (s server) firewall(name string) nft.Table {
	sources := hooked("sources", "nat", nft.Postrouting, snatPriority)
	sources.Add(nft.In(s.tunnel), nft.Masquerade)
	chains := slices.Concat(s.destinations(), s.forwarding(), s.input(), []nft.Chain{s.granted(), refusal(), s.redirection(), sources})
	return nft.Table{Name: name, Counters: []string{handshakes}, Chains: chains}
}

// granted is the chain of what the administrator has opened or closed.
func (s server) granted() nft.Chain {
	chain := nft.Chain{Name: "granted"}
	for _, closed := range s.Closed {
		chain.Add(nft.To(closed), refuse)
	}
	for _, open := range s.Reach {
		if slices.ContainsFunc(metadata, func(m netip.Prefix) bool { return m.Overlaps(open) && m.Bits() <= open.Bits() }) {
			chain.Add(nft.To(open), nft.Accept)
		}
	}
	for _, m := range metadata {
		chain.Add(nft.To(m), refuse)
	}
	for _, open := range s.Reach {
		chain.Add(nft.To(open), nft.Accept)
	}
	return chain
}

// destinations judges where clients' packets are going. It does so before they are routed, so that a program fails
// at once even where the server has no route.
func (s server) destinations() []nft.Chain {
	hook := hooked("prerouting", "filter", nft.Prerouting, filterPriority)
	hook.Add(nft.In(s.tunnel), nft.ToOtherHost, nft.Goto("from_clients"))

	from := nft.Chain{Name: "from_clients"}
	if !s.forwards6() {
		from.Add(nft.IPv6, refuse)
	}
	if resolver := s.forwardedResolver(); resolver.IsValid() {
		for _, transport := range transports {
			from.Add(nft.To(single(resolver)), transport, nft.ToPort(dnsPort), nft.Accept)
		}
	}
	from.Add(nft.Jump("granted"))
	for _, closed := range slices.Concat(notPublic, s.neighbourhood()) {
		from.Add(nft.To(closed), refuse)
	}
	from.Add(nft.Redirected, refuse) // a port of this server that leads to a container
	return []nft.Chain{hook, from}
}

func (s server) forwarding() []nft.Chain {
	forward := hooked("forward", "filter", nft.Forward, filterPriority)
	forward.Add(nft.In(s.tunnel), nft.Out(s.tunnel), refuse)
	forward.Add(nft.In(s.tunnel), nft.FitSegments)
	forward.Add(nft.In(s.tunnel), nft.Accept)
	forward.Add(nft.Out(s.tunnel), nft.Goto("to_clients"))
	s.closeOtherWays(&forward)

	to := nft.Chain{Name: "to_clients"}
	to.Add(nft.FitSegments)
	to.Add(nft.Answered, nft.Accept)
	to.Add(nft.Drop)
	return []nft.Chain{forward, to}
}

// neighbourhood returns the server's own IPv6 network. In a household its addresses are global, and yet as private as 192.168.0.0/16.
func (s server) neighbourhood() (near []netip.Prefix) {
	const subnetBits = 64
	for _, l := range s.around.Links {
		for _, a := range l.Addrs {
			subnet := netip.PrefixFrom(a.Addr(), subnetBits).Masked()
			if l.Uplink && a.Addr().Is6() && a.Addr().IsGlobalUnicast() && !slices.Contains(near, subnet) {
				near = append(near, subnet)
			}
		}
	}
	return near
}

// closeOtherWays sees to it that what did not forward before still does not.
func (s server) closeOtherWays(forward *nft.Chain) {
	for _, l := range s.around.Links {
		if l.Bridge { // with br_netfilter, the frames that a bridge passes between its ports come by here too
			forward.Add(nft.In(l.Name), nft.Out(l.Name), nft.Accept)
		}
	}
	if !s.around.Forwards4 {
		for _, device := range s.Routers {
			forward.Add(nft.IPv4, nft.In(device), nft.Accept)
		}
		forward.Add(nft.IPv4, nft.Drop)
	}
	forward.Add(nft.Answered, nft.Accept)
	forward.Add(nft.Redirected, nft.Accept)
	for _, l := range s.around.Links {
		if l.Guests || !l.Uplink && !slices.Contains(s.Devices, l.Name) {
			continue
		}
		if s.around.Forwards4 && s.turnedOn(Forwarding4) {
			forward.Add(nft.IPv4, nft.In(l.Name), nft.Drop)
		}
		if s.forwards6() && s.turnedOn(Forwarding6) {
			forward.Add(nft.IPv6, nft.In(l.Name), nft.Drop)
		}
	}
}

func (s server) input() []nft.Chain {
	input := hooked("input", "filter", nft.Input, filterPriority)
	input.Add(nft.UDP, nft.ToPort(s.Port), nft.StartsWith([]byte{1, 0, 0, 0}), nft.Count(handshakes))
	closeRelay(&input, s.state.RelayPort)
	input.Add(nft.In(s.tunnel), nft.Goto("to_server"))
	atDesk := nft.Rule{nft.To(single(invitation.Gateway(s.Subnets[0]))), nft.UDP, nft.ToPort(desk.Port)}
	input.Add(append(slices.Clone(atDesk), nft.Drop)...)

	to := nft.Chain{Name: "to_server"}
	to.Add(nft.Answered, nft.Accept)
	to.Add(nft.Ping4, nft.Accept)
	to.Add(nft.Ping6, nft.Accept)
	to.Add(append(atDesk, nft.Accept)...)
	for _, transport := range transports {
		to.Add(transport, nft.ToPort(dnsPort), nft.Accept)
	}
	for _, port := range s.SSHPorts {
		to.Add(nft.TCP, nft.ToPort(port), nft.Accept)
	}
	to.Add(nft.Jump("granted"))
	to.Add(nft.TCP, nft.Reset)
	to.Add(nft.Drop) // an answer to each dummy would double a stream that no daemon takes
	return []nft.Chain{input, to}
}

// forwardedResolver returns the first resolver, if IPv4 queries can reach it by NAT alone.
func (s server) forwardedResolver() netip.Addr {
	for _, a := range s.resolvers() {
		if a.Is4() && !a.IsLoopback() {
			return a
		}
	}
	return netip.Addr{}
}

// redirection takes the queries that clients send to this server. Those that NAT cannot deliver go to the relay.
// It takes the encrypted packets too, as answers explains, and those that come to the fallback port.
func (s server) redirection() nft.Chain {
	chain := hooked("redirection", "nat", nft.Prerouting, dnatPriority-5)
	for _, a := range s.answers() {
		chain.Add(nft.In(a.Device), nft.UDP, nft.ToPort(s.Port), nft.ToThisHost, nft.SendTo(a.From))
	}
	if s.state.HoldsUDP {
		fallback := nft.Rule{nft.NotIn(s.tunnel), nft.UDP, nft.ToPort(invitation.FallbackPort), nft.ToThisHost}
		for _, a := range s.answers() {
			chain.Add(slices.Concat(nft.Rule{nft.In(a.Device)}, fallback[1:], nft.Rule{nft.SendToEndpoint(netip.AddrPortFrom(a.From, s.Port))})...)
		}
		chain.Add(append(fallback, nft.SendToPort(s.Port))...)
	}
	resolver := s.forwardedResolver()
	for _, transport := range transports {
		query := nft.Rule{nft.In(s.tunnel), transport, nft.ToPort(dnsPort), nft.ToThisHost}
		if resolver.IsValid() {
			chain.Add(append(slices.Clone(query), nft.SendTo(resolver))...)
		}
		if s.state.RelayPort != 0 {
			chain.Add(append(query, nft.SendToPort(s.state.RelayPort))...)
		}
	}
	return chain
}
