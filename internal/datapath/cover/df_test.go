package cover

import (
	"bytes"
	"net/netip"
	"testing"

	"pfshaper/internal/wire"
)

func TestSetDFMakesAPacketLikeADummy(t *testing.T) {
	dummy := make([]byte, wire.FrameIPv6Headers)
	PutIPHeader(dummy, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), len(dummy))
	for _, flags := range []uint16{0, 0x4000, 0x2000, 0x00b9} {
		packet := bytes.Clone(dummy)
		be.PutUint16(packet[6:], flags)
		be.PutUint16(packet[10:], checksum(packet[:20]))
		SetDF(packet)
		if got := be.Uint16(packet[6:]); got != flags|be.Uint16(dummy[6:]) || be.Uint16(packet[10:]) != checksum(packet[:20]) {
			t.Errorf("with the flags %#x the header becomes %x", flags, packet[:20])
		}
	}
	PutIPHeader(dummy, netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2"), len(dummy))
	packet := bytes.Clone(dummy)
	SetDF(packet)
	if !bytes.Equal(packet, dummy) {
		t.Errorf("an IPv6 packet becomes %x", packet)
	}
}
