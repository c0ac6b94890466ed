package policy

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy/internal/config"
)

// Sizes in bytes.
const (
	defaultFrameSize = 1514

	// Where the tunnel is unknown: enough for Tailscale or OpenVPN with an AEAD cipher, and for GRE, all over IPv6.
	tunnelEstimate = wire.WireGuardOverIPv6
	plainEstimate  = 8 + wire.IPv6Header
)

// What a budget keeps back for handshakes and the link's own messages.
const (
	reserveFraction = 0.002
	reservePerPeer  = 4e6 // bytes a day: a WireGuard peer that does not answer is tried every 5 s
)

const defaultRateBPS = 20e6

// setFrame settles the frame's size, and what a frame costs.
func (p *planner) setFrame() error {
	f, plan := p.facts, p.plan
	device := config.Place{What: f.Iface}
	switch {
	case f.Link == NoLink:
		plan.FrameSize = cmp.Or(p.FrameSize, defaultFrameSize)
	case f.MTU > MaxMTU || f.MTU < config.MinMTU:
		return device.Errorf("the MTU is %d, and frames hold from %d to %d bytes; "+
			"set it with 'ip link set %s mtu 1500'", f.MTU, config.MinMTU, MaxMTU, f.Iface)
	case p.Pairing.Enabled && !f.Link.Layer3():
		return p.At("pair").Errorf("pair works only inside a layer-3 tunnel such as WireGuard, and %s is not one; "+
			"remove the setting, or shape the tunnel", f.Iface)
	case p.Pack && !f.Link.Layer3():
		return p.At("pack").Errorf("pack works only inside a layer-3 tunnel such as WireGuard, and %s is not one; "+
			"remove the setting, or shape the tunnel", f.Iface)
	case p.Pack:
		plan.FrameSize = cmp.Or(p.FrameSize, f.MTU)
	case f.Link.Layer3():
		plan.FrameSize = f.MTU
	case f.Trunk || p.Trunk:
		plan.FrameSize = f.MTU + config.TrunkHeader
	default:
		plan.FrameSize = f.MTU + wire.EthernetHeader
	}
	if most := cmp.Or(f.MTU, MaxMTU); p.Pack && (plan.FrameSize < wire.MinFrame || plan.FrameSize > most) {
		return p.At("frame_size").Errorf("frame_size is %d; "+
			"with pack it may be from %d up to the MTU, %d", plan.FrameSize, wire.MinFrame, most)
	}
	if p.FrameSize != 0 && p.FrameSize != plan.FrameSize {
		p.warn("frame_size = %d is ignored: the frames of %s have %d bytes; "+
			"change its MTU, or on a tunnel set pack = true", p.FrameSize, f.Iface, plan.FrameSize)
	}
	plan.SetDF = f.VPN.CopiesDF
	plan.WireSize = p.wireSize(p.outerHeader())
	if f.InTLS {
		plan.WireSize += wire.TLSOverUDP
	}
	plan.WireEstimated = !p.Has("tunnel_overhead") && (f.Link == Tunnel || f.Link == Plain)
	return nil
}

// outerHeader returns the size of the IP header around WireGuard: IPv6's, unless every known endpoint is IPv4.
func (p *planner) outerHeader() int {
	size := wire.IPv6Header
	for _, peer := range p.facts.Peers {
		switch a := peer.Endpoint.Addr().Unmap(); {
		case a.Is6():
			return wire.IPv6Header
		case a.Is4():
			size = wire.IPv4Header
		}
	}
	return size
}

func (p *planner) wireSize(outerHeader int) int {
	frame := p.plan.FrameSize
	switch {
	case p.Has("tunnel_overhead"):
		return frame + p.Overhead
	case p.facts.Link == WireGuard:
		return min(wire.Padded(frame), p.facts.MTU) + wire.WireGuardHeader + wire.UDPHeader + outerHeader
	case p.facts.Link == Tunnel:
		return frame + tunnelEstimate
	case p.facts.Link == Plain:
		return frame + plainEstimate
	}
	return frame
}

// costPerDay returns the bytes that a day of frames at a rate comes to.
func (p *planner) costPerDay(rateBPS float64, wireSize int) float64 {
	return wire.BytesPerDay(rateBPS, p.plan.FrameSize, wireSize-p.plan.FrameSize)
}

// reserve returns the bytes a day that a budget keeps back.
func (p *planner) reserve(budget float64) float64 {
	peers := 0
	switch {
	case !p.facts.Link.Layer3():
	case slices.ContainsFunc(p.Rules, func(r *config.Rule) bool { return r.Host != "" }):
		peers = 1 // every host must come to the same rate
	default:
		peers = max(1, len(p.facts.Peers))
	}
	return max(budget*reserveFraction, float64(peers)*reservePerPeer)
}

// budgetFor returns the bytes a day that buy a rate. Like setRate it counts IPv6 outside,
// so that a peer that roams changes neither the rate nor the budget's safety.
func (p *planner) budgetFor(rateBPS float64) float64 {
	cost := p.costPerDay(rateBPS, p.wireSize(wire.IPv6Header))
	return cost + p.reserve(cost/(1-reserveFraction))
}

func (p *planner) setRate() error {
	plan, at, origin := p.plan, p.At("rate"), "the rate"
	switch {
	case p.RateFlag:
		plan.RateBPS, at = p.RateBPS, config.Place{}
	case p.RateBPS > 0:
		plan.RateBPS = p.RateBPS
	case p.Budget > 0:
		at, origin = p.At("budget"), "the budget's rate"
		plan.BudgetPerDay, plan.OpenOverhead = p.Budget, p.wireSize(wire.IPv6Header)-plan.FrameSize
		plan.RateBPS = math.Floor((p.Budget - p.reserve(p.Budget)) / p.costPerDay(1, p.wireSize(wire.IPv6Header)))
		if plan.RateBPS < 1 {
			return at.Errorf("a budget of %s leaves nothing after the %s a day kept for handshakes; raise it",
				units.FormatCost(p.Budget), units.FormatBytes(p.reserve(p.Budget)))
		}
	case p.facts.Link.Layer3():
		return p.noRate()
	default:
		plan.RateBPS, origin = defaultRateBPS, "the default rate"
	}
	if speed := p.facts.SpeedBPS; speed > 0 && plan.RateBPS > speed {
		return at.Errorf("%s, %s, is above the speed of %s, %s; set a lower one, such as --rate %q",
			origin, units.FormatRate(plan.RateBPS), p.facts.Iface, units.FormatRate(speed), units.FormatRate(0.9*speed))
	}
	if most := p.facts.SpeedBPS * float64(plan.FrameSize) / float64(plan.FrameSize+wire.EthernetFraming); most > 0 && plan.RateBPS > most {
		return at.Errorf("%s, %s, is more than %s can send: each frame takes %d bytes more on the wire, which leaves %s; "+
			"set a lower one, such as --rate %q",
			origin, units.FormatRate(plan.RateBPS), p.facts.Iface, wire.EthernetFraming, units.FormatRate(most), units.FormatRate(0.9*most))
	}
	plan.SlotNS = plan.channel(1).slotNS()
	return nil
}

func (p *planner) noRate() error {
	var b strings.Builder
	for _, mbit := range []float64{1, 2, 5, 10, 20} {
		fmt.Fprintf(&b, "\n  --rate %-7s %s", fmt.Sprint(mbit, "mbit"), units.FormatCost(p.costPerDay(mbit*1e6, p.plan.WireSize)))
	}
	return fmt.Errorf("%s is a tunnel, whose cover is sent day and night and may be billed, so it has %w. Choose one:%s\n"+
		`or set rate = "5mbit" or budget = "200GB/month" in the configuration`, units.Text(p.facts.Iface), ErrNoRate, &b)
}
