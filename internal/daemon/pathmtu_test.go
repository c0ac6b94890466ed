package daemon

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/linux/host"
	"pfshaper/loader"
	"pfshaper/policy"
)

const optionalPairs = tunnelRate + "pair = 'optional'\n"

// carol is at another address than alice, over IPv6.
var carol = policy.Peer{PublicKey: bob.PublicKey, AllowedIPs: bob.AllowedIPs, Endpoint: netip.MustParseAddrPort("[2001:db8::2]:5002")}

// setRoute changes the route to a peer from one by a device with an MTU of 1500.
func (w *world) setRoute(p policy.Peer, edit func(*host.Egress)) {
	e := host.Egress{Name: "eth0", Index: 1, DeviceMTU: 1500}
	edit(&e)
	w.do(func() {
		if w.routes == nil {
			w.routes = map[netip.Addr]host.Egress{}
		}
		w.routes[p.Endpoint.Addr()] = e
	})
}

// wantFrames has every peer send frames of a size, and checks the size of those that each is sent.
// The peers confirm nothing, so each time they begin anew, and end before ours would shrink for that.
func (w *world) wantFrames(when string, arriving int, want ...int) {
	w.t.Helper()
	var ends []engine.End
	w.do(func() { ends = w.engine.policy.Ends })
	hear := func(version int) {
		for _, end := range ends {
			end.Listener.Hear(engine.Arrival{Header: cover.Header{Version: version}, At: w.now(), Size: arriving})
		}
	}
	hear(1)
	hear(2)
	time.Sleep(time.Second)
	var got []int
	for _, end := range w.rates().Ends {
		got = append(got, end.FrameSize)
	}
	if !slices.Equal(got, want) {
		w.t.Fatalf("%s: frames of %v bytes, want %v", when, got, want)
	}
}

func TestOnlyThePeerBehindANarrowRouteGetsSmallerFrames(t *testing.T) {
	for _, config := range []string{optionalPairs, optionalPairs + "retime = false\n"} {
		inWorld(t, policy.WireGuard, config, []policy.Peer{alice, carol}, func(t *testing.T, w *world) {
			w.setRoute(alice, func(e *host.Egress) { e.DeviceMTU = 1492 })
			w.setRoute(carol, func(*host.Egress) {})
			w.wantFrames("with room for both", 1420, 1420, 1420)
			w.setRoute(carol, func(e *host.Egress) { e.RouteMTU = 1492 })
			w.wantFrames("after ICMP", 1420, 1420, 1408)
			w.setRoute(alice, func(e *host.Egress) { e.DeviceMTU = 1280 })
			w.wantFrames("by a narrow device", 1420, 1216, 1408)
			w.setRoute(alice, func(*host.Egress) {})
			w.wantFrames("once the device is wide again", 1420, 1420, 1408)
		})
	}
}

func TestAPathsMTUIsKeptUntilThePathChanges(t *testing.T) {
	elsewhere := netip.MustParseAddr("2001:db8::9")
	for name, move := range map[string]func(*world){
		"device":   func(w *world) { w.setRoute(carol, func(e *host.Egress) { e.Index = 3 }) },
		"gateway":  func(w *world) { w.setRoute(carol, func(e *host.Egress) { e.Gateway = elsewhere }) },
		"source":   func(w *world) { w.setRoute(carol, func(e *host.Egress) { e.Source = elsewhere }) },
		"endpoint": func(w *world) { w.do(func() { w.peers[0].Endpoint = netip.AddrPortFrom(elsewhere, 1) }) },
	} {
		inWorld(t, policy.WireGuard, optionalPairs, []policy.Peer{carol}, func(t *testing.T, w *world) {
			w.setRoute(carol, func(e *host.Egress) { e.RouteMTU = 1400 })
			w.wantFrames("after ICMP", 1420, 1312)
			w.setRoute(carol, func(*host.Egress) {})
			time.Sleep(time.Minute)
			w.reload(optionalPairs + "max_delay = '1s'\n")
			w.wantFrames("once the kernel has forgotten", 1420, 1312)
			move(w)
			w.wantFrames("with another "+name, 1420, 1420)
		})
	}
}

func TestFragmentsOfFramesShowThePathsMTU(t *testing.T) {
	inWorld(t, policy.WireGuard, optionalPairs, []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
		see := func(f ...loader.Fragment) { w.do(func() { w.fragments = f }) }
		see(loader.Fragment{From: alice.Endpoint, Length: 1396, Age: time.Hour})
		w.wantFrames("after a fragment from an earlier path", 1420, 1420, 1420)
		see(loader.Fragment{From: alice.Endpoint, Length: 1396})
		w.wantFrames("after a fragment", 1420, 1328, 1420)
		see()
		w.wantFrames("once there are no more", 1328, 1328, 1420)
		see(loader.Fragment{From: bob.Endpoint, Length: 68})
		w.wantFrames("after a tiny one", 1420, 1328, 1200)
	})
}

func TestPrivatePacketsDoNotMoveTheFrameSize(t *testing.T) {
	inWorld(t, policy.WireGuard, optionalPairs+"retime = false\n", []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.do(func() { w.fragments = []loader.Fragment{{From: alice.Endpoint, Length: 1396}} })
		w.wantFrames("after a fragment, beside frames at standby", 496, 1420)
		w.wantFrames("after a fragment, beside frames that fit", 1328, 1420)
		w.do(func() { w.fragments = nil })
		w.setRoute(alice, func(e *host.Egress) { e.Index, e.DeviceMTU, e.RouteMTU = w.index, 1420, 1300 })
		w.wantFrames("after ICMP inside the tunnel", 1420, 1420)
	})
}
