package daemon

import (
	"net/netip"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/host"
)

const (
	// probePeriod is under the 15 s for which the kernel trusts a neighbour at the least.
	probePeriod = 10 * time.Second
	// resolveTime is how long a new gateway is asked for at every quick check.
	resolveTime = 2 * time.Second
)

// nextHop addresses Ethernet dummies as most real frames are: to the gateway. It lasts from one shaper to the next.
type nextHop struct {
	header        cover.Hop // which the clock's thread reads
	gateway       netip.Addr
	mac           [6]byte
	resolved      bool // mac is the gateway's
	found, probed time.Time
}

// follow looks the gateway up. Unless thorough is set, it does so only while a new one is being resolved.
func (h *nextHop) follow(sys system, device host.Device, thorough bool) {
	resolving := !h.resolved && time.Since(h.found) < resolveTime
	if device.Facts.Link.Layer3() || !device.Up || !thorough && !resolving {
		return
	}
	probe := time.Since(h.probed) >= probePeriod
	if probe {
		h.probed = time.Now()
	}
	gateway, mac := sys.nextHop(device.Index, probe)
	switch {
	case mac != nil:
		h.mac, h.resolved = [6]byte(mac), true
	case gateway != h.gateway || !h.resolved:
		h.mac, h.resolved = sys.dummyDestination(device), false
	}
	if gateway != h.gateway {
		h.gateway, h.found = gateway, time.Now()
	}
	h.header.Set(h.mac, device.MAC)
}
