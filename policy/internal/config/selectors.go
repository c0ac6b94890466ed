package config

import (
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"path"
	"slices"
	"strings"
	"unicode"

	"pfshaper/internal/units"
)

const (
	protoICMP   = 1
	protoICMPv6 = 58
)

var protocols = map[string]uint8{
	"icmp": protoICMP, "igmp": 2, "ipip": 4, "tcp": 6, "udp": 17, "dccp": 33, "gre": 47, "esp": 50, "ah": 51,
	"icmpv6": protoICMPv6, "icmp6": protoICMPv6, "ipv6-icmp": protoICMPv6,
	"ospf": 89, "pim": 103, "vrrp": 112, "l2tp": 115, "sctp": 132, "udplite": 136, "udp-lite": 136,
}

// portProtocols are those that a port selector matches: TCP, UDP, DCCP, SCTP and UDP-Lite.
var portProtocols = []uint8{6, 17, 33, 132, 136}

// addPrefixes takes an address or a prefix, or several between commas as in WireGuard's AllowedIPs.
func addPrefixes(list *[]netip.Prefix, text string) error {
	for s := range strings.SplitSeq(text, ",") {
		s = strings.TrimSpace(s)
		p, err := netip.ParsePrefix(s)
		if a, bad := netip.ParseAddr(s); bad == nil && a.Zone() == "" {
			p, err = netip.PrefixFrom(a, a.BitLen()), nil
		}
		if err != nil {
			return fmt.Errorf(`%s is not an IP address or a prefix, like "10.0.0.1", `+
				`"10.0.0.0/8" or "fd00::/8" (names are not looked up)`, Quote(s))
		}
		if p.Addr().Is4In6() && p.Bits() >= 96 {
			p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
		}
		*list = append(*list, p.Masked())
	}
	return nil
}

func addRange(list *[]Range, s string, most uint32) error {
	from, to, isRange := strings.Cut(strings.ReplaceAll(s, "–", "-"), "-")
	if !isRange {
		to = from
	}
	first, okFirst := parseNumber(from, most)
	last, okLast := parseNumber(to, most)
	switch {
	case !okFirst || !okLast:
		return fmt.Errorf(`%s is not a number from 0 to %d or a range like "100-200"; several go in a list, like [80, 443]`, Quote(s), most)
	case first > last:
		return fmt.Errorf(`the range %s runs backwards; write "%d-%d"`, Quote(s), last, first)
	}
	*list = append(*list, Range{first, last})
	return nil
}

func addProto(r *Rule, s string) error {
	proto, ok := protocols[strings.ToLower(s)]
	if n, isNumber := parseNumber(s, math.MaxUint8); isNumber {
		proto, ok = uint8(n), true
	}
	if !ok {
		return fmt.Errorf("%s is not a protocol; use a number up to 255 or one of %s",
			Quote(s), strings.Join(slices.Sorted(maps.Keys(protocols)), ", "))
	}
	if !slices.Contains(r.Match.Proto, proto) {
		r.Match.Proto = append(r.Match.Proto, proto)
	}
	return nil
}

func addUser(r *Rule, s string) error {
	err := addRange(&r.Match.UID, s, math.MaxUint32-1)
	if err != nil && strings.ContainsFunc(s, unicode.IsLetter) {
		r.Users = append(r.Users, s)
		return nil
	}
	return err
}

func addCgroup(r *Rule, s string) error {
	if s == "" || slices.Contains(strings.Split(s, "/"), "..") || units.Text(s) != s {
		return fmt.Errorf(`%s is not a path below the cgroup root, like "/system.slice/backup.service"`, Quote(s))
	}
	// People paste the path from the file system, or from /proc/PID/cgroup.
	clean := path.Clean("/" + strings.TrimPrefix(s, "0::"))
	if rest, ok := strings.CutPrefix(clean+"/", "/sys/fs/cgroup/"); ok {
		clean = path.Clean("/" + rest)
	}
	r.Match.Cgroup = append(r.Match.Cgroup, clean)
	return nil
}

func addInIface(r *Rule, s string) error {
	if s == "" || len(s) > 15 || strings.ContainsAny(s, "/:* ") || units.Text(s) != s {
		return fmt.Errorf(`%s is not the name of one interface, like "eth1"; see 'ip link'`, Quote(s))
	}
	r.Match.InIface = append(r.Match.InIface, s)
	return nil
}

// parseKey never repeats the text: it may be a private key pasted by mistake.
func parseKey(s string) (string, error) {
	key, err := base64.StdEncoding.DecodeString(s)
	if err != nil || len(key) != 32 {
		return "", errors.New("not a WireGuard public key, which has 44 characters and ends in =; copy it from 'wg show'")
	}
	return base64.StdEncoding.EncodeToString(key), nil
}

// addPeer takes a key or a name. What ends like a key, and is none, was pasted badly.
func addPeer(r *Rule, s string) error {
	key, err := parseKey(s)
	switch {
	case err == nil:
	case s == "" || strings.HasSuffix(s, "=") && keyLike.MatchString(s):
		return err
	default:
		key = namePrefix + s
	}
	r.Keys = append(r.Keys, key)
	return nil
}

// Families says which IP versions a selector can match.
type Families struct{ v4, v6 bool }

// FamiliesOf returns the IP versions of a selector. An empty one has both.
func FamiliesOf(prefixes []netip.Prefix) Families {
	f := Families{len(prefixes) == 0, len(prefixes) == 0}
	for _, p := range prefixes {
		f.v4, f.v6 = f.v4 || p.Addr().Is4(), f.v6 || p.Addr().Is6()
	}
	return f
}

// Has reports whether a is of one of the versions.
func (f Families) Has(a netip.Addr) bool { return a.Is4() && f.v4 || a.Is6() && f.v6 }

// Protocols returns those that the rule can match, given that ports imply some. It is nil for any.
func (r *Rule) Protocols() []uint8 {
	m := r.Match
	switch {
	case len(m.SrcPort)+len(m.DstPort) == 0:
		return m.Proto
	case len(m.Proto) == 0:
		return portProtocols
	}
	return slices.DeleteFunc(slices.Clone(m.Proto), func(p uint8) bool { return !slices.Contains(portProtocols, p) })
}

// checkSelectors refuses selectors that contradict each other.
func (r *Rule) checkSelectors() error {
	m := r.Match
	src, dst := FamiliesOf(m.Src), FamiliesOf(m.Dst)
	v4, v6 := src.v4 && dst.v4, src.v6 && dst.v6
	var why string
	switch {
	case !v4 && !v6:
		why = "one of src and dst is IPv4 and the other IPv6; give them a family in common"
	case len(m.Proto) > 0 && len(r.Protocols()) == 0:
		why = "only tcp, udp, udplite, sctp and dccp have ports; remove the ports or change proto"
	case !v4 && slices.Equal(m.Proto, []uint8{protoICMP}):
		why = `its addresses are IPv6, and "icmp" is IPv4's; use "icmpv6"`
	case !v6 && slices.Equal(m.Proto, []uint8{protoICMPv6}):
		why = `its addresses are IPv4, and "icmpv6" is IPv6's; use "icmp"`
	case len(m.InIface) > 0 && len(m.UID)+len(r.Users)+len(m.Cgroup) > 0:
		why = "in_iface selects forwarded packets, which have no uid or cgroup; make two flows of it"
	default:
		return nil
	}
	return r.Place.Errorf("can never match: %s", why)
}
