package setup

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/setup/invitation"
)

// The two tables of our own. A rule that a set-up does not need is written as a comment. See merge.

// bridges are the devices by which Docker, Podman, libvirt and their kin reach guests on this machine.
var bridges = []string{"docker*", "br-*", "podman*", "cni*", "virbr*", "lxcbr*", "lxdbr*", "incusbr*"}

// tableFile wraps chains so that loading the file replaces our table in one step, and touches no other.
func (r *record) tableFile(command, chains string, words ...string) string {
	words = append(words, "$tunnel", strconv.Quote(r.Iface), "$mark", fmt.Sprintf("%#x", outsideMark))
	return fmt.Sprintf("# Written by 'pfshaper %s'. After an edit, run: sudo nft -f %s\ntable inet %s\ndelete table inet %[3]s\ntable inet %[3]s {%s}\n",
		command, r.firewallPath(), r.table(), strings.NewReplacer(words...).Replace(chains))
}

func family(a netip.Addr) string {
	if a.Is4() {
		return "ip"
	}
	return "ip6"
}

// rule returns a rule if it is needed, and otherwise a comment.
func rule(needed bool, otherwise, format string, args ...any) string {
	if !needed {
		return "# " + otherwise
	}
	return fmt.Sprintf(format, args...)
}

// redirect returns a rule that sends one family's packets to the address of that family, if there is one.
func redirect(name string, targets []netip.Addr) string {
	for _, a := range targets {
		if family(a) == name {
			return fmt.Sprintf("dnat %s to %s", name, a)
		}
	}
	return "# There is none for " + name + "."
}

const serverChains = `
	chain forward {
		type filter hook forward priority filter; policy accept;
		iifname $tunnel goto from_clients
		oifname $tunnel goto to_clients
		# Forwarding is on for the tunnel's sake. The devices that did not forward before still do not.
		$closed4
		$closed6
	}
	chain from_clients {
		oifname $tunnel drop
		tcp flags syn tcp option maxseg size set rt mtu
		ct status dnat accept
		# A cloud's metadata service would hand out this server's credentials.
		ip daddr 169.254.0.0/16 drop
		ip6 daddr fd00:ec2::/32 drop
	}
	chain to_clients {
		ct state != { established, related } drop
		tcp flags syn tcp option maxseg size set rt mtu
	}

	# Clients send their DNS queries to this server's address in the tunnel.
	chain prerouting {
		type nat hook prerouting priority dstnat - 5; policy accept;
		iifname $tunnel meta l4proto { tcp, udp } th dport 53 fib daddr type local goto resolvers
	}
	chain resolvers {
		$resolver4
		$resolver6
	}

	chain postrouting {
		type nat hook postrouting priority srcnat; policy accept;
		iifname $tunnel masquerade
	}
`

func (s *server) firewallFile(r *record) string {
	var devices []string
	for _, device := range s.Devices {
		devices = append(devices, strconv.Quote(device))
	}
	closed := func(protocol, name string) string {
		wasOff := slices.ContainsFunc(s.Sysctls, func(c sysctl) bool { return c.Name == name && c.Was != c.Value })
		return rule(wasOff && len(devices) > 0, "Nothing changed for "+protocol+".",
			"meta nfproto %s iifname { %s } ct state != { established, related } ct status & dnat == 0 drop", protocol, list(devices))
	}
	return r.tableFile("setup", serverChains, "$closed4", closed("ipv4", forwarding4), "$closed6", closed("ipv6", forwarding6),
		"$resolver4", redirect("ip", s.Resolvers), "$resolver6", redirect("ip6", s.Resolvers))
}

// The kill switch hangs on postrouting, which sees forwarded packets too, and sees the device that a packet
// leaves by after a mark or NAT has changed its route.
const clientChains = `
	# The kill switch: nothing leaves but by the tunnel, even while the tunnel is down.
	chain killswitch {
		type filter hook postrouting priority filter; policy drop;
		oifname { "lo", $tunnel } accept
		meta mark $mark accept
		meta nfproto ipv4 udp sport 68 udp dport 67 accept
		meta nfproto ipv6 udp sport 546 udp dport 547 accept
		icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert, mld-listener-report, mld2-listener-report } accept
		ip daddr { 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16 } jump guests
		ip6 daddr { fc00::/7, fe80::/10, ff02::/16 } jump guests
		# To reach a printer or the like, in plain view of the local network:
		# ip daddr 192.168.1.0/24 accept
	}
	# Containers and virtual machines on this host.
	chain guests {
		$guests
	}

	# The mark takes a packet outside the tunnel, where it shows. WireGuard sets it on the encrypted packets.
	chain output {
		type route hook output priority mangle; policy accept;
		oifname "lo" accept
		meta mark $mark goto outside
		# SSH to the server's public address, so that a broken tunnel can be mended.
		$sshOut
		$sshAnswers
		jump pause
	}
	chain outside {
		meta mark set $mark ct mark set $mark accept
	}
	# What comes back needs the mark too, to pass the reverse path filter.
	chain prerouting {
		type filter hook prerouting priority mangle + 5; policy accept;
		ct mark $mark meta mark set $mark
		$sshIn
	}

	# 'pfshaper pause' puts a rule here that the kernel stops matching in time, by the date and by the set's timer.
	chain pause {
	}
	set pause_timer {
		type nf_proto; flags timeout;
	}
	# Connections that work through the tunnel stay in it.
	chain paused {
		oifname != $tunnel goto outside
		ct state new goto outside
		ct mark $mark goto outside
	}

	# DNS goes to the server, whichever resolver the local network has named.
	chain dns_own {
		type nat hook output priority -105; policy accept;
		meta l4proto { tcp, udp } th dport 53 meta mark != $mark fib daddr type != local goto resolvers
	}
	chain dns_guests {
		type nat hook prerouting priority dstnat + 5; policy accept;
		meta l4proto { tcp, udp } th dport 53 fib daddr type != local goto resolvers
	}
	chain resolvers {
		$resolver4
		$resolver6
	}

	# A packet whose route was changed above still has the source address of its first route.
	chain sources {
		type nat hook postrouting priority srcnat; policy accept;
		oifname $tunnel masquerade
		meta mark $mark ip saddr $own4 masquerade
		$own6
	}
`

func (c *client) firewallFile(r *record) string {
	var gateways []netip.Addr
	for _, a := range c.addresses() {
		gateways = append(gateways, invitation.Gateway(a))
	}
	var guests []string
	for _, pattern := range bridges {
		guests = append(guests, rule(slices.Contains(c.Bridges, pattern), pattern+" leads off this machine.", "oifname %q accept", pattern))
	}
	remote, own := len(c.OwnSSHPorts) > 0, list(c.OwnSSHPorts)
	last := c.addresses()[len(gateways)-1].Addr()
	return r.tableFile("join", clientChains,
		"$own4", c.Addresses[0].Addr().String(),
		"$own6", rule(last.Is6(), "The tunnel has no IPv6.", "meta mark %#x ip6 saddr %s masquerade", outsideMark, last),
		"$guests", strings.Join(guests, "\n\t\t"),
		"$sshOut", rule(len(c.SSHPorts) > 0, "The server has named no port.", "%s daddr %s tcp dport { %s } goto outside", family(c.Endpoint), c.Endpoint, list(c.SSHPorts)),
		"$sshAnswers", rule(remote, "To let SSH in from outside: tcp sport 22 goto outside", "tcp sport { %s } goto outside # SSH to this machine", own),
		"$sshIn", rule(remote, "To let SSH in from outside: tcp dport 22 fib daddr type local goto outside", "tcp dport { %s } fib daddr type local goto outside", own),
		"$resolver4", redirect("ip", gateways), "$resolver6", redirect("ip6", gateways))
}

func (m *Machine) hasTable(r *record) bool {
	tables, _ := m.Run("nft", "list", "tables", "inet") // if nft fails here, loading the table says why
	return slices.Contains(strings.Split(tables, "\n"), "table inet "+r.table())
}
