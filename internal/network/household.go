package network

// This file has what a client needs besides, if it is a household's box.

import (
	"net/netip"
	"slices"

	"pfshaper/internal/linux/nft"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
)

// onLinkOnly are the destinations that no router passes on to the Internet.
var onLinkOnly = prefixes("224.0.0.0/4", "255.255.255.255/32", "ff00::/8", "fe80::/10")

// A household's lanNetwork is a part that is a whole network, as it is now.
type lanNetwork struct {
	record.Part
	number  int
	own     netip.Prefix // the box's first IPv4 address there, if it has one
	subnets []netip.Prefix
}

func (c client) networks() (all []lanNetwork) {
	for number, p := range c.Parts {
		if p.Device == "" {
			continue
		}
		n := lanNetwork{Part: p, number: number}
		if l, found := c.around.Find(p.Device); found {
			n.own, n.subnets = l.OwnIPv4(), l.Subnets()
		}
		all = append(all, n)
	}
	return all
}

// OwnIPv4 returns the first IPv4 address of a link that is in a subnet with other machines, if there is one.
func (l Link) OwnIPv4() netip.Prefix {
	for _, a := range l.Addrs {
		if a.Addr().Is4() && a.Addr().IsGlobalUnicast() && a.Bits() <= 30 {
			return a
		}
	}
	return netip.Prefix{}
}

// Subnets returns where a household's devices are on a link. If the link leads out too, another router hands out its
// routes and its subnet, and could draw traffic out of the tunnel with them. Only a private subnet counts then.
func (l Link) Subnets() (subnets []netip.Prefix) {
	if !l.Uplink {
		return l.Routes
	}
	for _, a := range l.Addrs {
		subnet := a.Masked()
		private := subnet.Addr().IsPrivate() || a.Addr().Is6() && a.Addr().IsGlobalUnicast() && a.Bits() >= 64
		if private && !slices.Contains(subnets, subnet) {
			subnets = append(subnets, subnet)
		}
	}
	return subnets
}

func (c client) recordedAddresses() (all []LANAddress) {
	for _, p := range c.Parts {
		for _, a := range p.Addresses {
			all = append(all, LANAddress{p.Device, a})
		}
	}
	return all
}

// routes6 reports whether the household's IPv6 can go through the tunnel.
func (c client) routes6() bool {
	_, noted := c.Sysctls.Find(Forwarding6)
	return noted && len(c.addresses()) > 1
}

func (c client) lanAddresses() []LANAddress {
	return slices.DeleteFunc(c.recordedAddresses(), func(a LANAddress) bool { return a.Address.Addr().Is6() && !c.around.IPv6 })
}

// forwardingSettings leave the machine's own switch for IPv4 alone, as on a server.
func (c client) forwardingSettings() []Setting {
	if len(c.Parts) == 0 {
		return nil
	}
	all := []Setting{{Forwards4(c.tunnel), "1"}}
	for _, n := range c.networks() {
		all = append(all, Setting{Forwards4(n.Device), "1"})
	}
	if !c.routes6() {
		return all
	}
	return append(all, forwarding6(c.Sysctls, c.around)...)
}

func (c client) services(r *record.Record) (all []lan.Service) {
	for _, n := range c.networks() {
		serves := n.Serves
		serves.Adverts = serves.Adverts && c.routes6()
		if serves.Any() && n.own.IsValid() {
			all = append(all, lan.Service{Services: serves, Device: n.Device, Address: n.own, Resolver: c.Gateway(), LeaseFile: r.LeasePath(n.Part)})
		}
	}
	return all
}

func (c client) openings(tag string) Openings {
	if len(c.Parts) == 0 {
		return Openings{}
	}
	o := Openings{Tag: tag, Device: c.tunnel}
	for _, p := range c.Parts {
		if p.Serves.DHCP {
			o.Ports = append(o.Ports, Port{"udp", dhcpPort, p.Device})
		}
		if p.Serves.DNS {
			o.Ports = append(o.Ports, Port{"udp", dnsPort, p.Device}, Port{"tcp", dnsPort, p.Device})
		}
	}
	return o
}

// apart returns the tests, of which any one finds a device that is set apart, in an address's family. Its IPv6 is known by its MAC.
func (c client) apart(p record.Part, family netip.Addr) (tests []nft.Rule) {
	mac, known := lan.ParseMAC(p.Apart)
	address, _ := netip.ParseAddr(p.Apart)
	for _, n := range c.networks() {
		if family.Is4() && slices.ContainsFunc(n.subnets, func(s netip.Prefix) bool { return s.Contains(address) }) {
			tests = append(tests, nft.Rule{nft.In(n.Device), nft.From(single(address))})
		}
		for _, d := range c.state.Devices[n.Device] {
			if d.Address == address {
				mac, known = d.MAC, true
			}
		}
	}
	if known {
		tests = append(tests, nft.Rule{nft.FromHardware(mac)})
	}
	return tests
}

// PartOf returns the number of the part whose schedule a device on a network has.
func PartOf(parts []record.Part, device string, d lan.Device) int {
	number := slices.IndexFunc(parts, func(p record.Part) bool { return p.Apart == d.Address.String() || p.Apart == d.MAC.String() })
	if number < 0 {
		return slices.IndexFunc(parts, func(p record.Part) bool { return p.Device == device })
	}
	return number
}

// householdAskers returns the tests for the household's queries that go straight to the server. A resolver on the box
// serves one part only, since its cache would tell each part what the others look up.
func (c client) householdAskers(family netip.Addr) (tests []nft.Rule) {
	for _, p := range c.Parts {
		tests = append(tests, c.apart(p, family)...)
	}
	for _, n := range c.networks() {
		if n.number == 0 || n.Serves.DNS {
			tests = append(tests, nft.Rule{nft.In(n.Device), nft.ToOtherHost})
		} else {
			tests = append(tests, nft.Rule{nft.In(n.Device)})
		}
	}
	return tests
}

// deviceMark starts the marks of a household's connections. It shares no bit with those of Tailscale or Kubernetes.
const deviceMark = 0x1f000000

// householdSources gives each device its address in its part's block, which ends in the last byte of its IPv4 address.
// A packet's MAC can be read only as it arrives, so a mark carries that choice to the second chain, which the NAT jumps to.
func (c client) householdSources() (marks, sources nft.Chain) {
	marks, sources = hooked("household_marks", "filter", nft.Prerouting, manglePriority+10), nft.Chain{Name: "household"}
	marks.Add(nft.Answered, nft.Accept)
	blocks := func(number int) []netip.Prefix { return c.PartBlock(number)[:len(c.addresses())] }
	give := func(tests []nft.Rule, number int, block netip.Prefix, lastByte byte) {
		mark := deviceMark | uint32(number)<<8 | uint32(lastByte)
		for _, test := range tests {
			marks.Add(append(test, nft.MarkConnection(mark), nft.Accept)...)
		}
		sources.Add(nft.ConnectionMarked(mark), nft.SendFrom(single(record.HostIn(block, int(lastByte)))))
	}
	for number, p := range c.Parts {
		for _, block := range blocks(number) {
			if p.Device == "" {
				give(c.apart(p, block.Addr()), number, block, 1)
			}
		}
	}
	for _, n := range c.networks() {
		for _, block := range blocks(n.number) {
			for _, d := range c.state.Devices[n.Device] {
				if block.Addr().Is6() {
					give([]nft.Rule{{nft.IPv6, nft.In(n.Device), nft.FromHardware(d.MAC)}}, n.number, block, d.Address.As4()[3])
				}
			}
			sources.Add(nft.In(n.Device), nft.SendFrom(block))
		}
		if n.own.IsValid() { // dnsmasq's queries
			sources.Add(nft.From(single(n.own.Addr())), nft.SendFrom(blocks(n.number)[0]))
		}
	}
	return marks, sources
}
