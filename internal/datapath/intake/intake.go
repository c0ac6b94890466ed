// Package intake takes in the packets that the gate and the re-timer divert. They come by two ways, an AF_XDP socket
// and a BPF ring, each packet behind a tag; intake merges the two by time of arrival and reads the tags.
// Without AF_XDP they all come by the ring. All of it runs on the clock's thread, and nothing allocates.
package intake

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
)

const (
	tagSize = int(unsafe.Sizeof(bpfobj.GatePfsTag{}))

	tagCiphertext = uint16(bpfobj.GatePfsTagFlagPFS_TAG_CIPHERTEXT)
	tagMore       = uint16(bpfobj.GatePfsTagFlagPFS_TAG_MORE)
	tagSegment    = uint16(bpfobj.GatePfsTagFlagPFS_TAG_SEGMENT)
	tagVLAN       = uint16(bpfobj.GatePfsTagFlagPFS_TAG_VLAN)

	macAddresses   = 12
	ethernetHeader = 14
	vlanTag        = 4

	// BatchSize is the most packets that one call of Batch takes.
	BatchSize = 64
)

// Segments is the receiving side of an AF_XDP socket.
type Segments interface {
	Waiting() int
	Received(i int) []byte
	Release(n int)
}

// NoSegments stands in for the socket where there is no AF_XDP.
type NoSegments struct{}

func (NoSegments) Waiting() int        { return 0 }
func (NoSegments) Received(int) []byte { return nil }
func (NoSegments) Release(int)         {}

// Records is a BPF ring.
type Records interface {
	Peek() []byte
	Release()
}

// A Consumer copies each packet to where it belongs, and reports whether it has such a place.
type Consumer interface {
	// Plaintext is a packet of a flow. conn is a hash of its connection.
	Plaintext(flow uint16, packet []byte, conn uint32, arrivedNS int64) bool
	// Ciphertext is a peer's datagram or, unless last is set, a fragment of one that more will follow.
	Ciphertext(peer uint16, packet []byte, route afpacket.Route, last bool) bool
	// Segment is a TCP segment that carries a peer's datagrams. Its IP header starts at network.
	Segment(peer uint16, packet []byte, route afpacket.Route, network int) bool
}

// An Intake reads one helper device.
type Intake struct {
	segments Segments
	bulk     bulk
	cookie   uint32
	layer3   bool
	strays   atomic.Uint64
}

// New returns an intake for the packets whose tags have this cookie.
func New(segments Segments, records Records, cookie uint32, layer3 bool) *Intake {
	return &Intake{segments: segments, bulk: bulk{ring: records}, cookie: cookie, layer3: layer3}
}

// Strays counts the packets that were nobody's, or malformed. Any goroutine may call it.
func (in *Intake) Strays() uint64 { return in.strays.Load() + in.bulk.malformed.Load() }

// Batch hands the oldest packets to c, and reports whether more may be waiting.
// One connection may use both ways, so it keeps their order of arrival.
func (in *Intake) Batch(c Consumer) (more bool) {
	waiting, taken := 0, 0
	for range BatchSize {
		b := in.bulk.peek()
		if taken == waiting { // an empty way is looked at again after the other, so that nothing older is overlooked
			if waiting = in.segments.Waiting(); taken < waiting {
				b = in.bulk.peek()
			}
		}
		if taken < waiting && (b == nil || arrival(in.segments.Received(taken)) <= arrival(b)) {
			b = in.segments.Received(taken)
			taken++
		} else {
			in.bulk.pop()
		}
		if more = b != nil; !more {
			break
		}
		if !in.hand(c, b) {
			in.strays.Add(1)
		}
	}
	if taken > 0 {
		in.segments.Release(taken)
	}
	return more
}

// tagOf returns the tag in front of a packet, or zeros if there is no room for one.
func tagOf(b []byte) (tag bpfobj.GatePfsTag) {
	if len(b) > tagSize {
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&tag)), tagSize), b[:tagSize])
	}
	return tag
}

func arrival(b []byte) uint64 { return tagOf(b).ArrivedNs }

// hand gives one tagged packet to c, with any VLAN tag back in its place, and reports whether it was anyone's.
func (in *Intake) hand(c Consumer, b []byte) bool {
	tag := tagOf(b)
	if tag.Cookie != in.cookie {
		return false
	}
	packet := b[tagSize:]
	if tag.Flags&tagVLAN != 0 && !in.layer3 && len(packet) >= ethernetHeader {
		packet = b[tagSize-vlanTag:]
		copy(packet, b[tagSize:][:macAddresses])
		binary.NativeEndian.PutUint16(packet[macAddresses:], tag.VlanProto)
		binary.BigEndian.PutUint16(packet[macAddresses+2:], tag.VlanTci)
	}
	route := afpacket.Route{Ifindex: int32(tag.Conn), Protocol: tag.Protocol}
	if tag.Flags&tagSegment != 0 {
		return c.Segment(tag.Id, packet, route, int(tag.Network))
	}
	if tag.Flags&tagCiphertext != 0 {
		return c.Ciphertext(tag.Id, packet, route, tag.Flags&tagMore == 0)
	}
	return c.Plaintext(tag.Id, packet, tag.Conn, int64(tag.ArrivedNs))
}
