package record

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// A set-up of version 1 was three files beside its record, which the administrator could edit. This file carries
// the edits that have an equivalent into the record.

// WireGuardPath returns where a set-up of version 1 had its file for wg-quick.
func (r *Record) WireGuardPath() string { return "/etc/wireguard/" + r.Iface + ".conf" }

// FirewallPath returns where a set-up of version 1 had its file for nft.
func (r *Record) FirewallPath() string { return "/etc/pfshaper/" + r.Iface + ".nft" }

func (s Store) migrate(r *Record) {
	r.Version = Version
	if server := r.Server; server != nil {
		server.SSHPorts = []uint16{22}
		if len(server.Resolvers) == 0 { // queries went to the server itself
			server.Resolvers = []netip.Addr{HostIn(server.Subnets[0], 1)}
		}
	}
	if text, err := os.ReadFile(s.Root + r.WireGuardPath()); err == nil && string(text) != r.Written[r.WireGuardPath()] {
		r.carryWireGuard(sections(string(text)))
	}
	if text, err := os.ReadFile(s.Root + r.FirewallPath()); err == nil {
		r.carryFirewall(string(text))
	}
}

// A section holds the values under each key, which is in lower case. Lists are taken apart.
type section map[string][]string

func (s section) last(key string) string {
	if values := s[key]; len(values) > 0 {
		return values[len(values)-1]
	}
	return ""
}

func (s section) number(key string) int {
	n, _ := strconv.ParseUint(s.last(key), 10, 16) // what wg would refuse counts as not set
	return int(n)
}

// key returns nothing for what is no key.
func (s section) key(name string) string {
	if key, err := wgtypes.ParseKey(s.last(name)); err == nil {
		return key.String()
	}
	return ""
}

// sections reads a WireGuard file as wg does, which ignores comments, spaces and the case of keys.
func sections(text string) (all []section) {
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		key, value, assigns := strings.Cut(strings.Join(strings.Fields(line), ""), "=")
		key = strings.ToLower(key)
		if strings.HasSuffix(key, "]") {
			all = append(all, section{})
		} else if assigns && len(all) > 0 {
			all[len(all)-1][key] = append(all[len(all)-1][key], strings.Split(value, ",")...)
		}
	}
	return all
}

func (r *Record) carryWireGuard(all []section) {
	own := slices.IndexFunc(all, func(s section) bool { return s.key("privatekey") != "" })
	if own < 0 { // wg-quick could not have used it
		return
	}
	device := all[own]
	if mtu := device.number("mtu"); mtu != DefaultMTU {
		r.MTU = mtu
	}
	peers := slices.DeleteFunc(all, func(s section) bool { return s.key("publickey") == "" })
	if s := r.Server; s != nil {
		s.PrivateKey, s.Port = device.key("privatekey"), cmp.Or(uint16(device.number("listenport")), s.Port)
		s.carryPeers(peers)
		return
	}
	c := r.Client
	c.PrivateKey, c.ListenPort = device.key("privatekey"), uint16(device.number("listenport"))
	for _, peer := range peers {
		if peer.key("publickey") != c.ServerKey {
			continue
		}
		c.PresharedKey = peer.key("presharedkey")
		if at, err := netip.ParseAddrPort(peer.last("endpoint")); err == nil {
			c.Endpoint, c.Port = at.Addr(), at.Port()
		}
	}
}

// carryPeers admits just the peers of the file: one that was removed from it stays out.
func (s *Server) carryPeers(peers []section) {
	invited := s.Members
	s.Members = nil
	for _, peer := range peers {
		m := Member{PublicKey: peer.key("publickey")}
		if i := slices.IndexFunc(invited, func(other Member) bool { return other.PublicKey == m.PublicKey }); i >= 0 {
			m = invited[i]
		}
		if allowed := prefixes(peer["allowedips"]); !slices.Equal(allowed, s.AllowedIPs(m)) {
			m.AllowedIPs = allowed
		}
		m.PresharedKey, m.KeepaliveS = peer.key("presharedkey"), peer.number("persistentkeepalive")
		m.FixedAt, _ = netip.ParseAddrPort(peer.last("endpoint")) // a peer with none calls in
		if m.Name == "" {
			m.Name = fmt.Sprint("added by hand ", len(s.Members)+1)
		}
		s.Members = append(s.Members, m)
	}
}

// prefixes takes an address for a prefix of its own, and leaves out what is neither.
func prefixes(words []string) (found []netip.Prefix) {
	for _, word := range words {
		if a, err := netip.ParseAddr(word); err == nil {
			found = append(found, netip.PrefixFrom(a, a.BitLen()))
		} else if p, err := netip.ParsePrefix(word); err == nil {
			found = append(found, p.Masked())
		}
	}
	return found
}

// destinationRule matches the rules that the manual of version 1 told administrators to add.
var destinationRule = regexp.MustCompile(`^ip6? daddr \{?([0-9a-fA-F.:/, ]+)\}? (?:counter )?(accept|drop|reject);?$`)

func (r *Record) carryFirewall(text string) {
	chain := ""
	for line := range strings.Lines(text) {
		if strings.Contains(r.Written[r.FirewallPath()], "\n"+line) && !strings.Contains(line, "chain ") {
			continue
		}
		line, _, _ = strings.Cut(line, "#")
		words := strings.Fields(line)
		if len(words) > 1 && words[0] == "chain" {
			chain = words[1]
		}
		match := destinationRule.FindStringSubmatch(strings.Join(words, " "))
		if match == nil {
			continue
		}
		named, accepts := prefixes(strings.Fields(strings.ReplaceAll(match[1], ",", " "))), match[2] == "accept"
		if r.Client != nil && chain == "killswitch" && accepts {
			r.Client.LAN = append(r.Client.LAN, named...)
		} else if r.Server != nil && chain == "from_clients" && !accepts {
			r.Server.Closed = append(r.Server.Closed, named...)
		}
	}
}
