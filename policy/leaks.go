package policy

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// A Leak is a way in which private traffic can show. It is refused or blocked unless accept_leaks names it.
type Leak string

// The leaks that a file can accept.
const (
	LeakNoFirewall    Leak = "no-firewall"    // without nftables, a new device or WireGuard peer has no cover at first
	LeakNoGateway     Leak = "no-gateway"     // on Wi-Fi or MACsec, the addresses tell dummies from real frames
	LeakMovingRoutes  Leak = "moving-routes"  // a Tailscale route moves to another node, and leaves its dummies behind
	LeakVPNServices   Leak = "vpn-services"   // the VPN sends traffic of its own, which never crosses the device
	LeakRemoteMetrics Leak = "remote-metrics" // the counters of activity are served to the network
)

var allLeaks = []Leak{LeakNoFirewall, LeakNoGateway, LeakMovingRoutes, LeakVPNServices, LeakRemoteMetrics}

// Setting returns the line that accepts the leak.
func (l Leak) Setting() string { return fmt.Sprintf("accept_leaks = [%q]", l) }

func addLeak(c *Config, s string) error {
	leak := Leak(strings.ToLower(s))
	if !slices.Contains(allLeaks, leak) {
		return fmt.Errorf("%s is not a leak that can be accepted; those are %q", quote(s), allLeaks)
	}
	c.leaks = append(c.leaks, leak)
	return nil
}

// checkLeaks refuses a plan under which private traffic would show.
func (p *planner) checkLeaks() error {
	if err := p.checkVPN(); err != nil {
		return err
	}
	return p.checkMetrics()
}

// checkVPN refuses a VPN that is set up to undo the cover, or to go round it.
func (p *planner) checkVPN() error {
	device := place{what: p.facts.Iface}
	if p.facts.VPN.Compresses {
		return device.errorf("the VPN compresses what it sends, so the sizes on the wire would show the contents; " +
			"remove OpenVPN's 'allow-compression yes', or IPsec's IPComp")
	}
	services, remedy := p.device.Services()
	switch {
	case services == "":
	case p.plan.Accepts(LeakVPNServices):
		p.warn("%s is on, and what that sends LEAVES UNSHAPED, since it never crosses %s", services, p.facts.Iface)
	default:
		return device.errorf("%s is on, and what that sends never crosses the device, so it would leave unshaped; %s, or set %s",
			services, remedy, LeakVPNServices.Setting())
	}
	return nil
}

// checkMetrics refuses to tell the network when there is activity. Without those counters, the address is the user's choice.
func (p *planner) checkMetrics() error {
	host, _, err := net.SplitHostPort(p.metrics)
	if err != nil || host == "localhost" {
		return nil
	}
	if a, _ := netip.ParseAddr(host); a.IsLoopback() {
		return nil
	}
	exposed := "the plan and the state"
	if p.metricsActivity {
		exposed = "THE VERY ACTIVITY THAT SHAPING HIDES"
	}
	const problem = "%s is not a loopback address, and whoever reaches it reads %s, with no password or encryption; use 127.0.0.1"
	if p.metricsActivity && !p.plan.Accepts(LeakRemoteMetrics) {
		return p.at("metrics").errorf(problem+", remove metrics_activity, or set %s", p.metrics, exposed, LeakRemoteMetrics.Setting())
	}
	p.warn("METRICS ARE OPEN TO THE NETWORK: "+problem, p.metrics, exposed)
	return nil
}
