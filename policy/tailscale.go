package policy

import (
	"net/netip"
	"slices"
)

// Tailscale is a hub with three habits of its own. It drops IPv6 dummies. It answers for MagicDNS's addresses itself.
// And it enforces the tailnet's access rules on what arrives, but cannot see into a packed frame.

// A Tailnet is what tailscaled says about this node and the others.
type Tailnet struct {
	Nodes []TailscaleNode
	// Accepts are the destinations for which this node takes packets: its addresses, and the routes that it offers.
	Accepts    []netip.Prefix
	RulesKnown bool // the access rules could be read
	SSH        bool // tailscaled runs its own SSH server
	Serves     bool // tailscaled serves ports, through serve or funnel
}

// A TailscaleNode is another node of the tailnet.
type TailscaleNode struct {
	Addr     netip.Addr     // in IPv4, if it has that
	Prefixes []netip.Prefix // its addresses, and the subnet routes that lead to it
	Exit     bool           // it is the exit node in use
	// FullAccess says that the rules let all of Prefixes reach all of Accepts, by ICMP and on every TCP and UDP port.
	FullAccess bool
}

var magicDNS = []netip.Prefix{netip.MustParsePrefix("100.100.100.100/32"), netip.MustParsePrefix("fd7a:115c:a1e0::53/128")}

func isMagicDNS(a netip.Addr) bool { return slices.Contains(magicDNS, single(a)) }

// magicDNSFlow passes the packets that tailscaled takes for itself. In a private flow, each would leave a slot empty on the wire.
func (h *hubPlanner) magicDNSFlow() draft {
	r := newRule(place{})
	r.mode, r.match.Dst = Bypass, magicDNS
	d := h.draft(r, "magicdns", "magicdns", h.self)
	d.staysHere = true
	return d
}

// checkTailscale gives up the far ends that dummies cannot reach, and packing where it would get past the access rules.
func (h *hubPlanner) checkTailscale() {
	var only6, restricted []string
	for _, end := range h.served() {
		switch {
		case end.dummyDst.Is6():
			end.served, only6 = false, append(only6, end.addr.String())
		case !end.fullAccess:
			restricted = append(restricted, end.addr.String())
		}
	}
	if len(only6) > 0 {
		h.warn("blocked, since Tailscale drops IPv6 dummies: %s; add the node's IPv4 address to the flow's dst", some(only6))
	}
	if h.Tailnet == nil {
		h.warn("tailscaled cannot be asked, so its nodes' other addresses are unknown, the exit node's among them; run as root, with its socket in reach. " +
			"What it sends itself (Tailscale SSH, serve, MagicDNS's look-ups) leaves unshaped")
	}
	// A daemon goes on unpacking for a while after packing ends. It must not here.
	if h.plan.accepts = setOf(); h.Tailnet != nil && len(restricted) == 0 {
		h.plan.accepts = setOf(h.Tailnet.Accepts...)
	}
	if h.pack && len(restricted) > 0 {
		h.warn("packing and pairing are off because of %s: %s", some(restricted), h.whyNoPacking())
		plain := *h.Config
		plain.pack, plain.pairing, plain.frameSize = false, Pairing{}, 0
		h.Config, h.plan.Pack = &plain, false
	}
}

func (h *hubPlanner) whyNoPacking() string {
	const why = "packed packets get past Tailscale's access rules, "
	switch {
	case h.Tailnet == nil || !h.Tailnet.RulesKnown:
		return why + "and those cannot be read; run as root, with tailscaled's socket in reach"
	case h.Tailnet.SSH:
		return why + "and past its SSH server; run 'tailscale set --ssh=false'"
	}
	return why + "so they are taken only from a node that may reach every port here; grant it that, and leave shields-up off"
}

// Delivers reports whether the tunnel itself would have let in a packet from a far end's own sources, so that it may
// be unpacked. The packet holds at least an IP header. It is safe from any goroutine.
func (p *Plan) Delivers(packet []byte) bool {
	if p.accepts == nil {
		return true
	}
	const icmp, tcp, udp, fragment, icmp6 = 1, 6, 17, 44, 58
	proto, dst := packet[9], netip.AddrFrom4([4]byte(packet[16:]))
	if packet[0]>>4 == 6 {
		proto, dst = packet[6], netip.AddrFrom16([16]byte(packet[24:]))
	}
	return slices.Contains([]byte{icmp, tcp, udp, fragment, icmp6}, proto) && p.accepts.Contains(dst)
}
