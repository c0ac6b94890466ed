package status

import (
	"fmt"
	"strings"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A protection is what shaping one kind of device achieves. It must never claim more than that.
type protection struct {
	from    string // who cannot see the traffic
	visible string
	closes  string // what would hide the rest
	note    string
}

const (
	useTunnel     = "shape a tunnel such as WireGuard instead, with pfshaperd at both ends"
	openFlowsShow = "; and all traffic of the open and bypass flows"
)

func protectionOf(link policy.Link) protection {
	tunnel := protection{
		from: "everyone on the path to the far end, the ISP included",
		visible: "that the tunnel is up, and its handshakes. Unless the far end is shaped too, also everything that comes back " +
			"(downloads, and the acknowledgements of uploads), which is enough to identify web pages",
		closes: "run pfshaperd at both ends of the tunnel",
	}
	switch link {
	case policy.WireGuard:
		return tunnel
	case policy.Tunnel:
		tunnel.from += ", provided that the tunnel encrypts and does not compress"
		tunnel.note = "a flow's dummies go to one far end. On an OpenVPN server or in a tailnet, those with no flow are blocked. " +
			`On a mesh of another kind set far_ends = "several", or traffic to all but one stands out. ` +
			"What the VPN sends itself, such as Tailscale's SSH, serve and DNS look-ups, is never shaped"
		return tunnel
	case policy.WiFi, policy.MACsec:
		from := "a listener on this link"
		if link == policy.WiFi {
			from = "a listener on the air who lacks the keys, provided that the network uses WPA2 or WPA3"
		}
		return protection{
			from: from,
			visible: "everything that comes back, which is enough to identify web pages; frames to other hosts and groups on the link, " +
				"and ARP for them; and everything beyond the next hop, where dummies and padding end",
			closes: useTunnel,
		}
	}
	plain := protection{
		from: "an observer who cannot read headers, and from nobody else, since this link is not encrypted",
		visible: "to anyone who reads headers, which frames are dummies and the true lengths; everything that comes back; " +
			"and everything beyond the next hop, where dummies and padding end",
		closes: useTunnel,
	}
	if link == policy.Ethernet {
		plain.note = "frames sent by AF_XDP bypass this device's qdisc and tcpdump, so capture at the far end to see them"
	}
	return plain
}

// Notice returns the start-up message: what is hidden from whom, what is not, what would close that, and the cost.
// It has several lines, and no newline at the end.
func Notice(plan *policy.Plan) string {
	p := protectionOf(plan.Link)
	count := map[policy.Mode]int{}
	for _, f := range plan.Flows {
		if !f.Elsewhere {
			count[f.Mode]++
		}
	}
	lines := []string{fmt.Sprintf("Shaping %s (%s) at %s, in frames of %d bytes.",
		units.Text(plan.Iface), linkName(plan.Link), units.FormatRate(plan.RateBPS), plan.FrameSize)}
	add := func(label, text string) {
		if text != "" {
			lines = append(lines, label+": "+text+".")
		}
	}
	pairing := newPairing(plan)
	hidden := "when and how much the private flows send, from " + p.from
	if plan.Pairing.Cover == policy.OnDemand {
		hidden = "what the private flows send within standby and within a hold, from " + p.from
	}
	if pairing != nil && plan.Link == policy.Tunnel {
		p.note = "far ends that pair get flows of their own. For each other one, add a flow with dst set to its address, or traffic to it stands out"
	}
	if count[policy.Private] == 0 {
		hidden = "nothing yet, since there is no private flow"
	}
	add("Hidden", hidden)
	add("Still visible", p.visible+when(count[policy.Open]+count[policy.Bypass] > 0, openFlowsShow))
	add("To close that", p.closes)
	costs := []statement{{"Cost", units.FormatCost(plan.BytesPerDay) + " for what is sent, busy or idle"}}
	if pairing != nil {
		costs = pairing.costs(plan.BytesPerDay)
	}
	if overhead := plan.WireSize - plan.FrameSize; overhead > 0 {
		costs[0].text += fmt.Sprintf(", with %s%d bytes of overhead a frame", when(plan.WireEstimated, "an estimated "), overhead)
	}
	for _, s := range append(pairing.reveals(plan.ShareOnline), costs...) {
		add(s.label, s.text)
	}
	if plan.BudgetPerDay > 0 {
		add("Budget", units.FormatCost(plan.BudgetPerDay)+", for what is sent, not what is received"+
			when(plan.Link == policy.WireGuard, ". The rate allows for IPv6 outside, so that it holds wherever a peer roams"))
	}
	add("Note", p.note)
	return strings.Join(lines, "\n")
}

// StillVisible returns a sentence on what an observer of this kind of device sees in spite of the shaping.
func (r *Report) StillVisible() string {
	visible := protectionOf(r.Link).visible
	if r.Link != policy.Plain && r.CoveredIn() {
		visible = "that the tunnel is up, its handshakes, its rates and who is there"
	}
	if c := r.Census(); r.byHours() {
		visible += "; the hours of the full rate"
	} else if c.Hold+c.Standby > 0 {
		visible += "; when each hold begins and ends"
	}
	return "Still visible: " + visible + when(r.hasFlows(policy.Open, policy.Bypass), openFlowsShow) + "."
}
