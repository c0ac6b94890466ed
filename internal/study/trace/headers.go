package trace

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// The IP protocols that callers tell apart.
const (
	ProtoTCP = uint8(layers.IPProtocolTCP)
	ProtoUDP = uint8(layers.IPProtocolUDP)
)

// Some systems write these LINKTYPE numbers for raw IP.
const linkRawOld, linkRawBSD = 12, 14

// A MAC is a link-layer address. It is zero where the capture has none.
type MAC [6]byte

// Headers are what an eavesdropper reads from a packet. What is absent, encrypted or cut off stays zero.
type Headers struct {
	Known bool // the link type is understood
	Up    bool // in a table: from the client to the server

	SrcMAC, DstMAC MAC // a Linux cooked capture has only the source
	EtherType      layers.EthernetType
	Iface          int  // the interface's index, in a Linux cooked capture of version 2
	Radio          int  // bytes of Record.Length that the capturing radio added
	WiFiUpkeep     bool // an 802.11 frame that carries no new data: management, control, null or a retry

	Src, Dst         netip.Addr
	IPLength         int // the IP packet's own length
	Padding          int // bytes of the frame that follow the IP packet
	Proto            uint8
	Fragment, Later  bool // part of a datagram; not its first part
	SrcPort, DstPort uint16
	Opens            bool   // a TCP SYN without ACK; in a table, any sign that the client sent it
	Payload          []byte // the start of what follows the UDP header, or the IP headers for other protocols
	PayloadLength    int    // the whole length of that
	Carried          int    // how much of it this packet carries: less, in a UDP datagram's first fragment

	ipStart  []byte    // as much of the IP packet as was captured
	decoders *decoders // kept from packet to packet
}

// decoders are gopacket's layers for the usual headers, which would otherwise be allocated for each packet.
type decoders struct {
	ethernet  layers.Ethernet
	ip4       layers.IPv4
	ip6       layers.IPv6
	tcp       layers.TCP
	udp       layers.UDP
	tcpHeader [20]byte
}

func cleared[T any](layer *T) *T {
	var zero T
	*layer = zero
	return layer
}

// A decoder of gopacket that meets a header which is cut off or odd keeps the fields that it has read, and leaves the
// others zero. That is what Headers promise, so its errors are not looked at.
var noFeedback = gopacket.NilDecodeFeedback

// Decode reads r's headers into h.
func (r *Record) Decode(h *Headers) {
	if r.LinkType == LinkText {
		*h = r.row
		return
	}
	*h = Headers{Known: true, decoders: h.decoders}
	if h.decoders == nil {
		h.decoders = &decoders{}
	}
	p := h.untag(h.link(layers.LinkType(r.LinkType), r.Data))
	h.Radio = min(h.Radio, r.Length)
	size := h.ip(p)
	if !h.Src.IsValid() {
		return
	}
	room := r.Length - (len(r.Data) - len(p))
	if h.IPLength == 0 { // left for the NIC to segment
		h.IPLength = max(room, size)
	}
	h.Padding, h.ipStart = max(0, room-h.IPLength), p[:min(len(p), h.IPLength)]
	if !h.Later && size <= len(p) {
		h.transport(p[size:], h.IPLength-size)
	}
}

func macOf(address []byte) MAC {
	if len(address) != len(MAC{}) {
		return MAC{}
	}
	return MAC(address)
}

// link reads the link's header, and returns what follows it.
func (h *Headers) link(linkType layers.LinkType, p []byte) []byte {
	switch linkType {
	case layers.LinkTypeEthernet:
		frame := cleared(&h.decoders.ethernet)
		_ = frame.DecodeFromBytes(p, noFeedback)
		h.SrcMAC, h.DstMAC, h.EtherType = macOf(frame.SrcMAC), macOf(frame.DstMAC), frame.EthernetType
		return frame.Payload
	case layers.LinkTypeLinuxSLL:
		var frame layers.LinuxSLL
		_ = frame.DecodeFromBytes(withShortAddress(p, 5), noFeedback)
		h.SrcMAC, h.EtherType = macOf(frame.Addr), frame.EthernetType
		return frame.Payload
	case layers.LinkTypeLinuxSLL2:
		var frame layers.LinuxSLL2
		_ = frame.DecodeFromBytes(withShortAddress(p, 11), noFeedback)
		h.SrcMAC, h.EtherType, h.Iface = macOf(frame.Addr), frame.ProtocolType, int(frame.InterfaceIndex)
		return frame.Payload
	case layers.LinkTypeIEEE80211Radio:
		var radio layers.RadioTap
		_ = radio.DecodeFromBytes(slices.Clone(p), noFeedback) // It may move bytes.
		h.Radio = int(radio.Length)
		return h.wifi(p[min(h.Radio, len(p)):])
	case layers.LinkTypeIEEE802_11:
		return h.wifi(p)
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		return h.bareIP(decodeOne(p, layers.LayerTypeLoopback).LayerPayload())
	case layers.LinkTypePPP:
		return h.ppp(p)
	case layers.LinkTypeRaw, linkRawOld, linkRawBSD, layers.LinkTypeIPv4, layers.LinkTypeIPv6:
		return h.bareIP(p)
	}
	h.Known = false
	return nil
}

// withShortAddress clears a cooked header's address length if it is over 8, as on an IPv6 tunnel: gopacket refuses that.
func withShortAddress(p []byte, lengthAt int) []byte {
	if len(p) > lengthAt && p[lengthAt] > 8 {
		p = slices.Clone(p)
		p[lengthAt] = 0
	}
	return p
}

// decodeOne returns the layer at the start of p, or an empty one.
func decodeOne(p []byte, layerType gopacket.LayerType) gopacket.Layer {
	layer := gopacket.NewPacket(p, layerType, gopacket.DecodeOptions{Lazy: true, NoCopy: true}).Layer(layerType)
	if layer == nil {
		return gopacket.Payload(nil)
	}
	return layer
}

func (h *Headers) bareIP(p []byte) []byte {
	if len(p) > 0 && p[0]>>4 == 4 {
		h.EtherType = layers.EthernetTypeIPv4
	} else if len(p) > 0 && p[0]>>4 == 6 {
		h.EtherType = layers.EthernetTypeIPv6
	}
	return p
}

func (h *Headers) ppp(p []byte) []byte {
	frame, ok := decodeOne(p, layers.LayerTypePPP).(*layers.PPP)
	if !ok || !slices.Contains([]layers.PPPType{layers.PPPTypeIPv4, layers.PPPTypeIPv6}, frame.PPPType) {
		return nil
	}
	return h.bareIP(frame.Payload)
}

// untag passes over VLAN tags and a PPPoE session header.
func (h *Headers) untag(p []byte) []byte {
	const oldQinQ, pppoeHeader = 0x9100, 6
	for h.EtherType == layers.EthernetTypeDot1Q || h.EtherType == layers.EthernetTypeQinQ || h.EtherType == oldQinQ {
		var tag layers.Dot1Q
		_ = tag.DecodeFromBytes(p, noFeedback)
		h.EtherType, p = tag.Type, tag.Payload
	}
	if h.EtherType == layers.EthernetTypePPPoESession { // gopacket refuses the header if a snapshot length cut the frame.
		return h.ppp(p[min(pppoeHeader, len(p)):])
	}
	return p
}

// wifi reads an 802.11 header. The addresses are the transmitter's and the receiver's.
func (h *Headers) wifi(p []byte) []byte {
	const noBody, checksum, snapSAP = 0x10, 4, 0xaa
	var frame layers.Dot11
	_ = frame.DecodeFromBytes(slices.Concat(p, make([]byte, checksum)), noFeedback) // A capture may lack the checksum.
	h.DstMAC, h.SrcMAC = macOf(frame.Address1), macOf(frame.Address2)
	h.WiFiUpkeep = frame.Type.MainType() != layers.Dot11TypeData || frame.Type&noBody != 0 || frame.Flags.Retry()
	if h.WiFiUpkeep || frame.Flags.WEP() {
		return nil
	}
	size := len(frame.Contents)
	for _, start := range []int{size, (size + 3) &^ 3} { // Some drivers pad the header.
		var llc layers.LLC
		var snap layers.SNAP
		_ = llc.DecodeFromBytes(p[min(start, len(p)):], noFeedback)
		if llc.DSAP == snapSAP && llc.SSAP == snapSAP && snap.DecodeFromBytes(llc.Payload, noFeedback) == nil {
			h.EtherType = snap.Type
			return snap.Payload
		}
	}
	return nil
}

// ip reads the IP headers, and returns their size.
func (h *Headers) ip(p []byte) int {
	switch h.EtherType {
	case layers.EthernetTypeIPv4:
		ip := cleared(&h.decoders.ip4)
		if ip.DecodeFromBytes(p, noFeedback) != nil || ip.Version != 4 {
			return 0
		}
		h.Src, h.Dst = netip.AddrFrom4([4]byte(ip.SrcIP)), netip.AddrFrom4([4]byte(ip.DstIP))
		h.Proto, h.Later = uint8(ip.Protocol), ip.FragOffset != 0
		h.Fragment = h.Later || ip.Flags&layers.IPv4MoreFragments != 0
		if p[2] != 0 || p[3] != 0 { // For a length of 0, gopacket gives that of the captured part.
			h.IPLength = int(ip.Length)
		}
		return len(ip.Contents)
	case layers.EthernetTypeIPv6:
		ip := cleared(&h.decoders.ip6)
		_ = ip.DecodeFromBytes(p, noFeedback)
		if ip.Version != 6 {
			return 0
		}
		h.Src, h.Dst = netip.AddrFrom16([16]byte(ip.SrcIP)), netip.AddrFrom16([16]byte(ip.DstIP))
		if ip.Length > 0 || ip.NextHeader == layers.IPProtocolNoNextHeader {
			h.IPLength = ipv6Header + int(ip.Length)
		}
		return ipv6Header + h.extensions(ip.NextHeader, p[ipv6Header:])
	}
	return 0
}

// extensions finds an IPv6 packet's protocol, and returns the size of the extension headers before it.
func (h *Headers) extensions(next layers.IPProtocol, p []byte) (size int) {
	for layers.LayerClassIPv6Extension.Contains(next.LayerType()) && !h.Later {
		var extension layers.IPv6ExtensionSkipper
		if extension.DecodeFromBytes(p[size:], noFeedback) != nil {
			break
		}
		if next == layers.IPProtocolIPv6Fragment {
			fragment, ok := decodeOne(p[size:], layers.LayerTypeIPv6Fragment).(*layers.IPv6Fragment)
			h.Fragment, h.Later = true, ok && fragment.FragmentOffset != 0
		}
		next, size = extension.NextHeader, size+len(extension.Contents)
	}
	h.Proto = uint8(next)
	return size
}

// transport reads p, the captured start of the length bytes that follow the IP headers.
func (h *Headers) transport(p []byte, length int) {
	const udpHeader = 8
	h.Payload, h.PayloadLength, h.Carried = p, length, length
	switch {
	case h.Proto == ProtoTCP:
		tcp := cleared(&h.decoders.tcp)
		fixed := cleared(&h.decoders.tcpHeader) // A snapshot length may leave less.
		copy(fixed[:], p)
		_ = tcp.DecodeFromBytes(fixed[:], noFeedback)
		h.SrcPort, h.DstPort, h.Opens = uint16(tcp.SrcPort), uint16(tcp.DstPort), tcp.SYN && !tcp.ACK
	case h.Proto == ProtoUDP && len(p) >= udpHeader:
		udp := cleared(&h.decoders.udp)
		_ = udp.DecodeFromBytes(p, noFeedback)
		h.SrcPort, h.DstPort = uint16(udp.SrcPort), uint16(udp.DstPort)
		h.Payload, h.PayloadLength, h.Carried = p[udpHeader:], int(udp.Length)-udpHeader, length-udpHeader
	}
}
