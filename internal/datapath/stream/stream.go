// Package stream turns one flow's packets into frames, for the daemon and the simulator alike.
//
// A packet is queued by Push. At each of the flow's slots Fill writes a frame: the next packet with its padding,
// as many packets as fit if the far end unpacks, or a dummy. Except where a method says otherwise, a stream belongs
// to the thread that uses its pool, and never allocates or locks. All times are nanoseconds.
package stream

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// A Config describes a flow.
type Config struct {
	Private    bool
	Layer3     bool
	FrameSize  int
	IntervalNS float64 // between this flow's slots
	DeadlineNS int64   // on the mean delay; 0 for none
	Burst      int
	AckFilter  bool
	Pack       bool // this end unpacks, and packs while the far end does
	ClearDSCP  bool
	Withheld   bool // a private flow's frames are all dummies, and its packets wait
	SetDF      bool
	ID         uint16
	// Household says which address of a packet is its device's, if the flow is shared by device. It needs Layer3.
	Household policy.Side

	OpenOverhead int // as in policy.Plan

	DummySrc, DummyDst netip.Addr // on layer 3
	Far                *cover.Far // on layer 3; if nil, no slot is spent on telling the far end about this one

	// Offer says in every cover header that this end wants to pair. Once Paired, all frames are of version 2, and need a Stamper.
	Offer, Paired bool
	AcceptBatches bool // the frames say that this end takes batches
	Stamper       *cover.Stamper

	Hop *cover.Hop // on layer 2
}

// Queue returns what the flow asks of its pool.
func (c Config) Queue() queue.Config {
	return queue.Config{
		FrameSize: c.FrameSize, IntervalNS: c.IntervalNS, DeadlineNS: c.DeadlineNS, Burst: c.Burst,
		Shared: !c.Private || c.mayPack(), AckFilter: c.AckFilter, Layer3: c.Layer3,
	}
}

func (c *Config) mayPack() bool {
	return c.Pack && c.Private && c.Layer3 && c.FrameSize >= wire.MinFrame
}

// Stats are a stream's counts since it was made. They wrap around.
type Stats struct {
	Real, Dummy    uint64 // frames
	FrameBytes     uint64 // of a private flow's frames
	Packets, Bytes uint64 // sent, without padding
	Dropped        uint64 // packets lost for any reason, TooLarge included; filtered acknowledgements are no loss
	TooLarge       uint64
	AcksFiltered   uint64
	DelayNS        uint64 // the sum over Packets, from arrival to the frame that carries the last byte
	Queued         uint64 // packets that wait now
}

// A Stream is one flow.
type Stream struct {
	config Config
	queue  *queue.Queue
	credit int // bytes that an open flow may still send

	cover      [wire.FrameIPv6Headers + wire.CoverHeader]byte // how a layer-3 dummy begins
	ipHeader   int
	announceNS int64 // the longest time between two cover headers
	announced  int64

	writer    cover.Writer
	current   queue.Packet // taken from the queue and not yet sent in full; its Data is nil if there is none
	taken     int64        // when
	overtaken bool         // a frame has gone to others since

	real, dummy, frameBytes, packets, bytes, tooLarge, cleared, delayNS, queued atomic.Uint64
}

// New returns an empty stream. It may be called while another thread uses the pool.
func New(pool *queue.Pool, c Config) *Stream {
	s := &Stream{queue: queue.New(pool, c.Queue()), writer: cover.NewWriter(c.ID)}
	s.Configure(c)
	return s
}

// Configure changes the flow's settings, and keeps its packets and their order.
func (s *Stream) Configure(c Config) {
	if c.Far != s.config.Far {
		s.writer.Abandon()
	}
	packChanged := c.Pack != s.config.Pack || c.Offer != s.config.Offer
	s.config = c
	s.queue.Configure(c.Queue())
	if c.Layer3 {
		s.prepareCover(packChanged)
	}
}

// Push queues a copy of an Ethernet frame or, on layer 3, an IP packet. conn is a hash of its connection.
func (s *Stream) Push(packet []byte, conn uint32, arrivedNS int64) {
	c := &s.config
	cost, limit := c.FrameSize, c.FrameSize
	switch {
	case !c.Private:
		cost, limit = s.openCost(packet), s.queue.MaxPacket()
	case s.packing(arrivedNS):
		cost, limit = len(packet)+wire.LengthPrefix, wire.MaxPacket
	}
	if len(packet) > min(limit, s.queue.MaxPacket()) {
		s.tooLarge.Add(1)
		return
	}
	if stored := s.queue.PushFor(deviceOf(packet, c.Household), packet, conn, cost, arrivedNS); c.Layer3 {
		cover.ClearMarks(stored, c.ClearDSCP)
		if c.SetDF {
			cover.SetDF(stored)
		}
	}
	s.publishQueued()
}

// deviceOf returns the last four bytes of an IP packet's address, so that a device can be one in both families.
func deviceOf(packet []byte, side policy.Side) uint32 {
	if side == policy.NoHousehold || len(packet) < wire.IPv4Header {
		return queue.NoDevice
	}
	// Both headers end in the source and the destination.
	end, address := wire.IPv4Header, 4
	if packet[0]>>4 == 6 && len(packet) >= wire.IPv6Header {
		end, address = wire.IPv6Header, 16
	}
	if side == policy.Source {
		end -= address
	}
	return binary.BigEndian.Uint32(packet[end-4:])
}

// Grant gives an open flow one slot's worth of bytes. Call Fill after it until that returns 0.
func (s *Stream) Grant() { s.credit = min(s.credit, 0) + s.config.FrameSize }

// Clear drops what is queued and gives the stream's memory back to the pool.
func (s *Stream) Clear() {
	if s.current.Data != nil {
		s.release()
		s.cleared.Add(1)
	}
	s.queue.Clear()
	s.credit = 0
	s.publishQueued()
}

// Stats is safe from any goroutine.
func (s *Stream) Stats() Stats {
	tooLarge := s.tooLarge.Load()
	return Stats{
		Real: s.real.Load(), Dummy: s.dummy.Load(), FrameBytes: s.frameBytes.Load(), Packets: s.packets.Load(), Bytes: s.bytes.Load(),
		Dropped: s.queue.Dropped.Load() + s.cleared.Load() + tooLarge, TooLarge: tooLarge,
		AcksFiltered: s.queue.AcksFiltered.Load(), DelayNS: s.delayNS.Load(), Queued: s.queued.Load(),
	}
}

// Len returns the number of packets that wait, one that is partly sent included.
func (s *Stream) Len() int {
	if s.current.Data != nil {
		return s.queue.Len() + 1
	}
	return s.queue.Len()
}

func (s *Stream) publishQueued() { s.queued.Store(uint64(s.Len())) }

func (s *Stream) packing(now int64) bool {
	return s.config.mayPack() && (s.config.Paired || s.config.Far.Unpacks(now))
}

func (s *Stream) openCost(packet []byte) int {
	frameSize, cost := s.config.FrameSize, len(packet)
	if overhead := s.config.OpenOverhead; overhead > 0 {
		onWire := wire.Padded(cost) + overhead
		cost = max(cost, onWire*frameSize/(frameSize+overhead)+1)
	}
	return max(cost, (frameSize+queue.MaxPerSlot-1)/queue.MaxPerSlot)
}
