package doctor

import (
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// narrowPath returns two hosts with a bridge between them. Towards Far it carries at most mbit, and
// drops frames over mtu in silence. A veth takes four bytes more than its MTU, for a VLAN tag.
//
//	Near eth0 ---- near [bridge] far (tbf, MTU) ---- eth0 Far
func narrowPath(t *testing.T, mtu int, mbit float64) netlab.Pair {
	t.Parallel()
	lab := labtest.New(t)
	p := netlab.Pair{Near: labtest.Must(lab.Host())(t), Far: labtest.Must(lab.Host())(t)}
	hop := labtest.Must(lab.Host())(t)
	labtest.Check(t, netlab.Connect(netlab.End{Host: p.Near, Name: netlab.Eth, Addrs: []string{netlab.Near4 + "/24", netlab.Near6 + "/64"}}, netlab.End{Host: hop, Name: "near"}))
	labtest.Check(t, netlab.Connect(netlab.End{Host: p.Far, Name: netlab.Eth, Addrs: []string{netlab.Far4 + "/24", netlab.Far6 + "/64"}}, netlab.End{Host: hop, Name: "far"}))
	labtest.Check(t, hop.Bridge("br0", "near", "far"))
	for _, tables := range []string{"iptables", "ip6tables"} {
		_ = hop.Sysctl("net/bridge/bridge-nf-call-"+tables, "0") // where br_netfilter is loaded, it has its own idea of the MTU
	}
	labtest.Check(t, p.Near.Route("0.0.0.0/0", netlab.Far4, netlab.Eth))
	labtest.Check(t, hop.SetMTU("near", mtu-4))
	labtest.Check(t, hop.OnLink("far", func(link netlink.Link) error {
		rate := uint64(mbit * 1e6 / 8)
		return hop.Netlink.QdiscAdd(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
			Rate:       rate, Buffer: netlink.Xmittime(rate, 16000), Limit: 32000,
		})
	}))
	return p
}

// diagnose runs the command, and returns what it found and its last check of each name.
func diagnose(t *testing.T, h *netlab.Host, args ...string) (Path, map[string]Check) {
	t.Helper()
	result := labtest.Must(h.Run(labtest.Binaries(t).Tool, append([]string{"doctor", "--json", "--config", "/dev/null"}, args...)...))(t)
	d := Diagnosis{Path: &Path{}}
	if err := json.Unmarshal([]byte(result.Out), &d); err != nil || d.OK != (result.Code == 0) || d.OK != (d.count(Fail) == 0) {
		t.Fatalf("%v: %+v", err, result)
	}
	checks := map[string]Check{}
	for _, c := range d.Checks {
		checks[c.Name] = c
	}
	return *d.Path, checks
}

func wantCheck(t *testing.T, checks map[string]Check, name string, verdict Verdict, text string) {
	t.Helper()
	if c := checks[name]; c.Verdict != verdict || !strings.Contains(c.Found+c.Fix, text) {
		t.Errorf("%s: got %+v, want %s and %q", name, c, verdict, text)
	}
}

// wantRate accepts advice that the path can carry, and that does not waste half of it.
func wantRate(t *testing.T, path Path, checks map[string]Check, capacity float64) {
	t.Helper()
	wantCheck(t, checks, "path capacity", Fail, "set rate = ")
	t.Logf("capacity %v, measured %v", capacity, path.CarriedBPS)
	if path.WorkingRateBPS > capacity || path.WorkingRateBPS < capacity/2 {
		t.Errorf("%+v on a path of %v bit/s", path, capacity)
	}
}

func TestHealthyHostIsLeftAlone(t *testing.T) {
	p := narrowPath(t, 1504, 100)
	devices := func() (names []string) {
		for _, link := range labtest.Must(p.Near.Netlink.LinkList())(t) {
			names = append(names, fmt.Sprint(link.Attrs().Name, link.Attrs().MTU, labtest.Must(p.Near.Netlink.QdiscList(link))(t)))
		}
		return names
	}
	before := devices()
	var path Path
	var checks map[string]Check
	frames := labtest.Record(t, p.Far, netlab.Tap{Iface: netlab.Eth}, func() {
		path, checks = diagnose(t, p.Near, "--iface", netlab.Eth, "--path", netlab.Far4, "--rate", "2mbit")
	}).Traffic()
	for _, name := range []string{"bpf", "af_xdp", "af_packet", "veth", "clsact", "device", "hook", "state", "plan", "path", "path MTU", "path capacity"} {
		wantCheck(t, checks, name, OK, "")
	}
	strays := frames.Where(func(f netlab.Frame) bool { return f.Headers().Dst.String() != netlab.Far4 })
	if path.MTU != 1500 || len(strays) > 0 || frames.Bytes()-14*len(frames) != path.ProbeBytes || path.ProbeBytes > 1e6 {
		t.Errorf("%+v; captured %d bytes in %d frames, %d to others", path, frames.Bytes(), len(frames), len(strays))
	}
	if after := devices(); !slices.Equal(before, after) {
		t.Errorf("the devices were %q and are %q", before, after)
	}
}

func TestFaultsOfADevice(t *testing.T) {
	p := narrowPath(t, 1504, 100)
	labtest.Check(t, p.Near.OnLink(netlab.Eth, func(link netlink.Link) error {
		index := link.Attrs().Index
		labtest.Check(t, p.Near.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: 0xffff0000, Parent: netlink.HANDLE_CLSACT}}))
		return p.Near.Netlink.FilterAdd(&netlink.U32{FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: syscall.ETH_P_ALL}})
	}))
	_, checks := diagnose(t, p.Near, "--iface", netlab.Eth, "--path", "192.0.2.9", "--rate", "20gbit")
	wantCheck(t, checks, "hook", Warn, "u32")
	wantCheck(t, checks, "plan", Fail, "above the speed")
	wantCheck(t, checks, "path", Fail, "does not answer")

	labtest.Check(t, p.Near.SetMTU(netlab.Eth, 9001))
	_, checks = diagnose(t, p.Near, "--iface", netlab.Eth, "--path", netlab.Near4)
	wantCheck(t, checks, "device", Fail, "ip link set eth0 mtu 1500")
	wantCheck(t, checks, "path", Fail, "not another host")
}

func TestNarrowPath(t *testing.T) {
	for _, address := range []string{netlab.Far4, netlab.Far6} {
		t.Run(address, func(t *testing.T) {
			path, checks := diagnose(t, narrowPath(t, 1337, 3).Near, "--iface", netlab.Eth, "--path", address)
			wantCheck(t, checks, "path MTU", Fail, "ip link set eth0 mtu 1337")
			wantRate(t, path, checks, 3e6)
		})
	}
}

func TestPathBelowATunnel(t *testing.T) {
	p := narrowPath(t, 1400, 3)
	device := labtest.Tunnel(t, p).Near
	wg := device.Name
	// As with wg-quick, all goes into the tunnel but what carries its mark.
	const mark = 51820
	labtest.Check(t, device.Set(fmt.Sprint("fwmark=", mark)))
	rule := netlink.NewRule()
	rule.Mark, rule.Invert, rule.Table = mark, true, mark
	labtest.Check(t, p.Near.Netlink.RuleAdd(rule))
	labtest.Check(t, p.Near.OnLink(wg, func(link netlink.Link) error {
		return p.Near.Netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Table: mark, Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}})
	}))
	path, checks := diagnose(t, p.Near, "--iface", wg, "--path", netlab.Far4, "--rate", "4mbit")
	wantCheck(t, checks, "path MTU", Fail, "ip link set "+wg+" mtu 1340")
	wantRate(t, path, checks, 3e6*1340/1414)
}

func TestSlowPathWhileShaping(t *testing.T) {
	for name, address := range map[string]string{"ethernet": netlab.Far4, "inside": netlab.FarInner4, "outside": netlab.Far4} {
		t.Run(name, func(t *testing.T) {
			p, iface, capacity := narrowPath(t, 1504, 3), netlab.Eth, 3e6
			if name != "ethernet" {
				iface, capacity = labtest.Tunnel(t, p).Near.Name, 3e6*1420/1494
			}
			labtest.Shape(t, p.Near, iface, `rate = "6mbit"`)
			path, checks := diagnose(t, p.Near, "--iface", iface, "--path", address)
			wantCheck(t, checks, "state", OK, "shaping")
			wantCheck(t, checks, "path MTU", OK, "")
			wantRate(t, path, checks, capacity)
		})
	}
}

// The gate pads even the smallest probe, so that on this path all would be lost.
func TestSmallMTUBehindTheGate(t *testing.T) {
	p := narrowPath(t, 1400, 3)
	daemon := labtest.Shape(t, p.Near, netlab.Eth, `rate = "2mbit"`)
	_, checks := diagnose(t, p.Near, "--iface", netlab.Eth, "--path", netlab.Far6)
	wantCheck(t, checks, "path MTU", Fail, "mtu 1400")

	daemon.Stop(syscall.SIGKILL)
	path, checks := diagnose(t, p.Near, "--iface", netlab.Eth, "--path", netlab.Far4)
	wantCheck(t, checks, "state", Fail, "pfshaper unload")
	wantCheck(t, checks, "path MTU", Fail, "mtu 1400")
	wantRate(t, path, checks, 3e6)
	labtest.Check(t, daemon.InState("blocked"))
}

// ignoreEchoes stands for a firewall that drops pings.
func ignoreEchoes(t *testing.T, h *netlab.Host) {
	labtest.Check(t, h.Sysctl("net/ipv4/icmp_echo_ignore_all", "1"))
}

func TestWorkingTunnelThatIgnoresEchoes(t *testing.T) {
	p := narrowPath(t, 1504, 100)
	tunnel := labtest.Tunnel(t, p)
	labtest.Must(netlab.Transfer(labtest.Context(t, time.Minute), p.Near, p.Far, netlab.At(netlab.FarInner4, 80), 100))(t)
	ignoreEchoes(t, p.Far)
	_, checks := diagnose(t, p.Near, "--iface", tunnel.Near.Name, "--path", netlab.Far4, "--rate", "2mbit")
	wantCheck(t, checks, "path", OK, "does not answer echoes, but the tunnel has a session")
	wantCheck(t, checks, "path capacity", Skipped, "pair = true")
}

// The path is narrow towards Far, so to Far it is the downlink that is too slow.
func TestPairBlamesTheNarrowDirection(t *testing.T) {
	p := narrowPath(t, 1504, 2)
	tunnel := labtest.Tunnel(t, p)
	ignoreEchoes(t, p.Near)
	ignoreEchoes(t, p.Far)
	const config = "pair = true\nfollow = false\nrate = \"4mbit\""
	for _, d := range []*netlab.Daemon{labtest.Shape(t, p.Far, tunnel.Far.Name, config), labtest.Shape(t, p.Near, tunnel.Near.Name, config)} {
		labtest.Eventually(t, time.Minute, func() error {
			var current status.Report
			result := labtest.Must(d.Control("status", "--json"))(t)
			err := json.Unmarshal([]byte(result.Out), &current)
			if err != nil || len(current.Peers) != 1 || current.Peers[0].RateInBPS == 0 || max(current.Peers[0].Loss, current.Peers[0].LossIn) < 0.3 {
				return fmt.Errorf("an end has not yet seen the loss: %s", result.Out)
			}
			return nil
		})
	}
	path, checks := diagnose(t, p.Far, "--iface", tunnel.Far.Name, "--path", netlab.Near4)
	wantCheck(t, checks, "path", OK, "is paired")
	wantCheck(t, checks, "path uplink", OK, "")
	wantCheck(t, checks, "path downlink", Fail, "set rate_in = ")
	if path.ProbeBytes > 0 {
		t.Errorf("%d bytes of probes left unshaped", path.ProbeBytes)
	}
	_, checks = diagnose(t, p.Near, "--path", netlab.FarInner4)
	wantCheck(t, checks, "path uplink", Fail, "follow = false")
	wantCheck(t, checks, "path downlink", OK, "")
}
