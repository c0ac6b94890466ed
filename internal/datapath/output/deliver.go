package output

import (
	"pfshaper/internal/datapath/offload"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
)

// A Deliverer hands unpacked packets to this host's stack, in order, as if they had arrived on the tunnel.
// It merges a TCP connection's segments as a NIC would, which saves the stack most of its work.
type Deliverer struct {
	single Sender
	merged Offloader // nil if packets go one by one
	merger offload.Merger
}

// NewDeliverer returns a deliverer whose two sockets lead to the helper. The second may be nil.
func NewDeliverer(single Sender, merged Offloader) *Deliverer {
	return &Deliverer{single: single, merged: merged}
}

// Add takes a copy of a packet. With merge, it waits for the segments that may follow.
func (d *Deliverer) Add(packet []byte, merge bool) {
	if merge = merge && d.merged != nil; merge && d.merger.Append(packet) {
		return
	}
	d.endMerge()
	if !merge || !d.merger.Begin(packet) {
		d.stage(packet)
	}
}

// stage drops a packet that is larger than this end's MTU allows.
func (d *Deliverer) stage(packet []byte) {
	if d.single.Frame() == nil {
		d.single.Send(d.single.Unsent())
	}
	if b := d.single.Frame(); len(b) >= ethernetHeader+len(packet) {
		copy(b[ethernetHeader:], packet)
		putHelperHeader(b, bpfobj.HelperPfsActionPFS_ACTION_DELIVER)
		d.single.Stage(ethernetHeader + len(packet))
	}
}

func (d *Deliverer) endMerge() {
	switch m := d.merger.End(Headroom); {
	case m.Segments == 1:
		d.stage(m.Packet[Headroom:])
	case m.Segments > 1:
		d.single.Send(d.single.Unsent())
		putHelperHeader(m.Packet[afpacket.OffloadHeader:], bpfobj.HelperPfsActionPFS_ACTION_DELIVER)
		d.merged.Send(m.Packet, afpacket.Offload{IPv6: m.IPv6, Transport: ethernetHeader + m.Transport, Body: ethernetHeader + m.Body, Segment: m.Segment})
	}
}

// Flush delivers all that has been added.
func (d *Deliverer) Flush() {
	d.endMerge()
	d.single.Send(d.single.Unsent())
}
