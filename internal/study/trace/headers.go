package trace

import (
	"encoding/binary"
	"net/netip"
)

// The EtherTypes and IP protocols that callers tell apart.
const (
	EtherIPv4 = 0x0800
	EtherIPv6 = 0x86dd
	ProtoTCP  = 6
	ProtoUDP  = 17
)

// The LINKTYPE numbers whose headers are understood.
const (
	linkNull     = 0
	linkEthernet = 1
	linkPPP      = 9
	linkRawOld   = 12
	linkRawBSD   = 14
	linkRaw      = 101
	linkWiFi     = 105
	linkLoop     = 108
	linkSLL      = 113
	linkRadiotap = 127
	linkIPv4     = 228
	linkIPv6     = 229
	linkSLL2     = 276
)

// A MAC is a link-layer address. It is zero where the capture has none.
type MAC [6]byte

// Headers are what an eavesdropper reads from a packet. What is absent, encrypted or cut off stays zero.
type Headers struct {
	Known bool // the link type is understood
	Up    bool // in a text trace: from the client to the server

	SrcMAC, DstMAC MAC // a Linux cooked capture has only the source
	EtherType      uint16
	Iface          int  // the interface's index, in a Linux cooked capture of version 2
	Radio          int  // bytes of Record.Length that the capturing radio added
	WiFiUpkeep     bool // an 802.11 frame that carries no new data: management, control, null or a retry

	Src, Dst         netip.Addr
	IPLength         int // the IP packet's own length
	Padding          int // bytes of the frame that follow the IP packet
	Proto            uint8
	Fragment, Later  bool // part of a datagram; not its first part
	SrcPort, DstPort uint16
	Opens            bool   // a TCP SYN without ACK; in a text trace, any sign that the client sent it
	Payload          []byte // the start of what follows the UDP header, or the IP headers for other protocols
	PayloadLength    int    // the whole length of that
	Carried          int    // how much of it this packet carries: less, in a UDP datagram's first fragment

	ipStart []byte // as much of the IP packet as was captured
}

var be = binary.BigEndian

// Decode reads r's headers into h.
func (r *Record) Decode(h *Headers) {
	*h = Headers{Known: true}
	p := r.Data
	switch r.LinkType {
	case LinkText:
		row := &r.row
		h.Up, h.IPLength, h.Proto, h.Opens = row.up, row.ipLength, row.proto, row.fromClient
		h.Src, h.SrcPort, h.Dst, h.DstPort = row.src.Addr(), row.src.Port(), row.dst.Addr(), row.dst.Port()
		return
	case linkEthernet:
		if len(p) < 14 {
			return
		}
		h.DstMAC, h.SrcMAC, h.EtherType, p = MAC(p), MAC(p[6:]), be.Uint16(p[12:]), p[14:]
	case linkSLL:
		if len(p) < 16 {
			return
		}
		if be.Uint16(p[4:]) == 6 {
			h.SrcMAC = MAC(p[6:])
		}
		h.EtherType, p = be.Uint16(p[14:]), p[16:]
	case linkSLL2:
		if len(p) < 20 {
			return
		}
		if p[11] == 6 {
			h.SrcMAC = MAC(p[12:])
		}
		h.EtherType, h.Iface, p = be.Uint16(p), int(be.Uint32(p[4:])), p[20:]
	case linkNull, linkLoop, linkPPP:
		p = h.bareIP(p[min(4, len(p)):])
	case linkRaw, linkRawOld, linkRawBSD, linkIPv4, linkIPv6:
		p = h.bareIP(p)
	case linkRadiotap:
		if len(p) < 4 {
			return
		}
		h.Radio = min(int(binary.LittleEndian.Uint16(p[2:])), r.Length)
		p = h.wifi(p[min(h.Radio, len(p)):])
	case linkWiFi:
		p = h.wifi(p)
	default:
		h.Known = false
		return
	}
	p = h.untag(p)
	h.ip(p, r.Length-(len(r.Data)-len(p)))
}

func (h *Headers) bareIP(p []byte) []byte {
	switch {
	case len(p) == 0:
	case p[0]>>4 == 4:
		h.EtherType = EtherIPv4
	case p[0]>>4 == 6:
		h.EtherType = EtherIPv6
	}
	return p
}

// untag passes over VLAN tags and a PPPoE session header.
func (h *Headers) untag(p []byte) []byte {
	for len(p) >= 4 && (h.EtherType == 0x8100 || h.EtherType == 0x88a8 || h.EtherType == 0x9100) {
		h.EtherType, p = be.Uint16(p[2:]), p[4:]
	}
	if h.EtherType == 0x8864 && len(p) >= 8 && (be.Uint16(p[6:]) == 0x21 || be.Uint16(p[6:]) == 0x57) {
		return h.bareIP(p[8:])
	}
	return p
}

// wifi reads an 802.11 header. The addresses are the transmitter's and the receiver's.
func (h *Headers) wifi(p []byte) []byte {
	const typeData, noBody, qos, retry, protected, htControl = 2, 0x40, 0x80, 0x08, 0x40, 0x80
	if len(p) < 10 {
		return nil
	}
	h.DstMAC = MAC(p[4:])
	if len(p) >= 16 {
		h.SrcMAC = MAC(p[10:])
	}
	h.WiFiUpkeep = p[0]>>2&3 != typeData || p[0]&noBody != 0 || p[1]&retry != 0
	if h.WiFiUpkeep || p[1]&protected != 0 {
		return nil
	}
	size := 24
	if p[1]&3 == 3 {
		size += 6
	}
	if p[0]&qos != 0 {
		size += 2
		if p[1]&htControl != 0 {
			size += 4
		}
	}
	for _, at := range [...]int{size, (size + 3) &^ 3} { // some drivers pad the header
		if len(p) >= at+8 && string(p[at:at+3]) == "\xaa\xaa\x03" {
			h.EtherType = be.Uint16(p[at+6:])
			return p[at+8:]
		}
	}
	return nil
}

// ip reads the IP and transport headers from p, the start of the room bytes that follow the link's header.
func (h *Headers) ip(p []byte, room int) {
	var size int
	switch {
	case h.EtherType == EtherIPv4 && len(p) >= 20 && p[0]>>4 == 4 && p[0]&15 >= 5:
		h.Src, h.Dst = netip.AddrFrom4([4]byte(p[12:])), netip.AddrFrom4([4]byte(p[16:]))
		h.IPLength, h.Proto, size = int(be.Uint16(p[2:])), p[9], int(p[0]&15)*4
		h.Fragment, h.Later = be.Uint16(p[6:])&0x3fff != 0, be.Uint16(p[6:])&0x1fff != 0
	case h.EtherType == EtherIPv6 && len(p) >= 40 && p[0]>>4 == 6:
		h.Src, h.Dst = netip.AddrFrom16([16]byte(p[8:])), netip.AddrFrom16([16]byte(p[24:]))
		if n := int(be.Uint16(p[4:])); n > 0 || p[6] == 59 {
			h.IPLength = 40 + n
		}
		size = h.extensions(p)
	default:
		return
	}
	if h.IPLength == 0 { // left for the NIC to segment
		h.IPLength = max(room, size)
	}
	h.Padding, h.ipStart = max(0, room-h.IPLength), p[:min(len(p), h.IPLength)]
	if h.Later || size > len(p) {
		return
	}
	p = p[size:]
	h.Payload, h.PayloadLength, h.Carried = p, h.IPLength-size, h.IPLength-size
	if h.Proto != ProtoTCP && h.Proto != ProtoUDP || len(p) < 4 {
		return
	}
	h.SrcPort, h.DstPort = be.Uint16(p), be.Uint16(p[2:])
	if h.Proto == ProtoTCP {
		h.Opens = len(p) > 13 && p[13]&0x12 == 0x02
	} else if len(p) >= 8 {
		h.Payload, h.PayloadLength, h.Carried = p[8:], int(be.Uint16(p[4:]))-8, h.Carried-8
	}
}

// extensions finds an IPv6 packet's protocol, and returns the size of the headers before it.
func (h *Headers) extensions(p []byte) int {
	const hopByHop, routing, fragment, options = 0, 43, 44, 60
	size := 40
	for h.Proto = p[6]; len(p) >= size+8 && !h.Later; {
		e := p[size:]
		switch h.Proto {
		case hopByHop, routing, options:
			size += 8 + 8*int(e[1])
		case fragment:
			h.Fragment, h.Later = true, be.Uint16(e[2:])>>3 != 0
			size += 8
		default:
			return size
		}
		h.Proto = e[0]
	}
	return size
}
