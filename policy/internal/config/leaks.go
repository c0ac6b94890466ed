package config

import (
	"fmt"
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

func addLeak(c *File, s string) error {
	leak := Leak(strings.ToLower(s))
	if !slices.Contains(allLeaks, leak) {
		return fmt.Errorf("%s is not a leak that can be accepted; those are %q", Quote(s), allLeaks)
	}
	c.Leaks = append(c.Leaks, leak)
	return nil
}
