// Package cover is the format of what hides the traffic: dummies, padding, and the frames that two daemons exchange
// inside a tunnel, which docs/protocol.md specifies. Nothing on the sending side allocates.
package cover

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"

	"pfshaper/internal/wire"
)

// EtherType marks an Ethernet dummy. It is IEEE 802's first local experimental type.
const EtherType = 0x88B5

const (
	protoICMP     = 1
	noNextHeader  = 59
	discardOption = 0x5E   // experimental (RFC 4727); its top bits say to drop the packet and tell nobody
	spoil         = 0x5555 // what a dummy's IPv4 checksum differs by, bit for bit, from the right one
)

var be = binary.BigEndian

// unsetHop stands in until a Hop is set, which the daemon does before its clock starts. No bridge forwards this group address.
var unsetHop = [12]byte{0x01, 0x80, 0xC2, 0x00, 0x00, 0x0E}

// A Hop holds the addresses of Ethernet dummies. Until it is set, they go no further than the link.
type Hop struct{ addrs atomic.Pointer[[12]byte] }

// Set changes both addresses at once. It is safe from any goroutine.
func (h *Hop) Set(dst, src [6]byte) {
	addrs := new([12]byte)
	copy(addrs[:], dst[:])
	copy(addrs[6:], src[:])
	h.addrs.Store(addrs)
}

// Header returns the header of an Ethernet dummy. h may be nil.
func (h *Hop) Header() (header [wire.EthernetHeader]byte) {
	addrs := &unsetHop
	if h != nil {
		if set := h.addrs.Load(); set != nil {
			addrs = set
		}
	}
	copy(header[:], addrs[:])
	be.PutUint16(header[12:], EtherType)
	return header
}

// PutIPHeader writes the header of a layer-3 dummy of size bytes to b, which must hold wire.FrameIPv6Headers bytes, and returns
// its length. A stock peer drops the packet in silence: on IPv4 it is an echo reply with a wrong header checksum,
// and on IPv6 it has an option that must not be skipped. The family is that of dst.
func PutIPHeader(b []byte, src, dst netip.Addr, size int) int {
	from, to := src.As16(), dst.As16()
	if dst.Is6() && !dst.Is4In6() {
		clear(b[:wire.FrameIPv6Headers])
		b[0], b[7] = 0x60, 1
		be.PutUint16(b[4:], uint16(size-40))
		copy(b[8:], from[:])
		copy(b[24:], to[:])
		b[40], b[42], b[43] = noNextHeader, discardOption, 4
		return wire.FrameIPv6Headers
	}
	clear(b[:wire.FrameIPv4Headers])
	b[0], b[6], b[8], b[9] = 0x45, 0x40, 1, protoICMP
	be.PutUint16(b[2:], uint16(size))
	copy(b[12:], from[12:])
	copy(b[16:], to[12:])
	be.PutUint16(b[10:], checksum(b[:20])^spoil)
	return wire.FrameIPv4Headers
}

// Body returns what follows the header of a layer-3 dummy, as far as packet holds it. Any other packet gives false:
// no router forwards one that passes, and no program without raw access can send one.
func Body(packet []byte) (body []byte, ok bool) {
	var start, end int
	switch p := packet; {
	case len(p) >= wire.FrameIPv4Headers && p[0] == 0x45 && p[9] == protoICMP && p[20] == 0 && be.Uint16(p[10:]) == checksum(p[:20])^spoil:
		start, end = wire.FrameIPv4Headers, int(be.Uint16(p[2:]))
	case IsBatch(p):
		start, end = wire.FrameIPv4Headers, int(be.Uint16(p[2:]))
	case len(p) >= wire.FrameIPv6Headers && p[0]>>4 == 6 && p[6] == 0 && p[40] == noNextHeader && p[41] == 0 && p[42] == discardOption:
		start, end = wire.FrameIPv6Headers, 40+int(be.Uint16(p[4:]))
	}
	if start == 0 || end < start {
		return nil, false
	}
	return packet[start:min(end, len(packet))], true
}

// checksum returns the right checksum of a 20-byte IPv4 header, whatever its checksum field holds.
func checksum(header []byte) uint16 {
	var sum uint32
	for i := 0; i < len(header); i += 2 {
		if i != 10 {
			sum += uint32(be.Uint16(header[i:]))
		}
	}
	return ^fold(sum)
}

func fold(sum uint32) uint16 {
	sum = sum>>16 + sum&0xFFFF
	return uint16(sum>>16 + sum)
}

var zeros [4096]byte

// Pad zeroes b. It copies, as a packet is copied, so that a frame takes about as long to fill however much is padding.
func Pad(b []byte) {
	for len(b) > 0 {
		b = b[copy(b, zeros[:]):]
	}
}

// ClearMarks zeroes an IP packet's ECN field and, if asked, its DSCP and IPv6 flow label. Tunnels copy them to the outer
// header, where they would tell a real packet from a dummy.
// A right IPv4 checksum stays right. Anything that is no IP packet is left alone.
func ClearMarks(packet []byte, dscp bool) {
	mask := uint16(0x03)
	if dscp {
		mask = 0xFF
	}
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		replaceWord(packet, 0, be.Uint16(packet)&^mask)
	case len(packet) >= 40 && packet[0]>>4 == 6:
		be.PutUint16(packet, be.Uint16(packet)&^(mask<<4))
		if dscp {
			be.PutUint32(packet, 6<<28)
		}
	}
}

// SetDF gives an IPv4 packet the don't-fragment bit, as dummies have it. IPsec copies the bit to the outer header, and
// sets it there for IPv6. A right checksum stays right. Any other packet is left alone.
func SetDF(packet []byte) {
	const flags, dontFragment = 6, 0x4000
	if len(packet) >= 20 && packet[0]>>4 == 4 {
		replaceWord(packet, flags, be.Uint16(packet[flags:])|dontFragment)
	}
}

// replaceWord changes two bytes of an IPv4 header, and its checksum with them (RFC 1624).
func replaceWord(header []byte, at int, word uint16) {
	old := be.Uint16(header[at:])
	if old == word {
		return
	}
	be.PutUint16(header[at:], word)
	be.PutUint16(header[10:], ^fold(uint32(^be.Uint16(header[10:]))+uint32(^old)+uint32(word)))
}
