package e2e

import (
	"errors"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// These tests are for tunnels that show too little to tell where dummies should go.

// expectShut checks that a daemon blocks and warns with some words, and that nothing of a probe's stream shows on the wire.
func expectShut(t *testing.T, d *netlab.Daemon, words string, probe *netlab.Probe, far *netlab.Host, isData func(netlab.Frame) bool) {
	t.Helper()
	awaitWarning(t, d, words, true)
	labtest.Check(t, d.AwaitState(t.Context(), "blocked"))
	if frames := wireAt(t, far, func() { expectWithheld(t, probe, aWhile) }).Where(isData); len(frames) > 0 {
		t.Errorf("with no cover, the wire has frames by size %v", frames.Sizes())
	}
}

func TestWireGuardWithAHiddenSocket(t *testing.T) {
	if inGuest {
		t.Skip("the kernel's WireGuard has no socket")
	}
	w := newWGTunnel(t, netlab.Far4, true, false)
	shaper := labtest.Shaper(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
	shaper.Daemon = wrapped(t, shaper.Daemon, `%s --mount sh -ec 'mount -t tmpfs none /var/run/wireguard; exec "$@"' sh`, labtest.Program(t, "unshare"))
	d := labtest.Launch(t, shaper)
	expectShut(t, d, "/var/run/wireguard", w.up, w.Far, netlab.Frame.Ciphertext)

	reconfigure(t, d, tunnelConfig(tunnelMTU)+"[[flow]]\nname = 'peer'\ndst = '"+netlab.FarInner4+"'\n")
	labtest.Check(t, d.AwaitShaping(t.Context()))
	frames := withoutHandshakes(wireAt(t, w.Far, func() { expectCarried(t, w.up, aWhile) }))
	expectConstant(t, "with a flow for the peer", frames, wgFrameSize(netlab.Far4), tunnelSlots())
}

func TestWireGuardWithNoRoutableAddress(t *testing.T) {
	for name, c := range map[string]struct{ own, allowed string }{
		"none":       {"", "0.0.0.0/0"},
		"link-local": {"fe80::1/64", "fe80::/64"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWGTunnel(t, netlab.Far4, true, false)
			script(t, w.Near, "%s address flush dev %s", labtest.Program(t, "ip"), w.near.name)
			if c.own != "" {
				labtest.Check(t, w.Near.AddAddrs(w.near.name, c.own))
			}
			w.near.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{{PublicKey: w.far.key.PublicKey(), ReplaceAllowedIPs: true}}})
			w.near.setPeer(t, w.far, "", c.allowed)
			labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
			expectConstant(t, "idle", withoutHandshakes(wireAt(t, w.Far, aWhile)), wgFrameSize(netlab.Far4), tunnelSlots())
		})
	}
}

func TestOpenVPNWithNoAddress(t *testing.T) {
	p := labtest.Pair(t)
	o := newOpenVPN(t, p.Near)
	server := o.start(t, p.Far, "--tls-server --dh none --ifconfig "+netlab.FarInner4+" "+netlab.NearInner4, "link local")
	o.start(t, p.Near, "--tls-client --remote "+netlab.Far4, openVPNReady)
	awaitLog(t, server, openVPNReady)
	labtest.Check(t, errors.Join(p.Near.SetMTU("tun0", openVPNMTU), p.Near.SetUp("tun0", true), p.Near.Route(netlab.FarInner4+"/32", "", "tun0")))
	probe := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000))

	d := labtest.Launch(t, labtest.Shaper(t, p.Near, "tun0", tunnelConfig(openVPNMTU)))
	expectShut(t, d, "has no address", probe, p.Far, openVPNData)

	reconfigure(t, d, "far_ends = 'one'\n"+tunnelConfig(openVPNMTU))
	labtest.Check(t, d.AwaitShaping(t.Context()))
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience)) // the re-timer's scouts go first
	frames := wireAt(t, p.Far, func() { expectCarried(t, probe, aWhile) }).Where(openVPNData)
	expectConstant(t, "with one far end", frames, openVPNFrame, tunnelSlots())
}
