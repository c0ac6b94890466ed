// Package offload does what the kernel leaves to a NIC: it cuts a TCP or UDP packet of up to 64 KiB into
// segments, and finishes checksums. Nothing here allocates.
package offload

import "encoding/binary"

const (
	ipv4Header, ipv6Header = 20, 40
	tcpHeader, udpHeader   = 20, 8
	protoTCP, protoUDP     = 6, 17

	// TCP flags that only the last segment keeps (FIN, PSH), and only the first (CWR).
	lastOnly, firstOnly = 0x09, 0x80

	maxIP = 0xFFFF
	// MaxLink is the most bytes that may come before the IP header.
	MaxLink = 128
	// AsItIs, given as the place of the IP header, has a Cutter copy a packet and change nothing.
	AsItIs = -1
)

var be = binary.BigEndian

// A Cutter yields the segments of one packet after another. The zero value is ready.
type Cutter struct {
	packet                   []byte // nil when it is used up
	network, transport, body int    // where the headers and the payload start
	ipv4, tcp                bool
	addresses                uint64 // their sum, and the protocol's
	segment, done            int    // bytes of payload
	out                      [MaxLink + ipv6Header + maxIP]byte
}

// Begin starts on a packet whose IP header is at network, and is directly followed by TCP's or UDP's. segment is the
// payload of each segment, or 0 if the packet is one. The packet is only read, until Next has returned nil.
//
// It returns false, and Next nothing, for a packet that must be cut and cannot. One that need not be cut always comes out.
func (c *Cutter) Begin(packet []byte, network, segment int) bool {
	c.packet, c.network, c.segment, c.done = packet, network, segment, 0
	if !c.parse() {
		c.body = 0
	}
	if len(packet) > len(c.out) || segment != 0 && (c.body == 0 || segment < 0) {
		c.packet = nil
	}
	return c.packet != nil
}

func (c *Cutter) parse() bool {
	if c.network < 0 || len(c.packet) < c.network+ipv4Header {
		return false
	}
	ip := c.packet[c.network:]
	var proto byte
	switch c.ipv4 = ip[0] == 0x45; {
	case c.ipv4:
		c.transport, proto, c.addresses = c.network+ipv4Header, ip[9], sum(0, ip[12:20])
	case ip[0]>>4 == 6 && len(ip) >= ipv6Header:
		c.transport, proto, c.addresses = c.network+ipv6Header, ip[6], sum(0, ip[8:40])
	default:
		return false
	}
	c.addresses = add(c.addresses, word(int(proto)))
	rest := c.packet[c.transport:]
	switch c.tcp = proto == protoTCP; {
	case c.tcp && len(rest) >= tcpHeader && rest[12]>>4 >= tcpHeader/4:
		c.body = c.transport + 4*int(rest[12]>>4)
	case proto == protoUDP:
		c.body = c.transport + udpHeader
	default:
		return false
	}
	return c.body <= len(c.packet)
}

// Next returns the next segment, behind a copy of all that came before the IP header, or nil after the last.
// The caller may change it, until the next call.
func (c *Cutter) Next() []byte {
	packet := c.packet
	if packet == nil {
		return nil
	}
	if c.segment == 0 {
		out := c.out[:copy(c.out[:], packet)]
		if c.packet = nil; c.body != 0 {
			c.finish(out)
		}
		return out
	}

	payload := packet[c.body+c.done:]
	if len(payload) > c.segment {
		payload = payload[:c.segment]
	} else {
		c.packet = nil
	}
	out := c.out[:c.body+len(payload)]
	copy(out, packet[:c.body])
	copy(out[c.body:], payload)
	ip, rest := out[c.network:], out[c.transport:]
	if c.ipv4 {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(c.done/c.segment))
		be.PutUint16(ip[10:], 0)
		be.PutUint16(ip[10:], ^fold(sum(0, ip[:ipv4Header])))
	} else {
		be.PutUint16(ip[4:], uint16(len(rest)))
	}
	if c.tcp {
		be.PutUint32(rest[4:], be.Uint32(rest[4:])+uint32(c.done))
		if c.done > 0 {
			rest[13] &^= firstOnly
		}
		if c.packet != nil {
			rest[13] &^= lastOnly
		}
	} else {
		be.PutUint16(rest[4:], uint16(len(rest)))
	}
	c.putChecksum(rest)
	c.done += len(payload)
	return out
}

// finish completes a checksum that was left to the NIC, which shows in its being the sum of the pseudo-header alone.
// Any other stays, so that a routed packet that was damaged on its way here is still seen to be.
func (c *Cutter) finish(out []byte) {
	end := c.transport + int(be.Uint16(out[c.network+4:]))
	if c.ipv4 {
		end = c.network + int(be.Uint16(out[c.network+2:]))
	}
	if end < c.body || end > len(out) {
		return
	}
	rest := out[c.transport:end]
	found := be.Uint16(rest[c.checksumAt():])
	if found%0xFFFF == fold(c.pseudo(rest))%0xFFFF && (c.tcp || found != 0) { // UDP's 0 is "none"
		c.putChecksum(rest)
	}
}

func (c *Cutter) checksumAt() int {
	if c.tcp {
		return 16
	}
	return 6
}

func (c *Cutter) pseudo(rest []byte) uint64 { return add(c.addresses, word(len(rest))) }

func (c *Cutter) putChecksum(rest []byte) {
	field := rest[c.checksumAt():]
	be.PutUint16(field, 0)
	checksum := ^fold(sum(c.pseudo(rest), rest))
	if checksum == 0 && !c.tcp {
		checksum = 0xFFFF
	}
	be.PutUint16(field, checksum)
}
