package policy

import (
	"fmt"
	"math"
	"net/netip"
	"testing"

	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

func TestLeaksAreRefusedUnlessAccepted(t *testing.T) {
	serving, relaying := tailnet(true, "0.0.0.0/0", ""), subnetServer("")
	serving.Hub.Tailnet.Serves, relaying.VPN.Relays = true, true
	for _, c := range []struct {
		text  string
		facts Facts
		leak  Leak
	}{
		{"", serving, config.LeakVPNServices},
		{"", relaying, config.LeakVPNServices},
		{"metrics = ':9477' | metrics_activity = true", ethernet, config.LeakRemoteMetrics},
	} {
		_, err := tryPlan("rate = '10mbit' |"+c.text, c.facts)
		wantText(t, c.text, err, c.leak.Setting())
		plan := mustPlan(t, "rate = '10mbit' |"+c.leak.Setting()+"|"+c.text, c.facts)
		if !plan.Accepts(c.leak) || plan.Accepts(LeakNoFirewall) || len(plan.Warnings) == 0 {
			t.Errorf("%s: accepts %q, with the warnings %q", c.text, plan.AcceptedLeaks, plan.Warnings)
		}
	}
	_, err := tryPlan("accept_leaks = ['all']", ethernet)
	wantText(t, "an unknown leak", err, "no-firewall")
}

func TestAVPNThatCompressesIsRefused(t *testing.T) {
	facts := Facts{Iface: "tun0", Link: Tunnel, MTU: 1400, Addrs: prefixes("10.8.0.2/24"), VPN: vpn.Habits{Compresses: true}}
	_, err := tryPlan("rate = '10mbit' | far_ends = 'one'", facts)
	wantText(t, "compression", err, "allow-compression")
	facts.VPN = vpn.Habits{CopiesDF: true}
	if !mustPlan(t, "rate = '10mbit'", facts).SetDF {
		t.Error("a tunnel that copies the don't-fragment bit does not get it on every packet")
	}
}

func TestAnUnknownVPNReachesOnlyTheFarEndsThatHaveCover(t *testing.T) {
	facts := bareHub(vpn.Unknown, "10.9.0.5/24 fd00::5/64")
	facts.Hub.FirstClient = netip.MustParseAddr("10.9.0.1")
	for text, want := range map[string]string{
		"":                     "[private blocked blocked blocked blocked]",
		"far_ends = 'several'": "[blocked blocked blocked blocked blocked]",
		"far_ends = 'one'":     "[private private private private private]",
		"+a | dst = ['10.9.0.7', '192.168.7.0/24']": "[blocked private blocked private blocked]",
	} {
		plan := mustPlan(t, "rate = '10mbit' |"+text, facts)
		var modes []Mode
		for _, a := range addrs("10.9.0.1 10.9.0.7 fd00::7 192.168.7.1 1.1.1.1") {
			modes = append(modes, flowFor(plan, a, 80).Mode)
		}
		if got := fmt.Sprint(modes); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
	wantText(t, "no file", mustPlan(t, "rate = '10mbit'", facts).Warnings, `far_ends = "one"`)
}

// Each route may move to any node before the daemon hears of it. A packet must still go where its dummies do.
func TestDummiesFollowEveryTailscaleRoute(t *testing.T) {
	facts := tailnet(true, "0.0.0.0/0 ::/0 192.168.0.0/16 fd11::/64", "")
	exit := &facts.Hub.Tailnet.Nodes[0]
	exit.Prefixes = append(exit.Prefixes, prefixes("192.168.0.0/16 fd11::/64")...)
	routeOf := func(a netip.Addr) string {
		for _, route := range prefixes("100.64.0.2/32 100.64.0.3/32 192.168.3.0/24 192.168.0.0/16 fd11::/64") {
			if route.Contains(a) {
				return route.String()
			}
		}
		return "the exit node"
	}
	const file = "rate = '10mbit' | max_delay = '100ms' | +calls | dst_port = 5060 | max_rate = '2mbit' | +router | dst = '100.64.0.3'"
	plan := mustPlan(t, file, facts)
	for _, a := range addrs("100.64.0.2 100.64.0.3 192.168.3.7 192.168.9.9 1.1.1.1 2001:db8::1") {
		for _, port := range []uint32{80, 5060} {
			if f := flowFor(plan, a, port); f.Mode != Private || routeOf(f.DummyDst) != routeOf(a) {
				t.Errorf("%s, port %d, is in the %s flow %s, whose dummies go to %s", a, port, f.Mode, f.Name, f.DummyDst)
			}
		}
	}
	if ends, _ := plan.FarEnds(); len(ends) != 2 {
		t.Errorf("the far ends are %v, want the two nodes", ends)
	}
	limit := 0.0
	for _, f := range plan.Flows {
		if f.Mode == Private && len(f.Match.DstPort) > 0 {
			limit += f.Cap * plan.RateBPS
		}
	}
	if math.Abs(limit-2*2e6) > 1 {
		t.Errorf("the calls to two nodes may take %v bit/s, want max_rate for each", limit)
	}

	beyond := netip.MustParseAddr("fd11::9")
	if mode := flowFor(plan, beyond, 80).Mode; mode != Blocked {
		t.Errorf("an IPv6 route, which no dummy can follow, is %s", mode)
	}
	wantText(t, "an IPv6 route", plan.Warnings, config.LeakMovingRoutes.Setting())
	if mode := flowFor(mustPlan(t, config.LeakMovingRoutes.Setting()+"|"+file, facts), beyond, 80).Mode; mode != Private {
		t.Errorf("with the leak accepted, an IPv6 route is %s", mode)
	}
}
