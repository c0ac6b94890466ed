package network

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
)

// The priorities of a client's routing rules. They come before those of other VPNs.
const (
	firstPriority = 100
	lastPriority  = 105
)

// keepalive holds a NAT's entry open while the daemon sends nothing.
const keepalive = 25 * time.Second

var (
	everything = prefixes("0.0.0.0/0", "::/0")
	// discovery is where programs ask who is on the link. IPv6's link-local ranges need no route of their own.
	discovery = prefixes("224.0.0.0/24", "239.255.255.250/32", "255.255.255.255/32", "ff02::/16", "fe80::/10")
)

// ClientSettings are the kernel's settings that a client needs.
var ClientSettings = []Setting{
	{"net/ipv4/conf/all/src_valid_mark", "1"}, // so that what comes back from outside passes the reverse path filter
	{"net/ipv4/conf/all/arp_ignore", "1"},     // so that the local network cannot find the tunnel's address by ARP
}

// A client is what its host is made from.
type client struct {
	*record.Client
	tunnel string
	around Surroundings
	state  State
}

func newClient(r *record.Record, around Surroundings, state State) client {
	c := client{r.Client, r.Iface, around.Without(r.Iface), state}
	for i, l := range c.around.Links { // a household's network is not for containers, whatever its ports look like
		c.around.Links[i].Guests = l.Guests && !c.IsPart(l.Name)
	}
	return c
}

func wantClient(r *record.Record, around Surroundings, state State) Host {
	c := newClient(r, around, state)
	server := Peer{
		Name: c.Server, PublicKey: c.ServerKey, PresharedKey: c.PresharedKey, AllowedIPs: everything[:len(c.addresses())],
		Endpoint: cmp.Or(state.Endpoint, netip.AddrPortFrom(c.Endpoint, c.Port)), Keepalive: keepalive,
	}
	return Host{
		Firewall:  c.firewall(r.Table()),
		Device:    Device{Name: r.Iface, MTU: r.TunnelMTU(), PrivateKey: c.Key(), Port: c.ListenPort, Mark: OutsideMark, Peers: []Peer{server}},
		Addresses: c.addresses(), Settings: c.settings(), Routes: c.routes(), Rules: c.rules(), Resolvers: []netip.Addr{c.Gateway()},
		LANAddresses: c.lanAddresses(), Services: c.services(r), Openings: c.openings(r.Table()),
	}
}

// settings take their values from the record, which keeps a stricter one that the machine had.
func (c client) settings() []Setting {
	all := slices.Clone(ClientSettings)
	for i, s := range all {
		if noted, found := c.Sysctls.Find(s.Name); found {
			all[i].Value = noted.Value
		}
	}
	return append(all, c.forwardingSettings()...)
}

// addresses are those of the invitation that this machine can have.
func (c client) addresses() []netip.Prefix {
	if !c.around.IPv6 {
		return c.Addresses[:1]
	}
	return c.Addresses
}

// An exit is a destination that is reached outside the tunnel, by one device.
type exit struct {
	device string
	to     netip.Prefix
}

// lan returns the allowed parts of the local network, as far as this machine is on it now.
func (c client) lan() (exits []exit) {
	for _, l := range c.around.Links {
		before := len(exits)
		for _, allowed := range c.LAN {
			if !l.Guests && slices.ContainsFunc(l.Routes, allowed.Overlaps) {
				exits = append(exits, exit{l.Name, allowed})
			}
		}
		if c.Discovery && len(exits) > before {
			for _, to := range discovery {
				exits = append(exits, exit{l.Name, to})
			}
		}
	}
	return exits
}

// routes lead everything into the tunnel, whatever the main table says. Even without IPv6 in the tunnel, IPv6 needs
// a route there, or a query for an IPv6 resolver would fail before the firewall could take it.
func (c client) routes() (routes []Route) {
	add := func(to netip.Prefix, throw bool) {
		usable := to.Addr().Is4() || c.around.IPv6 && !to.Addr().IsMulticast() && !to.Addr().IsLinkLocalUnicast()
		if usable && !slices.ContainsFunc(routes, func(r Route) bool { return r.To == to }) {
			routes = append(routes, Route{tunnelTable, to, throw})
		}
	}
	for _, to := range everything {
		add(to, false)
	}
	for _, a := range c.addresses() {
		add(single(invitation.Gateway(a)), false)
	}
	for _, l := range c.around.guests() {
		for _, to := range l.Routes {
			add(to, true)
		}
	}
	for _, e := range c.lan() {
		add(e.to, true)
	}
	for _, n := range c.networks() {
		for _, to := range n.subnets {
			add(to, true)
		}
	}
	return routes
}

// rules send all but the marked packets to the tunnel's table. For IPv4 they leave out the lookups from another
// device's address: the kernel makes those to check the source of what arrives, ARP included, and a strict check would
// drop it all. A program that binds such an address meets the kill switch.
func (c client) rules() []Rule {
	rules := []Rule{
		{Priority: firstPriority, Mark: OutsideMark, Goto: lastPriority},
		{Priority: firstPriority + 1, From: single(netip.IPv4Unspecified()), Table: tunnelTable},
		{Priority: firstPriority + 2, From: single(c.Addresses[0].Addr()), Table: tunnelTable},
		{Priority: firstPriority + 3, To: single(c.Gateway()), Table: tunnelTable},
		{Priority: firstPriority + 4, Forwarded: true, Table: tunnelTable},
		{Priority: lastPriority},
	}
	if !c.around.IPv6 {
		return rules
	}
	return append(rules,
		Rule{IPv6: true, Priority: firstPriority, Mark: OutsideMark, Goto: lastPriority},
		Rule{IPv6: true, Priority: firstPriority + 1, Table: tunnelTable},
		Rule{IPv6: true, Priority: lastPriority})
}
