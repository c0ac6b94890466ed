package proof

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

func stream(counts ...int) (s Stream) {
	for i, n := range counts {
		s[i] = slices.Repeat([]int{1480}, n)
	}
	return s
}

func TestJudge(t *testing.T) {
	if got, err := stream(100, 104, 96, 100).Judge(2); err != nil || got != (Cover{1480, 200}) {
		t.Errorf("a steady stream gave %+v, %v", got, err)
	}
	oneOdd := stream(100, 100, 100, 100)
	oneOdd[3][7] = 92
	for complaint, s := range map[string]Stream{
		"no packet":                  {},
		"only 8 packets":             stream(2, 2, 2, 2),
		"sizes vary from 92 to 1480": oneOdd,
		"pace varies: [0 40 0 40]":   stream(0, 40, 0, 40),
		"pace varies: [20 40 20 40]": stream(20, 40, 20, 40),
	} {
		if _, err := s.Judge(2); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("got %v, want an error with %q", err, complaint)
		}
	}
}

func TestOnlyTheTunnelsDataPacketsCount(t *testing.T) {
	for _, ends := range [][2]string{{"192.0.2.2:4000", "203.0.113.7:51820"}, {"[2001:db8::2]:4000", "[2001:db8::7]:51820"}} {
		own, far := netip.MustParseAddrPort(ends[0]), netip.MustParseAddrPort(ends[1])
		tunnel, header := Tunnel{Endpoint: far, Port: own.Port()}, map[bool]int{true: 28, false: 48}[own.Addr().Is4()]
		for _, c := range []struct {
			src, dst   netip.AddrPort
			kind       byte
			size, want int
			outgoing   bool
		}{
			{own, far, 4, 1452, header + 1452, true},
			{far, own, 4, 288, header + 288, false},
			{own, far, 1, 148, 0, false},
			{far, own, 4, 32, 0, false},
			{netip.AddrPortFrom(own.Addr(), 4001), far, 4, 1452, 0, false},
		} {
			src, dst := net.IP(c.src.Addr().AsSlice()), net.IP(c.dst.Addr().AsSlice())
			var ip gopacket.SerializableLayer = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}
			if own.Addr().Is4() {
				ip = &layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}
			}
			payload, buffer := append(gopacket.Payload{c.kind}, make([]byte, c.size-1)...), gopacket.NewSerializeBuffer()
			udp := &layers.UDP{SrcPort: layers.UDPPort(c.src.Port()), DstPort: layers.UDPPort(c.dst.Port())}
			if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, ip, udp, payload); err != nil {
				t.Fatal(err)
			}
			head := buffer.Bytes()[:min(128, len(buffer.Bytes()))]
			if size, outgoing := tunnel.classify(head); size != c.want || outgoing != c.outgoing {
				t.Errorf("%+v: got %d bytes, outgoing: %v", c, size, outgoing)
			}
			for n := range header {
				if size, _ := tunnel.classify(head[:n]); size != 0 {
					t.Errorf("%+v: its first %d bytes count as a packet", c, n)
				}
			}
		}
	}
}
