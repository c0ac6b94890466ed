// Package wire holds what the plan, the rates and the data path must agree on: the layout of a frame, what a link or
// a tunnel adds to it, and what cover costs. Sizes are in bytes, and rates in bit/s.
package wire

import "net/netip"

// The headers of other protocols.
const (
	EthernetHeader = 14
	VLANTag        = 4
	// EthernetFraming is on the cable around each frame: the preamble, the checksum and the gap.
	EthernetFraming = 24

	IPv4Header = 20
	IPv6Header = 40
	UDPHeader  = 8
)

// What WireGuard adds to a frame, once it has padded that.
const (
	WireGuardHeader   = 32 // with the authentication tag
	WireGuardOverIPv4 = WireGuardHeader + UDPHeader + IPv4Header
	WireGuardOverIPv6 = WireGuardHeader + UDPHeader + IPv6Header

	wireGuardBlock = 16
)

// WireGuardOverhead returns what WireGuard adds on the way to an endpoint. It takes an unknown one for IPv6.
func WireGuardOverhead(endpoint netip.Addr) int {
	if endpoint.Is4() {
		return WireGuardOverIPv4
	}
	return WireGuardOverIPv6
}

// Padded returns the size to which WireGuard pads a packet, if the MTU has room for that.
func Padded(size int) int { return (size + wireGuardBlock - 1) / wireGuardBlock * wireGuardBlock }

// The parts of a frame inside a tunnel, in their order. Package cover writes and reads them.
//
//	dummy    IP headers | cover header | padding
//	packed   IP headers | cover header | data header | length, packet | ... | padding
//	paired   IP headers | cover header | stamp | length, message | data header | length, packet | ... | padding
//
// Most paired frames have no message, and one with no packets has no data header.
const (
	FrameIPv4Headers = IPv4Header + 8 // with ICMP's header
	FrameIPv6Headers = IPv6Header + 8 // with the hop-by-hop header
	CoverHeader      = 8
	Stamp            = 8
	MaxMessage       = 63
	DataHeader       = 15
	LengthPrefix     = 2 // before each packet
)

// The limits of the format. Between them, a packet spans fewer frames than a receiver reorders.
const (
	MinFrame       = 128 // that is packed
	MinPairedFrame = 256
	MaxPacket      = 3400
)
