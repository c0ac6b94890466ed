package engine

import (
	"encoding/binary"
	"unsafe"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/rt"
)

const (
	tagSize = int(unsafe.Sizeof(bpfobj.GatePfsTag{}))

	tagCiphertext = uint16(bpfobj.GatePfsTagFlagPFS_TAG_CIPHERTEXT)
	tagMore       = uint16(bpfobj.GatePfsTagFlagPFS_TAG_MORE)
	tagVLAN       = uint16(bpfobj.GatePfsTagFlagPFS_TAG_VLAN)

	// intakeBatch packets are taken between looks at the time, and at least once, so that a late clock still makes progress.
	intakeBatch = 64
)

// Receive implements slotclock.Source.
func (l *line) Receive(until int64) {
	for l.receiveBatch() && rt.Now() < until {
	}
}

// receiveBatch merges the two ways from the gate by time of arrival, since a connection may use both.
// It reports whether more may be waiting.
func (l *line) receiveBatch() (more bool) {
	waiting, taken := 0, 0
	for range intakeBatch {
		b := l.bulk.peek()
		if taken == waiting { // an empty way is looked at again after the other, so that nothing older is overlooked
			if waiting = l.helper.Waiting(); taken < waiting {
				b = l.bulk.peek()
			}
		}
		if taken < waiting && (b == nil || arrival(l.helper.Received(taken)) <= arrival(b)) {
			b = l.helper.Received(taken)
			taken++
		} else {
			l.bulk.pop()
		}
		if more = b != nil; !more {
			break
		}
		if !l.take(b) {
			l.strays.Add(1)
		}
	}
	if taken > 0 {
		l.helper.Release(taken)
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

// take queues one tagged packet, and reports whether it was anyone's.
func (l *line) take(b []byte) bool {
	tag := tagOf(b)
	if tag.Cookie != l.cookie {
		return false
	}
	packet := b[tagSize:]
	if tag.Flags&tagVLAN != 0 && !l.layer3 && len(packet) >= ethernetHeader {
		packet = b[tagSize-vlanTag:]
		copy(packet, b[tagSize:][:macAddresses])
		binary.NativeEndian.PutUint16(packet[macAddresses:], tag.VlanProto)
		binary.BigEndian.PutUint16(packet[macAddresses+2:], tag.VlanTci)
	}
	if tag.Flags&tagCiphertext != 0 {
		lane := l.lane(int(tag.Id))
		if lane != nil {
			route := afpacket.Route{Ifindex: int32(tag.Conn), Protocol: tag.Protocol}
			l.hold(lane, packet, route, tag.Flags&tagMore == 0)
		}
		return lane != nil
	}
	f := l.flow(int(tag.Id))
	if f != nil {
		f.Push(packet, tag.Conn, int64(tag.ArrivedNs))
	}
	return f != nil
}
