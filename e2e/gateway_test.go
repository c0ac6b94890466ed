package e2e

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A wgGateway has peers 198.51.100.N, each in a namespace of its own behind one bridge.
//
//	gateway ---- bridge ---- peer 2, peer 3, ...
type wgGateway struct {
	wgDevice
	lab    *netlab.Lab
	bridge *netlab.Host
}

// A wgClient is one of a gateway's peers.
type wgClient struct {
	wgDevice
	inner string
}

func newWGGateway(t *testing.T) wgGateway {
	t.Helper()
	g := wgGateway{lab: labtest.New(t)}
	h := labtest.Must(g.lab.Host())(t)
	g.bridge = labtest.Must(g.lab.Host())(t)
	labtest.Check(t, netlab.Connect(netlab.End{Host: h, Name: netlab.Eth, Addrs: []string{netlab.Near4 + "/24"}}, netlab.End{Host: g.bridge, Name: netlab.Eth}))
	labtest.Check(t, g.bridge.Bridge("br0", netlab.Eth))
	labtest.Check(t, h.Segment(netlab.Eth))
	g.wgDevice = newWGDevice(t, h, netlab.TunnelPort, netlab.NearInner4+"/24")
	return g
}

// plugInto puts a new host on the bridge br0, as 192.0.2.n.
func plugInto(t *testing.T, lab *netlab.Lab, bridge *netlab.Host, n int) *netlab.Host {
	t.Helper()
	h, port := labtest.Must(lab.Host())(t), fmt.Sprint("port", n)
	labtest.Check(t, netlab.Connect(netlab.End{Host: h, Name: netlab.Eth, Addrs: []string{fmt.Sprintf("192.0.2.%d/24", n)}}, netlab.End{Host: bridge, Name: port}))
	script(t, bridge, "%s link set %s master br0", labtest.Program(t, "ip"), port)
	return h
}

// client makes a peer that the gateway does not know yet.
func (g wgGateway) client(t *testing.T, n int) wgClient {
	t.Helper()
	inner := fmt.Sprint("198.51.100.", n)
	c := wgClient{newWGDevice(t, plugInto(t, g.lab, g.bridge, n), netlab.TunnelPort+uint16(n), inner+"/24"), inner}
	c.setPeer(t, g.wgDevice, netlab.Near4, netlab.NearInner4+"/32")
	return c
}

func (g wgGateway) admit(t *testing.T, clients ...wgClient) {
	t.Helper()
	for _, c := range clients {
		g.setPeer(t, c.wgDevice, "", c.inner+"/32")
	}
}

// connect lets the client call, and returns a probe from the gateway to it.
func (g wgGateway) connect(t *testing.T, c wgClient) *netlab.Probe {
	t.Helper()
	reachingProbe(t, c.host, g.host, netlab.At(netlab.NearInner4, c.port+100))
	return reachingProbe(t, g.host, c.host, netlab.At(c.inner, 4000))
}

// expectShares checks each client's part of the slots while load runs. Nothing else may leave the gateway.
func (g wgGateway) expectShares(t *testing.T, what string, slots float64, load func(), shares map[wgClient]float64) {
	t.Helper()
	frames := withoutHandshakes(wireAt(t, g.bridge, load))
	others := len(frames)
	for c, share := range shares {
		own := frames.ToPort(c.port)
		others -= len(own)
		expectConstant(t, what+", to "+c.inner, own, wgFrameSize(netlab.Far4), share*slots)
	}
	if others > 0 {
		t.Errorf("%s: %d frames went elsewhere", what, others)
	}
}

// flooding returns a load of twice the whole rate.
func flooding(probe *netlab.Probe) func() {
	return func() {
		defer probe.Stream(2*tunnelSlots(), 1000)()
		aWhile()
	}
}

func awaitFlows(t *testing.T, d *netlab.Daemon, n int) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		status, err := d.Status()
		if err == nil && len(status.Flows) != n {
			time.Sleep(200 * time.Millisecond)
			err = fmt.Errorf("want %d flows: %s", n, status.JSON)
		}
		return err
	})
}

// expectNoKeys looks for the devices' keys, or the start of one, in all that the daemon shows.
func expectNoKeys(t *testing.T, d *netlab.Daemon, devices ...wgDevice) {
	t.Helper()
	shown := d.Log() + string(labtest.Must(d.Status())(t).JSON) + labtest.Must(d.Control("status"))(t).Out
	for _, w := range devices {
		for _, key := range []wgtypes.Key{w.key, w.key.PublicKey()} {
			if strings.Contains(shown, key.String()[:8]) || strings.Contains(shown, hex.EncodeToString(key[:6])) {
				t.Errorf("a key of %s is shown:\n%s", w.name, shown)
			}
		}
	}
}

func TestGatewayFollowsItsPeers(t *testing.T) {
	g := newWGGateway(t)
	first, late, added := g.client(t, 2), g.client(t, 3), g.client(t, 4)
	g.admit(t, first, late)
	probe := g.connect(t, first)
	d := labtest.Shape(t, g.host, g.name, tunnelConfig(tunnelMTU))
	g.expectShares(t, "one peer absent", tunnelSlots(), aWhile, map[wgClient]float64{first: 0.5})

	lateProbe := g.connect(t, late)
	g.expectShares(t, "the other busy", tunnelSlots(), flooding(lateProbe), map[wgClient]float64{first: 0.5, late: 0.5})

	expectCarried(t, probe, func() {
		g.admit(t, added)
		awaitFlows(t, d, 3)
		g.connect(t, added)
		g.expectShares(t, "one added", tunnelSlots(), aWhile, map[wgClient]float64{first: 1. / 3, late: 1. / 3, added: 1. / 3})

		g.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{{PublicKey: late.key.PublicKey(), Remove: true}}})
		awaitFlows(t, d, 2)
		g.expectShares(t, "one removed", tunnelSlots(), aWhile, map[wgClient]float64{first: 0.5, added: 0.5})
	})
	expectNoKeys(t, d, g.wgDevice, first.wgDevice, late.wgDevice, added.wgDevice)
}

func TestGatewayBlocksPeerThatDoesNotFit(t *testing.T) {
	g := newWGGateway(t)
	first, extra := g.client(t, 2), g.client(t, 3)
	g.admit(t, first)
	probe := g.connect(t, first)
	// A mean wait of 0.3 slots takes more than half of them, and leaves the re-timer no lag that a slow machine can keep.
	deadline := time.Duration(0.3 * float64(time.Second) / tunnelSlots())
	d := labtest.Shape(t, g.host, g.name, tunnelRate(tunnelMTU)+fmt.Sprintf("retime = false\n[peers]\nmax_delay = \"%dus\"\n", deadline.Microseconds()))

	g.admit(t, extra)
	awaitWarning(t, d, "blocked", true)
	reachingProbe(t, extra.host, g.host, netlab.At(netlab.NearInner4, 4001))
	blocked := labtest.Must(netlab.NewProbe(g.host, extra.host, netlab.At(extra.inner, 4000)))(t)
	g.expectShares(t, "beside a blocked peer", tunnelSlots(), flooding(blocked), map[wgClient]float64{first: 1})
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	expectNoKeys(t, d, g.wgDevice, first.wgDevice, extra.wgDevice)

	g.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{{PublicKey: first.key.PublicKey(), Remove: true}}})
	labtest.Check(t, blocked.Reach(t.Context(), tunnelPatience))
	awaitWarning(t, d, "blocked", false)
}

func TestGatewayKeepsEachFlowToOnePeer(t *testing.T) {
	g := newWGGateway(t)
	a, b := g.client(t, 2), g.client(t, 3)
	g.admit(t, a, b)
	toA, toB := g.connect(t, a), g.connect(t, b)
	// The second flow names no peer, so it must become one for each. All four then weigh the same.
	d := labtest.Shape(t, g.host, g.name, tunnelConfig(tunnelMTU)+fmt.Sprintf(`
[[flow]]
name = "calls"
peer = %[1]q
dst_port = 4000

[[flow]]
name = "more"
peer = %[1]q
dst_port = 4001

[[flow]]
name = "rest"
`, a.key.PublicKey()))
	awaitFlows(t, d, 4)
	shares := map[wgClient]float64{a: 0.75, b: 0.25}
	g.expectShares(t, "the first busy", tunnelSlots(), flooding(toA), shares)
	g.expectShares(t, "the second busy", tunnelSlots(), flooding(toB), shares)
	expectNoKeys(t, d, g.wgDevice, a.wgDevice, b.wgDevice)
}
