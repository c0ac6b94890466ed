package e2e

import (
	"fmt"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestAnEmptyFileIsRefusedOnReload(t *testing.T) {
	s := newSite(t)
	d := s.shape(slotEachMS + "lockdown = true\n")
	s.check(os.WriteFile(d.ConfigFile, nil, 0o600))
	if result := labtest.Must(d.Control("reload"))(t); result.Code != 2 {
		t.Errorf("reload: %+v, want exit code 2", result)
	}
	s.wantStream("after it", fullFrame, 1000)
	s.rewrite(d, slotEachMS)
	s.wantWords("a reload that ends lockdown", fmt.Sprint(s.control("reload")), "lockdown has ended")
}

// A daemon that gets a third of the time cannot hold any rate that is worth having.
func TestAStarvedDaemonStepsDownAndSaysSo(t *testing.T) {
	s := newSite(t)
	d := s.shape(slotEachMS)
	s.eventually(func() error {
		for range 10 {
			d.Signal(syscall.SIGSTOP)
			time.Sleep(60 * time.Millisecond)
			d.Signal(syscall.SIGCONT)
			time.Sleep(30 * time.Millisecond)
		}
		if rate := s.status().RateBPS; rate >= 12112e3 {
			return fmt.Errorf("the rate is still %v", rate)
		}
		return nil
	})
	awaitWarning(t, d, "stepped down", true)
	s.awaitState("shaping")
	s.eventually(func() error { return rateError(s.listen(time.Second), s.privateRate()) })
	s.control("reload")
	s.wantStream("after a reload", fullFrame, 1000)
}

func TestAPeerThatTheFileHasNoPlanForGetsNothing(t *testing.T) {
	g := newWGGateway(t)
	first, second := g.client(t, 2), g.client(t, 3)
	g.setPeer(t, first.wgDevice, "", "198.51.100.0/24")
	g.connect(t, first)
	d := labtest.Shape(t, g.host, g.name, tunnelConfig(tunnelMTU)+"[[flow]]\nname = 'all'\ndummy_dst = '198.51.100.2'\n")
	g.admit(t, second)
	awaitWarning(t, d, "dummy_dst", true)
	reachingProbe(t, second.host, g.host, netlab.At(netlab.NearInner4, 4001))
	uncovered := labtest.Must(netlab.NewProbe(g.host, second.host, netlab.At(second.inner, 4000)))(t)
	g.expectShares(t, "beside a peer without a plan", tunnelSlots(), flooding(uncovered), map[wgClient]float64{first: 1})
}

func TestADeadKeyAtALivePeersEndpointDoesNoHarm(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	_, unused, _ := net.ParseCIDR("198.51.100.99/32")
	w.near.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{{
		PublicKey: labtest.Must(wgtypes.GeneratePrivateKey())(t).PublicKey(), AllowedIPs: []net.IPNet{*unused},
		Endpoint: net.UDPAddrFromAddrPort(netlab.At(netlab.Far4, w.far.port)),
	}}})
	labtest.Shape(t, w.Near, w.near.name, retimedConfig())
	w.awaitHeld(t, true)
	frames := wireAt(t, w.Far, func() { expectCarried(t, w.up, aWhile) })
	expectConstant(t, "beside a dead key", withoutHandshakes(frames), wgFrameSize(netlab.Far4), tunnelSlots()/2)
}

func TestAShapedTunnelWorksInsideAnother(t *testing.T) {
	const innerMTU = 1340
	w := newWGTunnel(t, netlab.Far4, true, false)
	near, far := newWGDevice(t, w.Near, 51831, "203.0.113.1/24"), newWGDevice(t, w.Far, 51832, "203.0.113.2/24")
	labtest.Check(t, w.Near.SetMTU(near.name, innerMTU))
	far.setPeer(t, near, "", "203.0.113.1/32")
	near.setPeer(t, far, netlab.FarInner4, "203.0.113.2/32")
	probe := reachingProbe(t, w.Near, w.Far, netlab.At("203.0.113.2", 4000))
	// The inner one starts first, so its re-timer is on the outer tunnel when that is shaped.
	labtest.Shape(t, w.Near, near.name, fmt.Sprintf("rate = '%.0fbit'\nmax_delay = '1s'\n", tunnelSlots()/2*innerMTU*8))
	labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	frames := wireAt(t, w.Far, func() { expectCarried(t, probe, aWhile) })
	expectConstant(t, "the outer tunnel", withoutHandshakes(frames), wgFrameSize(netlab.Far4), tunnelSlots())
	inner := labtest.Record(t, w.Far, netlab.Tap{Iface: far.name}, aWhile)
	expectConstant(t, "the inner tunnel", inner.Where(func(f netlab.Frame) bool { return f.Len == innerMTU }), innerMTU, tunnelSlots()/2)
}
