package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/status"
	"pfshaper/internal/wire"
)

// Three hosts with one file share a link that carries little more than its rate.
//
//	laptop, phone, tv ---- bridge --tbf-- router
func TestHouseholdSharesOneBottleneck(t *testing.T) {
	const (
		slots    = 1000
		deadline = 100 * time.Millisecond
		config   = `rate = "12112kbit"
max_delay = "100ms"
flow = [
	{ name = "work", host = "laptop", weight = 5 },
	{ name = "calls", host = "phone", weight = 2 },
	{ name = "video", host = "tv", weight = 3 },
]`
	)
	lab := labtest.New(t)
	router, bridge := labtest.Must(lab.Host())(t), labtest.Must(lab.Host())(t)
	labtest.Check(t, netlab.Connect(netlab.End{Host: router, Name: netlab.Eth, Addrs: []string{"192.0.2.1/24"}}, netlab.End{Host: bridge, Name: netlab.Eth}))
	labtest.Check(t, bridge.Bridge("br0", netlab.Eth))
	// A bridge that filters IP cuts the padding off.
	if err := bridge.Sysctl("net/bridge/bridge-nf-call-iptables", "0"); !errors.Is(err, os.ErrNotExist) {
		labtest.Check(t, err)
	}
	script(t, bridge, "%s qdisc add dev eth0 root tbf rate 12500kbit burst 30k latency 200ms", labtest.Program(t, "tc"))

	hosts := []*struct {
		name        string
		share, load float64
		mac         net.HardwareAddr
		probe       *netlab.Probe
	}{{name: "laptop", share: 0.5, load: 0.8}, {name: "phone", share: 0.2, load: 0.05}, {name: "tv", share: 0.3, load: 0.5}}
	for i, h := range hosts {
		host := plugInto(t, lab, bridge, i+2)
		labtest.Check(t, host.Route("0.0.0.0/0", "192.0.2.1", netlab.Eth))
		labtest.Check(t, host.OnLink(netlab.Eth, func(link netlink.Link) error { h.mac = link.Attrs().HardwareAddr; return nil }))
		labtest.Shape(t, host, netlab.Eth, config, "--host", h.name)
		h.probe = reachingProbe(t, host, router, netlab.At("192.0.2.1", uint16(4000+i)))
	}

	frames := wireAt(t, router, func() {
		for _, h := range hosts {
			defer h.probe.Stream(h.load*slots, 1000)()
		}
		time.Sleep(3 * time.Second)
	})
	for _, h := range hosts {
		own := frames.Where(func(f netlab.Frame) bool { return bytes.Equal(f.Data[6:12], h.mac) })
		expectConstant(t, h.name, own, 1514, h.share*slots)
		tally := h.probe.Settle(3 * deadline)
		report := fmt.Sprintf("%s offered %.0f%% of the link and has %.0f%%: %+v", h.name, 100*h.load, 100*h.share, tally)
		t.Log(report)
		// Without its deadline, a flood's queue would hold the mean near a second.
		if tally.MeanDelay > deadline*3/2 || h.load < h.share && tally.Lost() > 0 {
			t.Error(report)
		}
	}
}

// A home is a box (Near) and its server (Far). Its devices are addresses of the box: 198.18.PART.N, and the same four
// bytes behind 2001:db8:7::/96.
type home struct {
	*testing.T
	netlab.Pair
	box, server wgDevice
	port        uint16 // the last that was given out
}

const (
	homeParts = "[[part]]\nname = 'guests'\nsrc = ['198.18.1.0/24', '2001:db8:7::c612:100/120']\n[[part]]\nname = 'family'\n"
	undivided = "does not divide what it sends"
)

func newHome(t *testing.T) *home {
	t.Helper()
	h := &home{T: t, Pair: labtest.Pair(t), port: 4000}
	h.box = newWGDevice(t, h.Near, netlab.TunnelPort, netlab.NearInner4+"/24", netlab.NearInner6+"/64")
	h.server = newWGDevice(t, h.Far, netlab.TunnelPort+1, netlab.FarInner4+"/24", netlab.FarInner6+"/64")
	h.box.setPeer(t, h.server, netlab.Far4, "0.0.0.0/0", "::/0")
	h.server.setPeer(t, h.box, "", netlab.NearInner4+"/32", "198.18.0.0/20", "2001:db8:7::/96")
	labtest.Check(t, errors.Join(h.Near.Segment(netlab.Eth), h.Far.Segment(netlab.Eth),
		h.Far.Route("198.18.0.0/20", "", h.server.name), h.Far.Route("2001:db8:7::/96", "", h.server.name)))
	return h
}

// device returns a new port at a device's address.
func (h *home) device(part, n int, ipv6 bool) netip.AddrPort {
	h.Helper()
	address, bits := fmt.Sprintf("198.18.%d.%d", part, n), "/32"
	if ipv6 {
		address, bits = "2001:db8:7::"+address, "/128"
	}
	labtest.Check(h, h.Near.AddAddrs(h.box.name, address+bits))
	h.port++
	return netlab.At(address, h.port)
}

// connect returns probes from a device to the server, and back.
func (h *home) connect(part, n int, ipv6 bool) [2]*netlab.Probe {
	h.Helper()
	server := netlab.FarInner4
	if ipv6 {
		server = netlab.FarInner6
	}
	up := labtest.Must(netlab.NewProbe(h.Near, h.Far, netlab.At(server, h.port+1)))(h)
	up.Conn = labtest.Must(h.Near.UDP(h.device(part, n, ipv6)))(h)
	return [2]*netlab.Probe{up, labtest.Must(netlab.NewProbe(h.Far, h.Near, h.device(part, n, ipv6)))(h)}
}

// awaitPeer waits until status says of the one peer what accept wants, and returns that.
func (h *home) awaitPeer(d *netlab.Daemon, accept func(status.Peer) bool) (peer status.Peer) {
	h.Helper()
	(&journey{T: h.T}).awaitPeer("the home", d, func(p status.Peer) bool { peer = p; return accept(p) })
	return peer
}

func hasParts(n int) func(status.Peer) bool {
	return func(p status.Peer) bool { return p.Parts == n && p.Level == status.LevelAlways }
}

func pairedAt(slots float64) string {
	return fmt.Sprintf("pair = true\nfollow = false\nmax_delay = '300ms'\nretime_lag = '30ms'\nrate = '%.0fbit'\n", slots*tunnelMTU*8)
}

func TestHouseholdPartsAndDevicesShareBothWays(t *testing.T) {
	const slots, payload = 400, 1200
	h := newHome(t)
	server := labtest.Shape(t, h.Far, h.server.name, pairedAt(slots)+"[[part]]\nname = 'own'")
	box := labtest.Shape(t, h.Near, h.box.name, pairedAt(slots)+homeParts)

	// A server with parts of its own does not follow the box's, and both say so.
	awaitWarning(t, server, "share one schedule here", true)
	awaitWarning(t, box, undivided, true)
	reconfigure(t, server, pairedAt(slots))
	h.awaitPeer(box, hasParts(2))
	awaitWarning(t, box, undivided, false)

	// Every sender offers twice its part's rate. The television has six connections, in both families.
	guest, camera := h.connect(1, 5, true), h.connect(0, 5, false)
	var television [][2]*netlab.Probe
	for i := range 6 {
		television = append(television, h.connect(0, 6, i%2 == 0))
	}
	var stops []func()
	frames := wireAt(t, h.Far, func() {
		for _, probes := range append(television, guest, camera) {
			stops = append(stops, probes[0].Stream(slots, payload), probes[1].Stream(slots, payload))
		}
		time.Sleep(3 * time.Second)
	})
	for _, stop := range stops {
		stop()
	}
	expectConstant(t, "up", withoutHandshakes(frames), wgFrameSize(netlab.Far4), slots)
	for way, name := range []string{"up", "down"} {
		ofGuest, ofCamera, ofTelevision := guest[way].Tally().Received, camera[way].Tally().Received, 0
		for _, probes := range television {
			ofTelevision += probes[way].Tally().Received
		}
		all := float64(ofGuest + ofCamera + ofTelevision)
		report := fmt.Sprintf("%s, the guest gets %d packets, the camera %d and the television %d", name, ofGuest, ofCamera, ofTelevision)
		t.Log(report)
		if !(math.Abs(float64(ofGuest)/all-0.5) < 0.03 && math.Abs(float64(ofCamera)/all-0.25) < 0.03) {
			t.Error(report)
		}
	}
}

func TestHouseholdMemberIsHeldToItsTerms(t *testing.T) {
	const slots = 400
	h := newHome(t)
	terms := fmt.Sprintf("[[member]]\nname = 'Zoë'\nkey = '%s'\nrate = '1136kbit'\ndata_cap = '1TB/month'", h.box.key.PublicKey())
	shaper := labtest.Shaper(t, h.Far, h.server.name, pairedAt(slots)+"cover = 'as-asked'\n"+terms)
	server, box := labtest.Start(t, shaper), labtest.Shape(t, h.Near, h.box.name, pairedAt(slots)+homeParts)
	h.awaitPeer(box, func(p status.Peer) bool { return hasParts(2)(p) && p.RateOutBPS == 1136e3 })
	before := h.awaitPeer(server, func(p status.Peer) bool { return p.Name == "Zoë" && p.RateOutBPS == 1136e3 }).Data.BytesThisMonth

	var down netlab.Frames
	up := wireAt(t, h.Far, func() { down = wireAt(t, h.Near, func() { time.Sleep(2 * time.Second) }) })
	expectConstant(t, "up", withoutHandshakes(up), wgFrameSize(netlab.Far4), 100)
	expectConstant(t, "down", withoutHandshakes(down), wgFrameSize(netlab.Far4), 100)
	onWire := uint64(up.Bytes() + down.Bytes())
	h.awaitPeer(server, func(p status.Peer) bool { return p.Data.BytesThisMonth >= before+onWire })

	// A count that is lost makes the cap count as spent.
	server.Stop(syscall.SIGTERM)
	file := filepath.Join(labtest.Must(h.Far.StateDir())(t), h.server.name+spendfile.MembersSuffix)
	labtest.Check(t, os.Truncate(file, 10))
	server = labtest.Start(t, shaper)
	awaitWarning(t, server, `spent for "Zoë"`, true)
	awaitWarning(t, box, "allows this machine is spent", true)
	h.awaitPeer(box, func(p status.Peer) bool { return p.Parts == 2 && p.RateOutBPS == wire.DefaultStandbyBPS })
	for _, probe := range h.connect(1, 5, false) {
		labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	}
}
