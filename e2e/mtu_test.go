package e2e

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// routedPair returns two hosts with two routers between them. The links have the given MTUs, in this order:
//
//	Near -- 0 -- router -- 1 -- router -- 2 -- Far, at 198.51.2.2 and 2001:db8:2::2
func routedPair(t *testing.T, mtus [3]int) netlab.Pair {
	lab := labtest.New(t)
	var hosts [4]*netlab.Host
	for i := range hosts {
		hosts[i] = labtest.Must(lab.Host())(t)
	}
	labtest.Check(t, errors.Join(hosts[1].Forward(), hosts[2].Forward()))
	names := [3][2]string{{netlab.Eth, "lan"}, {"wan", "wan"}, {"lan", netlab.Eth}}
	for link, mtu := range mtus {
		var ends [2]netlab.End
		for side := range ends {
			addrs := []string{fmt.Sprintf("198.51.%d.%d/24", link, side+1), fmt.Sprintf("2001:db8:%d::%d/64", link, side+1)}
			ends[side] = netlab.End{Host: hosts[link+side], Name: names[link][side], Addrs: addrs}
		}
		labtest.Check(t, netlab.Connect(ends[0], ends[1]))
		for side, end := range ends {
			labtest.Check(t, errors.Join(end.Host.SetMTU(end.Name, mtu), end.Host.Segment(end.Name)))
			if end.Name != "lan" {
				labtest.Check(t, end.Host.Route("0.0.0.0/0", fmt.Sprintf("198.51.%d.%d", link, 2-side), end.Name))
				labtest.Check(t, end.Host.Route("::/0", fmt.Sprintf("2001:db8:%d::%d", link, 2-side), end.Name))
			}
		}
	}
	return netlab.Pair{Near: hosts[0], Far: hosts[3]}
}

func TestPairedFramesAreNotFragmented(t *testing.T) {
	const far4, far6 = "198.51.2.2", "2001:db8:2::2"
	const config = pairedBase + "follow = false\nrate = '1136kbit'\n"
	for _, c := range []struct {
		name, outer string
		mtus        [3]int
		noDF        bool
		packet      int // the length of each IP packet
	}{
		{"IPv6, further along", far6, [3]int{1500, 1492, 1500}, false, 1488},
		{"IPv6, the uplink", far6, [3]int{1280, 1500, 1500}, false, 1280},
		{"IPv4, further along", far4, [3]int{1500, 1280, 1500}, false, 1276},
		{"IPv4, with no ICMP", far4, [3]int{1500, 1460, 1500}, true, 1452},
	} {
		t.Run(c.name, func(t *testing.T) {
			p := routedPair(t, c.mtus)
			device := func(h *netlab.Host, port uint16, inner string) wgDevice {
				if c.noDF { // wireguard-go's socket then sends as the kernel's WireGuard does
					labtest.Check(t, h.Sysctl("net/ipv4/ip_no_pmtu_disc", "1"))
				}
				return newWGDevice(t, h, port, inner+"/24")
			}
			near, far := device(p.Near, 51821, netlab.NearInner4), device(p.Far, 51822, netlab.FarInner4)
			far.setPeer(t, near, "", netlab.NearInner4+"/32")
			near.setPeer(t, far, c.outer, netlab.FarInner4+"/32")
			whole := netlab.IntOption(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
			up := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000), whole)
			down := reachingProbe(t, p.Far, p.Near, netlab.At(netlab.NearInner4, 4000), whole)
			labtest.Shape(t, p.Far, far.name, config)
			labtest.Shape(t, p.Near, near.name, config)

			// oneSize judges what arrives at each end.
			oneSize := func(during func()) error {
				var atNear netlab.Frames
				atFar := wireAt(t, p.Far, func() { atNear = wireAt(t, p.Near, during) })
				for _, frames := range []netlab.Frames{atNear, atFar} {
					if sizes := withoutHandshakes(frames).Sizes(); len(sizes) != 1 || sizes[14+c.packet] < 20 {
						return fmt.Errorf("frames by size are %v, want only %d", sizes, 14+c.packet)
					}
				}
				return nil
			}
			labtest.Eventually(t, tunnelPatience, func() error { return oneSize(func() { time.Sleep(500 * time.Millisecond) }) })

			script(t, p.Near, "%[1]s -4 route flush cache; %[1]s -6 route flush cache", labtest.Program(t, "ip"))
			script(t, p.Far, "%[1]s -4 route flush cache; %[1]s -6 route flush cache", labtest.Program(t, "ip"))
			labtest.Check(t, oneSize(func() {
				for _, probe := range []*netlab.Probe{up, down} {
					before := probe.Tally()
					probe.Send(tunnelMTU - 28)
					labtest.Eventually(t, tunnelPatience, func() error {
						if now := probe.Tally(); now.Received == before.Received || now.Damaged > 0 {
							return fmt.Errorf("a datagram of the tunnel's MTU has not arrived: %+v", now)
						}
						return nil
					})
				}
				ctx := labtest.Context(t, tunnelPatience)
				conn := labtest.Must(netlab.Dial(ctx, p.Near, p.Far, netlab.At(netlab.FarInner4, 5000)))(t)
				defer conn.Close()
				labtest.Check(t, errors.Join(conn.Download(ctx, 50_000), conn.Upload(ctx, 50_000)))
			}))
		})
	}
}
