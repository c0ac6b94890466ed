package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// newStrictSite has a far end that checks for itself the sums which a veth would take on trust.
func newStrictSite(t *testing.T) *site {
	s := newSite(t)
	s.offload(s.Far, netlab.Eth, "rx-checksum", false)
	return s
}

func (s *site) offload(h *netlab.Host, device, feature string, on bool) {
	s.Helper()
	s.check(h.Ethtool(func(tool *ethtool.Ethtool) error { return tool.Change(device, map[string]bool{feature: on}) }))
}

// wantTransfer checks the bytes of a TCP transfer to far, and the size of its frames.
func (s *site) wantTransfer(from *netlab.Host, addr string, options ...netlab.SocketOption) {
	s.Helper()
	s.wantSize("TCP to "+addr, labtest.Record(s, s.Far, netlab.Tap{Iface: netlab.Eth}, func() {
		labtest.Must(netlab.Transfer(s.deadline(), from, s.Far, netlab.At(addr, 80), 500_001, options...))(s)
	}).Traffic(), fullFrame)
	// TCP would get past bad sums on its large packets, by sending each segment again alone.
	var snmp []byte
	s.check(s.Far.Do(func() (err error) { snmp, err = os.ReadFile("/proc/thread-self/net/snmp"); return err }))
	for rows := range slices.Chunk(strings.Split(strings.TrimSpace(string(snmp)), "\n"), 2) {
		for i, name := range strings.Fields(rows[0]) {
			if count := strings.Fields(rows[1]); (name == "InCsumErrors" || name == "InHdrErrors") && count[i] != "0" {
				s.Errorf("TCP to %s: far counts %s %s %s", addr, count[0], count[i], name)
			}
		}
	}
}

func TestChecksumsAreFinishedAndOffloadsStay(t *testing.T) {
	s := newStrictSite(t)
	offloads := func() []string {
		return slices.Sorted(slices.Values(slices.DeleteFunc(s.snapshot(), func(fact string) bool { return !strings.HasPrefix(fact, "offload eth0") })))
	}
	before := offloads()
	s.shape("")
	if !slices.Equal(before, offloads()) {
		t.Error("the daemon changed the offloads of eth0")
	}
	for _, addr := range []string{netlab.Far4, netlab.Far6} {
		s.wantTransfer(s.Near, addr)
		s.reach(s.probe(addr, privatePort))
	}
}

func TestOffloadedTCPWithIPOptions(t *testing.T) {
	s := newStrictSite(t)
	s.shape("")
	option := func(level, name int, value string) netlab.SocketOption {
		return func(fd int) error { return unix.SetsockoptString(fd, level, name, value) }
	}
	s.wantTransfer(s.Near, netlab.Far4, option(unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01"))
	s.wantTransfer(s.Near, netlab.Far6, option(unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00"))
}

func TestRoutedTCPThatWasMergedOnArrival(t *testing.T) {
	s := newStrictSite(t)
	lan := labtest.Must(s.lab.Host())(t)
	s.check(errors.Join(s.Near.Forward(), netlab.Connect(
		netlab.End{Host: lan, Name: netlab.Eth, Addrs: []string{"198.51.100.2/24"}}, netlab.End{Host: s.Near, Name: "lan0", Addrs: []string{"198.51.100.1/24"}})))
	s.check(errors.Join(lan.Route("0.0.0.0/0", "198.51.100.1", netlab.Eth), s.Far.Route("198.51.100.0/24", netlab.Near4, netlab.Eth)))
	s.shape("")
	s.wantTransfer(lan, netlab.Far4) // as from a container: never cut or summed

	s.check(lan.Segment(netlab.Eth))
	s.offload(lan, netlab.Eth, "tx-checksum-ip-generic", false)
	s.offload(s.Near, "lan0", "rx-gro", true)
	arrived := labtest.Record(t, s.Near, netlab.Tap{Iface: "lan0"}, func() { s.wantTransfer(lan, netlab.Far4) })
	if !slices.ContainsFunc(arrived, func(f netlab.Frame) bool { return f.Len > fullFrame }) {
		t.Error("nothing was merged, so this test proves nothing")
	}
}

// The offloads are then for the inner packet, while the gate sees the outer one.
func TestOffloadedTCPInsideVXLAN(t *testing.T) {
	s := newStrictSite(t)
	for _, end := range []struct {
		*netlab.Host
		other, inner string
	}{{s.Near, netlab.Far4, netlab.NearInner4}, {s.Far, netlab.Near4, netlab.FarInner4}} {
		err := end.Netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: "vx0", MTU: 1450}, VxlanId: 7, Port: 4789, Group: net.ParseIP(end.other), UDPCSum: true})
		if errors.Is(err, unix.EOPNOTSUPP) {
			labtest.Missing(t, "VXLAN devices")
		}
		s.check(errors.Join(err, end.AddAddrs("vx0", end.inner+"/24"), end.SetUp("vx0", true)))
	}
	s.shape("")
	s.wantTransfer(s.Near, netlab.FarInner4)
}

func TestOffloadedUDPArrivesAsDatagrams(t *testing.T) {
	s := newStrictSite(t)
	s.shape("max_delay = '200ms'")
	const size, count = 1000, 20
	dst := netlab.At(netlab.Far4, privatePort)
	in := labtest.Must(s.Far.UDP(dst))(t)
	out := labtest.Must(s.Near.UDP(netip.AddrPort{}, netlab.IntOption(unix.IPPROTO_UDP, unix.UDP_SEGMENT, size)))(t)
	var sent []byte
	for i := range byte(count) {
		sent = append(sent, bytes.Repeat([]byte{i}, size)...)
	}
	s.wantSize("offloaded UDP", s.catch(count, isReal, func() { labtest.Must(out.WriteToUDPAddrPort(sent, dst))(t) }), fullFrame)
	end, _ := s.deadline().Deadline()
	s.check(in.SetReadDeadline(end))
	for want := range slices.Chunk(sent, size) {
		got := make([]byte, 2*size)
		if got = got[:labtest.Must(in.Read(got))(t)]; !bytes.Equal(got, want) {
			t.Fatalf("datagram %d arrived as %d bytes of %d", want[0], len(got), got[0])
		}
	}
}

// Plain TCP reaches the daemon by one way, and TCP with IP options by another.
func TestAConnectionKeepsItsOrderOverBothWays(t *testing.T) {
	s := newSite(t)
	s.shape("max_delay = '500ms'")
	var frames [][]byte
	for n := range uint32(200) {
		ip := headerV4(layers.IPProtocolTCP)
		if n%5 < 2 {
			ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		frames = append(frames, s.craft(layers.EthernetTypeIPv4, ip, &layers.TCP{SrcPort: 1, DstPort: 7, Seq: n, RST: true}, marker))
	}
	for want, f := range s.catch(len(frames), marked, s.injected(frames...).send) {
		if got := binary.BigEndian.Uint32(f.Headers().Payload[4:]); int(got) != want {
			t.Fatalf("packet %d arrived in the place of %d", got, want)
		}
	}
}
