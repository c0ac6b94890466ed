package output

import (
	"net/netip"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/wire"
)

const (
	// Headroom is what an Offloader needs in front of an IP packet.
	Headroom = afpacket.OffloadHeader + ethernetHeader
	maxIP    = 0xFFFF - Headroom
	// openBatches is how many peers' batches are filled side by side.
	openBatches = 4
)

// An Offloader sends a packet that stands for several.
type Offloader interface {
	Send(b []byte, o afpacket.Offload) bool
}

// A Route is what all the frames of one batch have in common.
type Route struct {
	Src, Dst  netip.Addr // IPv4
	FrameSize int
}

// A Batcher sends the frames that go into a tunnel together as one packet for each peer. Which frames share a batch
// follows from the schedule alone. It belongs to the clock's thread.
type Batcher struct {
	out     Offloader
	batches [openBatches]batch
}

type batch struct {
	Route
	count  int
	memory [Headroom + maxIP + wire.MaxPacket]byte
}

// NewBatcher returns a batcher that sends by the helper.
func NewBatcher(helper Offloader) *Batcher { return &Batcher{out: helper} }

// Works reports whether this kernel takes batches, by sending one that the helper drops.
func (b *Batcher) Works() bool {
	nowhere := netip.IPv4Unspecified()
	b.batches[0].Route, b.batches[0].count = Route{nowhere, nowhere, wire.MinPairedFrame}, 2
	return b.send(&b.batches[0], bpfobj.HelperPfsActionPFS_ACTION_DISCARD)
}

// StageFrom adds the next frame of a paired private stream to its route's batch.
func (b *Batcher) StageFrom(s *stream.Stream, r Route, departNS int64) {
	t := b.batchFor(r)
	// The frame's own header lands on the end of the frame before, which is put back.
	frame := t.memory[Headroom+t.count*(r.FrameSize-wire.FrameIPv4Headers):]
	before := [wire.FrameIPv4Headers]byte(frame)
	s.FillWithoutProbe(frame, departNS)
	copy(frame, before[:])
	if t.count++; t.count == cover.MaxBatch || (t.count+1)*(r.FrameSize-wire.FrameIPv4Headers)+wire.FrameIPv4Headers > maxIP {
		b.send(t, bpfobj.HelperPfsActionPFS_ACTION_SEND)
	}
}

// batchFor returns the route's batch, or else an empty one, for which it may have to send the fullest.
func (b *Batcher) batchFor(r Route) *batch {
	var empty *batch
	fullest := &b.batches[0]
	for i := range b.batches {
		switch t := &b.batches[i]; {
		case t.Route == r:
			return t
		case t.count == 0 && empty == nil:
			empty = t
		case t.count > fullest.count:
			fullest = t
		}
	}
	if empty == nil {
		b.send(fullest, bpfobj.HelperPfsActionPFS_ACTION_SEND)
		empty = fullest
	}
	empty.Route = r
	return empty
}

// Flush sends what has been staged. A batch that is refused is made up for as any frames that a tunnel loses.
func (b *Batcher) Flush() {
	for i := range b.batches {
		if t := &b.batches[i]; t.count > 0 {
			b.send(t, bpfobj.HelperPfsActionPFS_ACTION_SEND)
		}
	}
}

func (b *Batcher) send(t *batch, action bpfobj.HelperPfsAction) bool {
	const transport, body = ethernetHeader + 20, ethernetHeader + wire.FrameIPv4Headers
	segment := t.FrameSize - wire.FrameIPv4Headers
	packet := t.memory[:Headroom+wire.FrameIPv4Headers+t.count*segment]
	cover.PutBatchHeader(packet[Headroom:], t.Src, t.Dst, t.FrameSize, t.count)
	putHelperHeader(packet[afpacket.OffloadHeader:], action)
	t.count = 0
	return b.out.Send(packet, afpacket.Offload{UDP: true, Transport: transport, Body: body, Segment: segment})
}
