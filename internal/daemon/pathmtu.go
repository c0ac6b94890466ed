package daemon

// This file finds how much of each peer's path is left for a frame, so that a pair can send frames that are not fragmented.
// It has two sources, and both tell only of the encrypted packets: the route to the endpoint, and the fragments that
// come from there. The pair tells the far end, and fits its frames to what both ends have found.

import (
	"net/netip"
	"sync/atomic"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/carrier"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/wire"
	"pfshaper/loader"
)

// A pathMTU is the narrowest that the path to one peer has been. It only falls while the path stays the same, since
// the kernel forgets what ICMP has told it after ten minutes, and would learn it again only from more fragments.
type pathMTU struct {
	room, tunnelMTU atomic.Int32 // for the governor, as in pairing.Input
	largestFrame    atomic.Int32 // of the peer's paired frames since the last look

	// The rest belongs to the supervisor.
	path  outerPath
	since time.Time
}

// An outerPath is what this host can see of the way to an endpoint. The zero value is none.
type outerPath struct {
	to, source, gateway netip.Addr
	ifindex, deviceMTU  int
	inTLS               bool
}

// followPathMTUs takes in the routes that were just looked up. It asks for the fragments only if they could matter.
func (sh *shaper) followPathMTUs(device host.Device, fragments func() []loader.Fragment) {
	if device.WireGuard == nil || !sh.running.plan.Pairing.Enabled {
		return
	}
	var byEndpoint map[netip.AddrPort][]loader.Fragment
	for _, p := range sh.peers.list {
		m := &p.pathMTU
		m.tunnelMTU.Store(int32(device.Facts.MTU))
		m.followRoute(p.route, device.Index, p.carried)

		arrived := pairing.Padded(int(m.largestFrame.Swap(0)), device.Facts.MTU)
		if arrived <= pairing.LeastRoom || p.inTLS() {
			continue
		}
		if byEndpoint == nil {
			byEndpoint = groupByEndpoint(fragments())
		}
		for _, f := range byEndpoint[netip.AddrPortFrom(p.endpoint.Addr().WithZone(""), p.endpoint.Port())] {
			m.noteFragment(f, arrived)
		}
	}
}

func groupByEndpoint(fragments []loader.Fragment) map[netip.AddrPort][]loader.Fragment {
	groups := map[netip.AddrPort][]loader.Fragment{}
	for _, f := range fragments {
		groups[f.From] = append(groups[f.From], f)
	}
	return groups
}

// followRoute starts afresh on another path. A route into the tunnel says nothing of the path, and private packets
// cause the ICMP errors that move its MTU.
func (m *pathMTU) followRoute(r route, tunnelIndex int, carried carrier.Connection) {
	var path outerPath
	if r.err == nil && r.Index != tunnelIndex {
		path = outerPath{r.to, r.Source, r.Gateway, r.Index, r.DeviceMTU, carried.Remote.IsValid()}
	}
	room := int(m.room.Load())
	if path != m.path {
		m.path, m.since, room = path, time.Now(), 0
	}
	if path.to.IsValid() {
		room = leastRoom(room, leastRoom(m.roomIn(r.DeviceMTU), m.roomIn(r.RouteMTU)))
		room = leastRoom(room, m.roomIn(carried.MTU))
	}
	m.room.Store(int32(room))
}

// noteFrame is for the listener.
func (m *pathMTU) noteFrame(size int) {
	if int32(size) > m.largestFrame.Load() {
		m.largestFrame.Store(int32(size))
	}
}

// noteFragment takes a first fragment's length for the path's MTU, if the largest frame that arrived would not fit that.
// Otherwise it was a piece of some other packet, which may have been private.
func (m *pathMTU) noteFragment(f loader.Fragment, arrived int) {
	room := m.roomIn(f.Length)
	if room < arrived && f.Age <= time.Since(m.since) {
		m.room.Store(int32(leastRoom(int(m.room.Load()), room)))
	}
}

// roomIn returns what an MTU leaves for a frame. In both, 0 means unknown.
func (m *pathMTU) roomIn(mtu int) int {
	if mtu == 0 {
		return 0
	}
	if m.path.inTLS { // a frame must stay one segment, whatever options that has
		mtu -= wire.TLSOverUDP + wire.TCPOptions
	}
	return max(mtu-wire.WireGuardOverhead(m.path.to), pairing.LeastRoom)
}

// leastRoom returns the lesser of two, of which 0 means unknown.
func leastRoom(a, b int) int {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
