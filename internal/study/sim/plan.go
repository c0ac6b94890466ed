package sim

import (
	"cmp"
	"encoding/base64"
	"net/netip"
	"slices"
	"strings"

	"pfshaper/internal/study/trace"
	"pfshaper/policy"
)

// TunnelMTU is WireGuard's usual MTU.
const TunnelMTU = 1420

// A Device is what a configuration is planned for.
type Device struct {
	Tunnel bool   // WireGuard over IPv6 with one peer; a configuration that packs implies it
	MTU    int    // 0 is TunnelMTU on a tunnel, and otherwise follows from the configuration's frame_size
	Host   string // for a configuration that names hosts
}

// Plan plans config for the device, and returns the plan with the shaper that runs it.
func (d Device) Plan(config *policy.Config) (*policy.Plan, Shaper, error) {
	facts := policy.Facts{Host: d.Host, Users: map[string]uint32{}}
	for i, name := range config.Users() {
		facts.Users[name] = 1<<30 + uint32(i) // a trace shows no users, so they need only differ
	}
	bare, err := config.Plan(facts)
	switch {
	case d.Tunnel || err == nil && bare.Pack:
		d.MTU = cmp.Or(d.MTU, TunnelMTU)
		facts.Link, facts.Addrs = policy.WireGuard, []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}
		facts.Peers = []policy.Peer{{PublicKey: base64.StdEncoding.EncodeToString(make([]byte, 32))}}
		if err == nil && len(bare.Peers) > 0 {
			facts.Peers = slices.Clone(bare.Peers)
		}
		for i := range facts.Peers {
			address := netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)})
			facts.Peers[i].AllowedIPs = []netip.Prefix{netip.PrefixFrom(address, 32)}
		}
		first := &facts.Peers[0].AllowedIPs
		*first = append(*first, netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0"))
	case d.MTU != 0:
		facts.Link = policy.Ethernet
	case err != nil:
		return nil, Shaper{}, err
	default:
		return bare, FromPlan(bare, 0), nil
	}
	facts.Iface, facts.MTU = "the simulated device", d.MTU
	plan, err := config.Plan(facts)
	if err != nil {
		return nil, Shaper{}, err
	}
	for i, f := range plan.Flows {
		if strings.HasSuffix(f.Name, "198.18.0.0") && len(plan.Peers) == 1 {
			plan.Flows[i].Name = "default" // and not after the address that was made up for the peer
		}
	}
	return plan, FromPlan(plan, d.MTU), nil
}

// Classify returns the flow that takes packets from src to dst, or -1. Selectors that a capture cannot show never
// match, and all traffic is the first peer's. Invalid addresses, as for a text trace, match only a flow that takes everything.
func (s Shaper) Classify(src, dst netip.AddrPort, proto uint8) int {
	hasPorts := proto == trace.ProtoTCP || proto == trace.ProtoUDP || dst.Port() != 0
	address := func(set []netip.Prefix, a netip.AddrPort) bool {
		return len(set) == 0 || slices.ContainsFunc(set, func(p netip.Prefix) bool { return p.Contains(a.Addr()) })
	}
	port := func(set []policy.Range, a netip.AddrPort) bool {
		n := uint32(a.Port())
		return len(set) == 0 || hasPorts && slices.ContainsFunc(set, func(r policy.Range) bool { return r.First <= n && n <= r.Last })
	}
	return slices.IndexFunc(s.Flows, func(f policy.Flow) bool {
		m := f.Match
		return !f.Elsewhere && !Unseen(f) && (len(m.Peers) == 0 || slices.Contains(m.Peers, 0)) &&
			address(m.Src, src) && address(m.Dst, dst) && port(m.SrcPort, src) && port(m.DstPort, dst) &&
			(len(m.Proto) == 0 || src.IsValid() && slices.Contains(m.Proto, proto))
	})
}

// Unseen reports whether a flow selects by something that is not in the packets.
func Unseen(f policy.Flow) bool {
	return len(f.Match.Mark)+len(f.Match.UID)+len(f.Match.Cgroup)+len(f.Match.InIface) > 0
}
