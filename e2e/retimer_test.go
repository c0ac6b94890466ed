package e2e

import (
	"encoding/binary"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// heldFor is a lag so long that the least delay of a few packets tells whether they were held. A busy machine
// only adds delay, and never to all of them.
const heldFor = 50 * time.Millisecond

func retimedConfig() string {
	return tunnelConfig(tunnelMTU) + fmt.Sprintf("retime_lag = %q\n", heldFor)
}

// awaitHeld waits until a probe's datagrams arrive at a device with the re-timer's lag, or without it.
func awaitHeld(t *testing.T, probe *netlab.Probe, h *netlab.Host, iface string, want bool) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		frames := labtest.Record(t, h, netlab.Tap{Iface: iface}, func() {
			stop := probe.Stream(tunnelSlots()/10, 100)
			time.Sleep(400 * time.Millisecond)
			stop()
		}).ToPort(4000)
		least := time.Hour
		for _, f := range frames {
			sent := time.Unix(0, int64(binary.BigEndian.Uint64(f.Headers().Payload[8:])))
			least = min(least, f.At.Sub(sent))
		}
		if len(frames) == 0 || (least > heldFor*9/10) != want {
			return fmt.Errorf("of %d datagrams on %s the fastest took %v; they should be held for %v: %v", len(frames), iface, least, heldFor, want)
		}
		return nil
	})
}

func (w wgTunnel) awaitHeld(t *testing.T, want bool) {
	t.Helper()
	awaitHeld(t, w.up, w.Far, w.far.name, want)
}

func TestRetimerHoldsOnlyItsTunnel(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	// Plain UDP, and a second tunnel between the same hosts.
	plain := reachingProbe(t, w.Near, w.Far, netlab.At(netlab.Far4, 4000))
	near, far := newWGDevice(t, w.Near, 51831, "203.0.113.1/24"), newWGDevice(t, w.Far, 51832, "203.0.113.2/24")
	far.setPeer(t, near, "", "203.0.113.1/32")
	near.setPeer(t, far, netlab.Far4, "203.0.113.2/32")
	other := reachingProbe(t, w.Near, w.Far, netlab.At("203.0.113.2", 4000))

	d := labtest.Shape(t, w.Near, w.near.name, retimedConfig())
	w.awaitHeld(t, true)
	awaitHeld(t, plain, w.Far, netlab.Eth, false)
	awaitHeld(t, other, w.Far, far.name, false)

	// Two tunnels share the device, and each daemon takes away only its own.
	labtest.Shape(t, w.Near, near.name, retimedConfig())
	awaitHeld(t, other, w.Far, far.name, true)
	w.awaitHeld(t, true)
	d.Stop(syscall.SIGTERM)
	w.awaitHeld(t, false)
	awaitHeld(t, other, w.Far, far.name, true)
}

func TestRetimerFollowsEndpointAndRoute(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	labtest.Shape(t, w.Near, w.near.name, retimedConfig())
	w.awaitHeld(t, true)

	w.near.setPeer(t, w.far, netlab.Far6)
	w.awaitHeld(t, true)
	expectConstant(t, "to the new endpoint", withoutHandshakes(wireAt(t, w.Far, aWhile)), wgFrameSize(netlab.Far6), tunnelSlots())

	w.near.setPeer(t, w.far, netlab.Far4)
	labtest.Check(t, netlab.Connect(netlab.End{Host: w.Near, Name: "eth1", Addrs: []string{"203.0.113.1/24"}},
		netlab.End{Host: w.Far, Name: "eth1", Addrs: []string{"203.0.113.2/24"}}))
	labtest.Check(t, w.Near.Segment("eth1"))
	labtest.Check(t, w.Far.Sysctl("net/ipv4/conf/all/rp_filter", "2"))
	labtest.Check(t, w.Near.Route(netlab.Far4+"/32", "203.0.113.2", "eth1"))
	w.awaitHeld(t, true)
	frames := labtest.Record(t, w.Far, netlab.Tap{Iface: "eth1"}, aWhile).Traffic()
	expectConstant(t, "on the new route", withoutHandshakes(frames), wgFrameSize(netlab.Far4), tunnelSlots())
}

func TestRetimerHoldsOuterFragments(t *testing.T) {
	for _, outer := range []string{netlab.Far4, netlab.Far6} {
		t.Run(outer, func(t *testing.T) {
			w := newWGTunnel(t, outer, true, false)
			labtest.Check(t, w.Near.SetMTU(netlab.Eth, 1300))
			labtest.Shape(t, w.Near, w.near.name, retimedConfig())
			w.awaitHeld(t, true)

			frames := withoutHandshakes(wireAt(t, w.Far, func() { expectCarried(t, w.up, aWhile) }))
			later := frames.Where(func(f netlab.Frame) bool { return f.Headers().LaterFragment })
			if len(later) == 0 || len(frames.Sizes()) != 2 {
				t.Fatalf("want the two fragments of one size of packet; frames by size: %v", frames.Sizes())
			}
			expectConstant(t, "second fragments", later, later[0].Len, tunnelSlots())
			// One that slipped past would show when it was encrypted. An IPv4 id or IPv6 fragment id pairs them.
			id := func(f netlab.Frame) string {
				if f.Headers().Src.Is4() {
					return string(f.Data[14+4:][:2])
				}
				return string(f.Data[14+40+4:][:4])
			}
			for i := 1; i < len(frames); i++ {
				if frames[i].Headers().LaterFragment && id(frames[i]) != id(frames[i-1]) {
					t.Fatalf("frame %d is a second fragment that does not follow its first", i)
				}
			}
		})
	}
}

func TestRetimerLetsHandshakesPassAfterCrash(t *testing.T) {
	for _, hook := range []string{"PFSHAPER_CLSACT=", "PFSHAPER_CLSACT=1"} {
		t.Run(hook, func(t *testing.T) {
			w := newWGTunnel(t, netlab.Far4, true, false)
			attached := func() string {
				return script(t, w.Near, "%s -o link | cut -d: -f2; tc filter show dev eth0 egress", labtest.Program(t, "ip"))
			}
			before := attached()
			shaper := labtest.Shaper(t, w.Near, w.near.name, retimedConfig())
			shaper.Env = []string{hook}
			d := labtest.Start(t, shaper)
			w.awaitHeld(t, true)
			d.Stop(syscall.SIGKILL)

			frames := wireAt(t, w.Far, func() {
				defer w.up.Stream(tunnelSlots()/10, 100)()
				w.far.expireSessions(t)
				labtest.Check(t, w.down.Reach(t.Context(), tunnelPatience)) // needs Near's half of the handshake
				aWhile()
			})
			if leaked := withoutHandshakes(frames); len(frames) == 0 || len(leaked) > 0 {
				t.Errorf("want the handshake and no data; frames by size: %v", frames.Sizes())
			}

			d = labtest.Start(t, shaper)
			w.awaitHeld(t, true)
			d.Stop(syscall.SIGKILL)
			if result := labtest.Must(d.Control("unload"))(t); result.Code != 0 {
				t.Fatalf("unload: %+v", result)
			}
			w.awaitHeld(t, false)
			if after := attached(); after != before {
				t.Errorf("unload left something: before\n%safter\n%s", before, after)
			}
			expectNoTCX(t, w.Near, netlab.Eth)
		})
	}
}

func TestRetimerCanBeTurnedOff(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU)+"retime = false\n")
	frames := wireAt(t, w.Far, func() { expectCarried(t, w.up, aWhile) })
	expectConstant(t, "without the re-timer", withoutHandshakes(frames), wgFrameSize(netlab.Far4), tunnelSlots())
	expectNoTCX(t, w.Near, netlab.Eth)
	if filters := script(t, w.Near, "%s filter show dev eth0 egress", labtest.Program(t, "tc")); filters != "" {
		t.Errorf("the outer device has a filter:\n%s", filters)
	}
}

func TestRetimerSaysWhenItCannotRun(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	// The older ingress qdisc takes the place of clsact.
	script(t, w.Near, "%s qdisc add dev eth0 ingress", labtest.Program(t, "tc"))
	shaper := labtest.Shaper(t, w.Near, w.near.name, retimedConfig())
	shaper.Env = []string{"PFSHAPER_CLSACT=1"}
	d := labtest.Launch(t, shaper)
	awaitWarning(t, d, retimerWarning, true)
	labtest.Check(t, d.AwaitState(t.Context(), "blocked"))
	expectWithheld(t, w.up, aWhile)

	script(t, w.Near, "tc qdisc del dev eth0 ingress")
	awaitWarning(t, d, retimerWarning, false)
	w.awaitHeld(t, true)
}

func expectNoTCX(t *testing.T, h *netlab.Host, iface string) {
	t.Helper()
	labtest.Check(t, h.OnLink(iface, func(l netlink.Link) error {
		return h.Do(func() error {
			// A kernel without tcx refuses the question.
			result, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXEgress})
			if err == nil && len(result.Programs) > 0 {
				return fmt.Errorf("%d programs are on its egress", len(result.Programs))
			}
			return nil
		})
	}))
}
