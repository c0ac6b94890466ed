package cover

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/wire"
)

// verifies checks an IPv4 header as a receiver does.
func verifies(header []byte) bool {
	sum := 0
	for i := 0; i < 20; i += 2 {
		sum += int(be.Uint16(header[i:]))
	}
	return sum%0xFFFF == 0
}

func dummy(src, dst netip.Addr, size int) []byte {
	b := bytes.Repeat([]byte{0xFF}, size)
	Pad(b[PutIPHeader(b, src, dst, size):])
	return b
}

func TestIPv4DummyNeverVerifies(t *testing.T) {
	for n := range 1 << 16 { // every value that the right checksum can take
		if d := dummy(netip.AddrFrom4([4]byte{192, 0, byte(n >> 8), byte(n)}), frametest.Dst4, 128); verifies(d) {
			t.Fatalf("a peer would accept % x", d[:20])
		}
	}
	p := gopacket.NewPacket(dummy(frametest.Src4, frametest.Dst4, 1420), layers.LayerTypeIPv4, gopacket.Default)
	ip, icmp := p.Layer(layers.LayerTypeIPv4).(*layers.IPv4), p.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
	if ip.Length != 1420 || ip.TTL != 1 || ip.TOS != 0 || ip.SrcIP.String() != "192.0.2.1" || ip.DstIP.String() != "192.0.2.2" ||
		icmp.TypeCode.Type() != layers.ICMPv4TypeEchoReply {
		t.Error(p)
	}
}

func TestIPv6Dummy(t *testing.T) {
	p := gopacket.NewPacket(dummy(frametest.Src6, frametest.Dst6, 1420), layers.LayerTypeIPv6, gopacket.Default)
	ip := p.Layer(layers.LayerTypeIPv6).(*layers.IPv6)
	if ip.Length != 1380 || ip.TrafficClass != 0 || ip.SrcIP.String() != "2001:db8::1" || ip.DstIP.String() != "2001:db8::2" ||
		ip.HopByHop == nil || ip.HopByHop.Options[0].OptionType != 0x5E {
		t.Error(p)
	}
}

func TestBodyKnowsOnlyDummies(t *testing.T) {
	for want, d := range map[int][]byte{172: dummy(frametest.Src4, frametest.Dst4, 200), 152: dummy(frametest.Src6, frametest.Dst6, 200)} {
		if body, ok := Body(append(d, 1, 2, 3)); !ok || len(body) != want {
			t.Errorf("body of %d bytes, want %d", len(body), want)
		}
	}
	if _, ok := Body(frametest.IP(frametest.Src4, 0, protoICMP, make([]byte, 100))); ok {
		t.Error("a true echo reply passes for a dummy, so any host could have its payload unpacked")
	}
}

func TestHop(t *testing.T) {
	var h Hop
	if got := h.Header(); got != [14]byte{1, 0x80, 0xC2, 0, 0, 0x0E, 12: 0x88, 0xB5} {
		t.Errorf("unset: % x", got)
	}
	h.Set([6]byte{1, 2, 3, 4, 5, 6}, [6]byte{7, 8, 9, 10, 11, 12})
	if got := h.Header(); got != [14]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0x88, 0xB5} {
		t.Errorf("set: % x", got)
	}
}

func TestClearMarks(t *testing.T) {
	for _, src := range []netip.Addr{frametest.Src4, frametest.Src6} {
		for class := range 256 {
			for dscp, left := range map[bool]int{false: class &^ 3, true: 0} {
				got := frametest.IP(src, uint8(class), 17, []byte("data"))
				ClearMarks(got, dscp)
				want := frametest.IP(src, uint8(left), 17, []byte("data"))
				if dscp && src.Is6() {
					clear(want[1:4]) // the flow label too
				}
				if !bytes.Equal(got, want) {
					t.Fatalf("class %#x, dscp %v: % x, want % x", class, dscp, got, want)
				}
			}
		}
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(frametest.IP(frametest.Src4, 0xFF, 17, nil), true)
	f.Add(dummy(frametest.Src4, frametest.Dst4, 64), false)
	f.Add(dummy(frametest.Src6, frametest.Dst6, 64), false)
	f.Fuzz(func(t *testing.T, packet []byte, dscp bool) {
		if body, ok := Body(packet); ok && (len(body) > len(packet)-wire.FrameIPv4Headers || packet[0]>>4 == 4 && verifies(packet)) {
			t.Fatal("taken for a dummy")
		}
		got := slices.Clone(packet)
		ClearMarks(got, dscp)
		if len(packet) < 20 {
			return
		}
		kept := 2
		if dscp && packet[0]>>4 == 6 {
			kept = 4 // behind the flow label
		}
		if !bytes.Equal(got[kept:10], packet[kept:10]) || !bytes.Equal(got[12:], packet[12:]) {
			t.Fatal("more than the marks changed")
		}
		if packet[0]>>4 == 4 && (got[1]&3 != 0 || verifies(got) != verifies(packet)) {
			t.Fatalf("% x became % x", packet[:20], got[:20])
		}
	})
}
