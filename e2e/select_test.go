package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A sending sends so many frames, all shorter than a full one.
type sending struct {
	frames int
	send   func()
}

// wantSelected checks that a selector takes hit and leaves miss. The wire shows a frame's flow by
// its padding, so the selected flow is private and the rest bypass, and then the other way round.
func (s *site) wantSelected(selector string, hit, miss sending) {
	s.Helper()
	for _, modes := range [][2]string{{"private", "bypass"}, {"bypass", "private"}} {
		d := s.shape(fmt.Sprintf("[[flow]]\nname = 'chosen'\nmode = %q\n%s\n[[flow]]\nname = 'rest'\nmode = %q\n", modes[0], selector, modes[1]))
		for i, traffic := range []sending{hit, miss} {
			frames := s.catch(traffic.frames, isReal, traffic.send)
			for _, f := range frames {
				if padded := f.Len >= fullFrame; padded != (modes[i] == "private") {
					s.Errorf("%s: %s should be %s, and has the sizes %v", selector, []string{"what matches", "the rest"}[i], modes[i], frames.Sizes())
					break
				}
			}
		}
		s.stop(d, syscall.SIGTERM)
	}
}

// datagram sends one of the given size from a fresh socket.
func (s *site) datagram(h *netlab.Host, from, to netip.AddrPort, size int, options ...netlab.SocketOption) func() {
	return func() {
		conn := labtest.Must(h.UDP(from, options...))(s)
		defer conn.Close()
		labtest.Must(conn.WriteToUDPAddrPort(make([]byte, size), to))(s)
	}
}

func (s *site) udp(from, to string, options ...netlab.SocketOption) sending {
	return sending{1, s.datagram(s.Near, netip.MustParseAddrPort(from), netip.MustParseAddrPort(to), 100, options...)}
}

func (s *site) injected(frames ...[]byte) sending {
	return sending{len(frames), func() { s.check(s.Near.Inject(netlab.Eth, frames...)) }}
}

func TestSelectors(t *testing.T) {
	s := newSite(t)
	s.check(s.Near.AddAddrs(netlab.Eth, "192.0.2.9/24", "2001:db8::9/64"))
	const any4, any6, far4 = "192.0.2.1:0", "[2001:db8::1]:0", "192.0.2.2:7"
	mark := func(m int) netlab.SocketOption { return netlab.IntOption(unix.SOL_SOCKET, unix.SO_MARK, m) }
	owner := func(uid int) netlab.SocketOption { return func(fd int) error { return unix.Fchown(fd, uid, -1) } }
	tcp := s.injected(s.craft(layers.EthernetTypeIPv4, headerV4(layers.IPProtocolTCP), &layers.TCP{SrcPort: 1, DstPort: 7, RST: true}))

	s.wantSelected(`src = "192.0.2.9"`, s.udp("192.0.2.9:0", far4), s.udp(any4, far4))
	s.wantSelected(`src = "2001:db8::8/127"`, s.udp("[2001:db8::9]:0", "[2001:db8::2]:7"), s.udp(any6, "[2001:db8::2]:7"))
	s.wantSelected(`dst = ["198.51.100.0/24", "203.0.113.0/25"]`, s.udp(any4, "203.0.113.127:7"), s.udp(any4, "203.0.113.128:7"))
	s.wantSelected(`dst = "2001:db8:5::/48"`, s.udp(any6, "[2001:db8:5:ffff::1]:7"), s.udp(any6, "[2001:db8:6::]:7"))
	s.wantSelected(`proto = "TCP"`, tcp, s.udp(any4, far4))
	s.wantSelected(`src_port = 4000`, s.udp("192.0.2.1:4000", far4), s.udp("192.0.2.1:4001", "192.0.2.2:4000"))
	s.wantSelected(`dst_port = [5060, "16384-32767"]`, s.udp(any6, "[2001:db8::2]:32767"), s.udp(any6, "[2001:db8::2]:32768"))
	s.wantSelected("proto = 'udp'\ndst_port = 7", s.udp(any4, far4), tcp)
	s.wantSelected(`mark = 0x51`, s.udp(any4, far4, mark(0x51)), s.udp(any4, far4, mark(0x50)))
	s.wantSelected(`uid = 1234`, s.udp(any4, far4, owner(1234)), s.udp(any4, far4))
}

func TestFirstMatchingFlowWins(t *testing.T) {
	s := newSite(t)
	s.shape("[[flow]]\nname = 'a'\ndst_port = 7\n[[flow]]\nname = 'b'\nproto = 'udp'\nmode = 'bypass'")
	s.wantSize("what both match", s.catch(1, isReal, s.udp("192.0.2.1:0", "192.0.2.2:7").send), fullFrame)
	s.wantSize("what the second matches", s.catch(1, isReal, s.udp("192.0.2.1:0", "192.0.2.2:8").send), 142)
	ping := s.injected(s.craft(layers.EthernetTypeIPv4, headerV4(layers.IPProtocolICMPv4), marker))
	s.wantSize("what neither matches", s.catch(1, isReal, ping.send), fullFrame)
}

func TestSelectByIncomingInterface(t *testing.T) {
	s := newSite(t)
	s.check(s.Near.Forward())
	lan := func(name, subnet string) sending {
		h := labtest.Must(s.lab.Host())(t)
		s.check(netlab.Connect(netlab.End{Host: h, Name: netlab.Eth, Addrs: []string{subnet + ".2/24"}}, netlab.End{Host: s.Near, Name: name, Addrs: []string{subnet + ".1/24"}}))
		s.check(h.Route("0.0.0.0/0", subnet+".1", netlab.Eth))
		return sending{1, s.datagram(h, netip.AddrPort{}, netlab.At(netlab.Far4, 7), 100)}
	}
	family, guests := lan("lan0", "198.51.100"), lan("lan1", "203.0.113")
	s.wantSelected(`in_iface = "lan0"`, family, guests)
	// A forwarded packet has no owner, whatever the kernel's helper answers.
	s.wantSelected(`uid = [0, 65534]`, s.udp("192.0.2.1:0", "192.0.2.2:7"), guests)
}

func TestSelectByCgroup(t *testing.T) {
	s := newSite(t)
	bash := labtest.Program(t, "bash")
	mount := regexp.MustCompile(`(?m)^\S+ (\S+) cgroup2 `).FindSubmatch(labtest.Must(os.ReadFile("/proc/self/mounts"))(t))
	if mount == nil {
		labtest.Missing(t, "a mounted cgroup2 file system")
	}
	top, err := os.MkdirTemp(string(mount[1]), "pfshaper-test-")
	if err != nil {
		labtest.Missing(t, "a writable cgroup2 file system (%v)", err)
	}
	t.Cleanup(func() {
		s.check(errors.Join(os.Remove(top+"/chosen/child"), os.Remove(top+"/chosen"), os.Remove(top+"/other"), os.Remove(top)))
	})
	from := func(group string) sending {
		s.check(os.MkdirAll(filepath.Join(top, group), 0o755))
		return sending{1, func() {
			dir := labtest.Must(os.Open(filepath.Join(top, group)))(t)
			defer dir.Close()
			cmd := exec.Command(bash, "-c", "echo hello >/dev/udp/"+netlab.Far4+"/7")
			cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
			labtest.Must(labtest.Must(s.Near.Start(cmd))(t).Wait(eventual))(t)
		}}
	}
	s.wantSelected(fmt.Sprintf("cgroup = '/%s/chosen'", filepath.Base(top)), from("chosen/child"), from("other"))
}

func TestNoHeaderHidesAPacketFromItsFlow(t *testing.T) {
	s := newSite(t)
	const selector = "proto = 'udp'\ndst_port = 7"
	// With a smaller path MTU even the first fragments are short, so that their padding shows.
	for _, route := range labtest.Must(s.Near.Netlink.RouteList(nil, unix.AF_UNSPEC))(t) {
		if route.Gw != nil {
			route.MTU = 1280
			s.check(s.Near.Netlink.RouteReplace(&route))
		}
	}
	for _, addr := range []string{"203.0.113.1", "2001:db8:5::1"} {
		fragmented := func(port uint16) sending {
			return sending{4, s.datagram(s.Near, netip.AddrPort{}, netlab.At(addr, port), 4500)}
		}
		s.wantSelected(selector, fragmented(7), fragmented(8))
	}

	wrapped := func(port layers.UDPPort) sending {
		udp := &layers.UDP{SrcPort: 1, DstPort: port}
		extension := func(next layers.IPProtocol) gopacket.Payload {
			return gopacket.Payload{byte(next), 0, 1, 4, 0, 0, 0, 0}
		}
		withOptions := headerV4(layers.IPProtocolUDP)
		withOptions.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		return s.injected(
			s.craft(layers.EthernetTypeIPv4, withOptions, udp, marker),
			s.craft(layers.EthernetTypeIPv6, headerV6(layers.IPProtocolIPv6HopByHop), extension(layers.IPProtocolIPv6Destination), extension(layers.IPProtocolUDP), udp, marker),
			s.craft(layers.EthernetTypeDot1Q, &layers.Dot1Q{VLANIdentifier: 10, Type: layers.EthernetTypeIPv4}, headerV4(layers.IPProtocolUDP), udp, marker),
			s.craft(layers.EthernetTypeQinQ, &layers.Dot1Q{VLANIdentifier: 10, Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{VLANIdentifier: 20, Type: layers.EthernetTypeIPv6}, headerV6(layers.IPProtocolUDP), udp, marker),
		)
	}
	s.wantSelected(selector, wrapped(7), wrapped(8))

	s.shape("")
	frames := s.catch(4, marked, wrapped(7).send)
	s.wantSize("tagged and untagged frames", frames, fullFrame)
	if tagged := frames.Where(func(f netlab.Frame) bool { return f.VLAN == 10 }); len(tagged.ToPort(7)) != 2 {
		t.Errorf("%d of 2 frames kept their VLAN tag", len(tagged))
	}
	for _, addr := range []string{netlab.Far4, netlab.Far6} {
		probe := s.probe(addr, privatePort)
		probe.Send(9000)
		s.wantWhole("a fragmented datagram to "+addr, probe)
	}
}
