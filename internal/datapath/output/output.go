// Package output puts frames on their way to the device. Real frames and dummies leave by the same code.
//
//	Ethernet              AF_XDP on the device, or else AF_PACKET
//	Wi-Fi, MACsec, VLAN   AF_PACKET on the device
//	tunnels               AF_XDP or else AF_PACKET on the helper, behind a header that has the kernel redirect them into the tunnel
package output

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
)

const (
	macAddresses   = 12
	ethernetHeader = 14
	vlanTag        = 4
)

// A Sender is a socket that sends frames in the order in which they were staged.
type Sender interface {
	Frame() []byte // the memory for the next frame, or nil if there is none
	Stage(size int)
	Unsent() int
	Send(n int) (sent int)
}

// A Router is a Sender that can send by any device.
type Router interface {
	Sender
	// Reroute applies to the frames that are staged from now on. It returns the route that it replaces.
	Reroute(afpacket.Route) afpacket.Route
}

// A Device is the way out of one shaped device. It belongs to the clock's thread.
type Device struct {
	Sender        // for the flows' frames: one of the next two, or the device's own AF_XDP socket
	Helper Sender // on the helper device
	Router Router // on a tunnel it releases ciphertext; elsewhere it is nil unless it is the Sender
	// Batcher is nil unless the device is a tunnel, and the kernel takes batches.
	Batcher *Batcher

	Layer3      bool
	MTU         int
	HelperIndex int
}

// StageFrom lines up a stream's next frame, and reports whether there was one and room for it.
func (d *Device) StageFrom(s *stream.Stream, departNS int64) bool {
	b := d.Frame()
	if b == nil {
		return false
	}
	var size int
	if d.Layer3 {
		if size = s.Fill(b[ethernetHeader:], departNS); size > 0 {
			putHelperHeader(b, bpfobj.HelperPfsActionPFS_ACTION_SEND)
			size += ethernetHeader
		}
	} else if size = s.Fill(b, departNS); size > d.MTU+ethernetHeader && d.Router != nil {
		addPriorityTag(b[:size])
	}
	if size > 0 {
		d.Stage(size)
	}
	return size > 0
}

// Warm runs the code that sends, so that it is cached: it sends a frame to the helper, which drops it.
// It uses the kind of socket that sends next, which on a tunnel depends on whether that is ciphertext.
func (d *Device) Warm(ciphertext bool) {
	if d.Router == nil || d.Layer3 && !ciphertext {
		sendBlank(d.Helper, d.MTU+ethernetHeader)
		return
	}
	route := d.Router.Reroute(afpacket.Route{Ifindex: int32(d.HelperIndex)})
	sendBlank(d.Router, d.MTU+ethernetHeader)
	d.Router.Reroute(route)
}

func sendBlank(out Sender, size int) {
	if b := out.Frame(); b != nil && out.Unsent() == 0 {
		clear(b[:size]) // zero is the action "discard"
		out.Stage(size)
		out.Send(1)
	}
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
