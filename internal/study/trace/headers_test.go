package trace

import (
	"slices"
	"strings"
	"testing"

	"pfshaper/internal/study/trace/tracetest"
)

func TestEveryLinkGivesTheSameIPPacket(t *testing.T) {
	ip := tracetest.UDP("192.0.2.1:40000", "192.0.2.2:53", make([]byte, 100))[14:]
	zeros := func(n int) string { return strings.Repeat("\x00", n) }
	const snap, radiotap = "\xaa\xaa\x03\x00\x00\x00\x08\x00", "\x00\x00\x09\x00\x02\x00\x00\x00\x20"
	for name, c := range map[string]struct {
		link   int
		header string
	}{
		"loopback":             {0, "\x02\x00\x00\x00"},
		"two VLAN tags":        {1, zeros(12) + "\x91\x00\x00\x01\x81\x00\x00\x02\x08\x00"},
		"PPPoE":                {1, zeros(12) + "\x88\x64\x11\x00\x00\x01\x00\x82\x00\x21"},
		"PPP":                  {9, "\xff\x03\x00\x21"},
		"raw":                  {12, ""},
		"802.11":               {105, "\x08\x01" + zeros(22) + snap},
		"radiotap, padded":     {127, radiotap + "\x88\x01" + zeros(26) + snap},
		"cooked, IPv6 tunnel":  {113, "\x00\x00\x03\x01\x00\x10" + zeros(8) + "\x08\x00"},
		"cooked2, IPv6 tunnel": {276, "\x08\x00" + zeros(9) + "\x10" + zeros(8)},
	} {
		frame := slices.Concat([]byte(c.header), ip)
		for _, captured := range []int{len(frame), len(c.header) + 28} {
			var h Headers
			(&Record{LinkType: c.link, Length: len(frame), Data: frame[:captured]}).Decode(&h)
			if h.Src.String() != "192.0.2.1" || h.DstPort != 53 || h.IPLength != 128 || h.PayloadLength != 100 || h.Padding != 0 {
				t.Errorf("%s, %d bytes captured: %+v", name, captured, h)
			}
		}
	}
}

func TestIPv6Fragments(t *testing.T) {
	whole := tracetest.UDP("[2001:db8::1]:40000", "[2001:db8::2]:53", make([]byte, 100))[14:]
	for offset, later := range map[byte]bool{0: false, 1: true} {
		packet := slices.Insert(slices.Clone(whole), 40, 44, 0, 1, 4, 0, 0, 0, 0, ProtoUDP, 0, offset, 1, 0, 0, 0, 7)
		packet[5], packet[6] = packet[5]+16, 0 // hop-by-hop options, and then the fragment header
		var h Headers
		(&Record{LinkType: 101, Length: len(packet), Data: packet}).Decode(&h)
		if !h.Fragment || h.Later != later || h.Proto != ProtoUDP || (h.DstPort == 53) == later || h.IPLength != 164 {
			t.Errorf("offset %d: %+v", offset, h)
		}
	}
}
