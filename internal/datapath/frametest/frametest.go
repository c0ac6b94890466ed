// Package frametest builds packets for tests, with a library that shares no code with the data path.
package frametest

import (
	"encoding/binary"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// The two ends, in each family.
var (
	Src4, Dst4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	Src6, Dst6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
)

// IP returns a packet from src to the far end of its family, with the given traffic class and payload.
func IP(src netip.Addr, class, proto uint8, payload []byte) []byte {
	var header gopacket.SerializableLayer = &layers.IPv6{
		Version: 6, TrafficClass: class, FlowLabel: 0xABCDE, NextHeader: layers.IPProtocol(proto), HopLimit: 64,
		SrcIP: src.AsSlice(), DstIP: Dst6.AsSlice(),
	}
	if src.Is4() {
		header = &layers.IPv4{Version: 4, TOS: class, TTL: 64, Protocol: layers.IPProtocol(proto), SrcIP: src.AsSlice(), DstIP: Dst4.AsSlice()}
	}
	b := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, header, gopacket.Payload(payload)); err != nil {
		panic(err)
	}
	return b.Bytes()
}

// Numbered returns an IPv4 packet of size bytes, at least 24. Every byte of its payload depends on n, and none but
// those of the number is 0.
func Numbered(n, size int) []byte {
	payload := make([]byte, size-20)
	for i := range payload {
		payload[i] = byte((n*31+i)%255 + 1)
	}
	binary.BigEndian.PutUint32(payload, uint32(n))
	return IP(Src4, 0, 253, payload)
}

// Number returns the n of a packet that Numbered made.
func Number(packet []byte) int { return int(binary.BigEndian.Uint32(packet[20:])) }
