package policy

import (
	"net"
	"net/netip"

	"pfshaper/policy/internal/config"
)

// checkLeaks refuses a plan under which private traffic would show.
func (p *planner) checkLeaks() error {
	if err := p.checkVPN(); err != nil {
		return err
	}
	return p.checkMetrics()
}

// checkVPN refuses a VPN that is set up to undo the cover, or to go round it.
func (p *planner) checkVPN() error {
	device := config.Place{What: p.facts.Iface}
	if p.facts.VPN.Compresses {
		return device.Errorf("the VPN compresses what it sends, so the sizes on the wire would show the contents; " +
			"remove OpenVPN's 'allow-compression yes', or IPsec's IPComp")
	}
	services, remedy := p.device.Services()
	switch {
	case services == "":
	case p.plan.Accepts(config.LeakVPNServices):
		p.warn("%s is on, and what that sends LEAVES UNSHAPED, since it never crosses %s", services, p.facts.Iface)
	default:
		return device.Errorf("%s is on, and what that sends never crosses the device, so it would leave unshaped; %s, or set %s",
			services, remedy, config.LeakVPNServices.Setting())
	}
	return nil
}

// checkMetrics refuses to tell the network when there is activity. Without those counters, the address is the user's choice.
func (p *planner) checkMetrics() error {
	host, _, err := net.SplitHostPort(p.Metrics)
	if err != nil || host == "localhost" {
		return nil
	}
	if a, _ := netip.ParseAddr(host); a.IsLoopback() {
		return nil
	}
	exposed := "the plan and the state"
	if p.MetricsActivity {
		exposed = "THE VERY ACTIVITY THAT SHAPING HIDES"
	}
	const problem = "%s is not a loopback address, and whoever reaches it reads %s, with no password or encryption; use 127.0.0.1"
	if p.MetricsActivity && !p.plan.Accepts(config.LeakRemoteMetrics) {
		return p.At("metrics").Errorf(problem+", remove metrics_activity, or set %s", p.Metrics, exposed, config.LeakRemoteMetrics.Setting())
	}
	p.warn("METRICS ARE OPEN TO THE NETWORK: "+problem, p.Metrics, exposed)
	return nil
}
