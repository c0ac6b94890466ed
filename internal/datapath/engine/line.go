package engine

import (
	"encoding/binary"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/xsk"
	"pfshaper/slotclock"
)

const (
	macAddresses   = 12
	ethernetHeader = 14
	vlanTag        = 4

	// unfilled is the frame count of a slot that needed a frame and got none.
	unfilled = -1
)

// A line is the slot clock's source and sink. All of it belongs to the clock's thread, but the counters.
type line struct {
	*setup
	cookie      uint32
	layer3      bool
	helperIndex int32
	untaggedMax int

	helper  *xsk.Socket
	bulk    bulk
	packets *afpacket.Sender // on a tunnel, the re-timer's; otherwise direct, or nil
	direct  output           // where a flow's frames go
	cells   *cells
	holding bool // the last slot went through the re-timer

	strays, overdue atomic.Uint64
}

// Fill implements slotclock.Source.
func (l *line) Fill(slots []slotclock.Slot) {
	// Frames that the device refused are first in line. They take the place of new ones, or they would leave as a burst.
	refused := l.direct.Unsent()
	for i := range slots {
		s := &slots[i]
		f := l.flow(s.Flow)
		switch {
		case s.Note != 0:
			l.stageHeld(s)
		case f == nil:
		case refused > 0:
			s.Frames = 1
			refused--
		default:
			s.Frames = l.stage(f, s.At)
		}
	}
}

// stage lines up one slot's frames, and returns their number or unfilled.
func (l *line) stage(f *flow, at int64) (frames int32) {
	if f.config.Private {
		if !l.stageOne(f, at) {
			return unfilled
		}
		return 1
	}
	for f.Grant(); l.stageOne(f, at); {
		frames++
	}
	return frames
}

func (l *line) stageOne(f *flow, at int64) bool {
	b := l.direct.Frame()
	if b == nil {
		return false
	}
	var size int
	if l.layer3 {
		if size = f.Fill(b[ethernetHeader:], at); size > 0 {
			putHelperHeader(b, bpfobj.HelperPfsActionPFS_ACTION_SEND)
			size += ethernetHeader
		}
	} else if size = f.Fill(b, at); size > l.untaggedMax && l.packets != nil {
		addPriorityTag(b[:size])
	}
	if size > 0 {
		l.direct.Stage(size)
	}
	return size > 0
}

// putHelperHeader puts the header that bpf/helper.c reads in front of an IP packet.
func putHelperHeader(b []byte, action bpfobj.HelperPfsAction) {
	clear(b[:macAddresses])
	b[macAddresses-1] = byte(action)
	etherType := uint16(unix.ETH_P_IP)
	if b[ethernetHeader]>>4 == 6 {
		etherType = unix.ETH_P_IPV6
	}
	binary.BigEndian.PutUint16(b[macAddresses:], etherType)
}

// addPriorityTag gives an untagged frame on a trunk the tag of VLAN 0, which means none, in place of its
// last padding. AF_PACKET sends a frame of a trunk's size only with a tag.
func addPriorityTag(b []byte) {
	if etherType := binary.BigEndian.Uint16(b[macAddresses:]); etherType != unix.ETH_P_8021Q && etherType != unix.ETH_P_8021AD {
		copy(b[macAddresses+vlanTag:], b[macAddresses:])
		binary.BigEndian.PutUint32(b[macAddresses:], unix.ETH_P_8021Q<<16)
	}
}

// Warm implements slotclock.Sink. It sends a frame to the helper, which drops it, by the kind of socket that sends next.
func (l *line) Warm() {
	if l.packets != nil && (l.holding || !l.layer3) {
		route := l.packets.Route
		l.packets.Route = afpacket.Route{Ifindex: l.helperIndex}
		sendBlank(l.packets, l.untaggedMax)
		l.packets.Route = route
	} else {
		sendBlank(l.helper, l.untaggedMax)
	}
}

func sendBlank(out output, size int) {
	if b := out.Frame(); b != nil && out.Unsent() == 0 {
		clear(b[:size]) // zero is the action "discard"
		out.Stage(size)
		out.Send(1)
	}
}

// Send implements slotclock.Sink.
func (l *line) Send(slots []slotclock.Slot) (missed int) {
	var held, direct int
	for i := range slots {
		switch s := &slots[i]; {
		case s.Frames == unfilled:
			missed++
		case s.Note != 0:
			held += int(s.Frames)
		default:
			direct += int(s.Frames)
		}
	}
	if l.holding = held > 0; l.holding {
		missed += held - l.packets.Send(held)
	}
	if direct > 0 {
		missed += direct - l.direct.Send(direct)
	}
	return min(max(missed, 0), len(slots))
}
