package netlab

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// DummyType is the EtherType of pfshaper's dummies.
const DummyType = 0x88b5

// A Frame is one captured frame.
type Frame struct {
	At       time.Time // the kernel's stamp
	Len      int       // on the wire, with any VLAN tag
	Data     []byte    // the first bytes, without the outermost VLAN tag
	VLAN     uint16    // that tag's id, or 0
	Outgoing bool
	Bare     bool // from a layer-3 device: Data starts with the IP header
}

// Headers are what can be read from a frame. What it does not have is zero.
type Headers struct {
	EtherType        uint16
	Src, Dst         netip.Addr
	Proto            uint8 // after any IPv6 extension headers
	SrcPort, DstPort uint16
	LaterFragment    bool
	Payload          []byte // what was captured behind the UDP header, or else behind the IP headers
	Trailer          []byte // what was captured behind the IP packet
}

// Headers parses the frame as far as it was captured.
func (f Frame) Headers() (h Headers) {
	be, b := binary.BigEndian, f.Data
	switch {
	case len(b) < 20:
		return h
	case !f.Bare:
		h.EtherType, b = be.Uint16(b[12:]), b[14:]
	case b[0]>>4 == 4:
		h.EtherType = unix.ETH_P_IP
	default:
		h.EtherType = unix.ETH_P_IPV6
	}
	for (h.EtherType == unix.ETH_P_8021Q || h.EtherType == unix.ETH_P_8021AD) && len(b) >= 4 {
		h.EtherType, b = be.Uint16(b[2:]), b[4:]
	}
	cut := func(header, total int) {
		total = min(total, len(b))
		b, h.Trailer = b[min(header, total):total], b[total:]
	}
	switch {
	case h.EtherType == unix.ETH_P_IP && len(b) >= 20:
		h.Src, h.Dst = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		h.Proto, h.LaterFragment = b[9], be.Uint16(b[6:])&0x1fff != 0
		cut(int(b[0]&15)*4, int(be.Uint16(b[2:])))
	case h.EtherType == unix.ETH_P_IPV6 && len(b) >= 40:
		h.Src, h.Dst, h.Proto = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:])), b[6]
		cut(40, 40+int(be.Uint16(b[4:])))
		b = h.skipExtensions(b)
	default:
		return h
	}
	h.Payload = b
	if (h.Proto == unix.IPPROTO_UDP || h.Proto == unix.IPPROTO_TCP) && !h.LaterFragment && len(b) >= 8 {
		h.SrcPort, h.DstPort = be.Uint16(b), be.Uint16(b[2:])
		if h.Proto == unix.IPPROTO_UDP {
			h.Payload = b[8:]
		}
	}
	return h
}

func (h *Headers) skipExtensions(b []byte) []byte {
	for len(b) >= 8 && !h.LaterFragment {
		size := 8
		switch h.Proto {
		case unix.IPPROTO_FRAGMENT:
			h.LaterFragment = binary.BigEndian.Uint16(b[2:])>>3 != 0
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS:
			size += 8 * int(b[1])
		default:
			return b
		}
		h.Proto, b = b[0], b[min(size, len(b)):]
	}
	return b
}

// Dummy reports whether the frame is an Ethernet dummy.
func (f Frame) Dummy() bool { return f.Headers().EtherType == DummyType }

// Upkeep reports whether the frame keeps the link working: ARP, neighbour discovery, MLD, IGMP, DHCP or EAPOL.
func (f Frame) Upkeep() bool {
	h := f.Headers()
	switch {
	case h.Proto == unix.IPPROTO_ICMPV6 && len(h.Payload) > 0 && !h.LaterFragment:
		kind := h.Payload[0]
		return kind >= 130 && kind <= 137 || kind == 143
	case h.Proto == unix.IPPROTO_UDP:
		return h.SrcPort == 68 && h.DstPort == 67 || h.SrcPort == 546 && h.DstPort == 547
	}
	return h.EtherType == unix.ETH_P_ARP || h.EtherType == unix.ETH_P_PAE || h.Proto == unix.IPPROTO_IGMP
}

// Ciphertext reports whether the frame holds a WireGuard data message that is not a keepalive.
func (f Frame) Ciphertext() bool {
	const data, keepaliveSize = 4, 32
	h := f.Headers()
	return h.Proto == unix.IPPROTO_UDP && len(h.Payload) > keepaliveSize && binary.LittleEndian.Uint32(h.Payload) == data
}

// Frames are captured frames in order of arrival.
type Frames []Frame

// Where returns the frames that keep accepts.
func (fs Frames) Where(keep func(Frame) bool) (kept Frames) {
	for _, f := range fs {
		if keep(f) {
			kept = append(kept, f)
		}
	}
	return kept
}

// Traffic leaves out the link's upkeep.
func (fs Frames) Traffic() Frames { return fs.Where(func(f Frame) bool { return !f.Upkeep() }) }

// ToPort returns the TCP and UDP frames for a port.
func (fs Frames) ToPort(port uint16) Frames {
	return fs.Where(func(f Frame) bool { return f.Headers().DstPort == port })
}

// Between returns the frames from one instant up to, but without, another.
func (fs Frames) Between(from, to time.Time) Frames {
	return fs.Where(func(f Frame) bool { return !f.At.Before(from) && f.At.Before(to) })
}

// Sizes counts the frames of each length.
func (fs Frames) Sizes() map[int]int {
	sizes := map[int]int{}
	for _, f := range fs {
		sizes[f.Len]++
	}
	return sizes
}

// Bytes adds up the frames' lengths.
func (fs Frames) Bytes() (n int) {
	for _, f := range fs {
		n += f.Len
	}
	return n
}

// Counts returns the number of frames in each whole interval between the first frame and the last.
func (fs Frames) Counts(interval time.Duration) []int {
	if len(fs) == 0 {
		return nil
	}
	counts := make([]int, max(fs[len(fs)-1].At.Sub(fs[0].At)/interval, 0))
	for _, f := range fs {
		if i := int(f.At.Sub(fs[0].At) / interval); i >= 0 && i < len(counts) {
			counts[i]++
		}
	}
	return counts
}
