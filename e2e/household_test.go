package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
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
