package stream

import (
	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/wire"
)

// How often a flow with no free slot still sends a dummy, so that the far end keeps hearing of this one: after the
// longer of a time and a number of slots. With packing it is sooner, since packets are lost for as long as the far
// end believes in a daemon that has gone.
const (
	announceNS, announceSlots         = 2e9, 200
	announcePackNS, announcePackSlots = 250e6, 25
	validAnnouncements                = 4
	longAgoNS                         = 1e18
)

// An end that offers to pair does so at least every offerNS, unless that would take over one of every offerSlots.
const offerNS, offerSlots = 1e9, 3

// A packet may overtake another if it takes at most this part of a frame.
const smallPart = 4

// prepareCover builds the dummies' header. If the last one sent is now wrong, or would lapse too soon, the next is due at once.
func (s *Stream) prepareCover(packChanged bool) {
	c := &s.config
	every := max(announceNS, announceSlots*c.IntervalNS)
	if c.Pack {
		every = max(announcePackNS, announcePackSlots*c.IntervalNS)
	}
	if c.Offer {
		every = min(every, max(offerNS, offerSlots*c.IntervalNS))
	}
	if s.announceNS != 0 && (packChanged || every > 2*float64(s.announceNS)) {
		s.announced = -longAgoNS
	}
	s.announceNS = int64(min(every, longAgoNS))
	s.ipHeader = cover.PutIPHeader(s.cover[:], c.DummySrc, c.DummyDst, c.FrameSize)
	cover.PutCover(s.cover[s.ipHeader:], c.Pack, validAnnouncements*every)
	if c.Offer {
		cover.Offer(s.cover[s.ipHeader:])
	}
	if c.Paired && c.AcceptBatches {
		cover.AcceptBatches(s.cover[s.ipHeader:])
	}
}

// Fill writes the frame that leaves at departNS to dst and returns its length.
//
// For a private flow that is FrameSize, but for a probe of the path, and every byte is written. For an open flow it is the next packet as
// it came, or 0 when the queue is empty or the credit is spent; a packet longer than dst is dropped.
func (s *Stream) Fill(dst []byte, departNS int64) int {
	c := &s.config
	if !c.Private {
		return s.fillOpen(dst, departNS)
	}
	if size := c.Stamper.TakeProbe(); size >= wire.MinPairedFrame && size <= len(dst) {
		return s.fillProbe(dst[:size], departNS)
	}
	return s.FillWithoutProbe(dst, departNS)
}

// FillWithoutProbe is Fill for a private flow whose frame must have FrameSize.
func (s *Stream) FillWithoutProbe(dst []byte, departNS int64) int {
	c := &s.config
	dst = dst[:c.FrameSize]
	s.frameBytes.Add(uint64(len(dst)))
	due := c.Layer3 && c.Far != nil && departNS-s.announced >= s.announceNS
	switch packing := s.packing(departNS); {
	case !c.Withheld && packing && s.next(wire.MaxPacket, departNS):
		s.fillPacked(dst, departNS)
		s.real.Add(1)
	case !c.Withheld && !packing && !due && s.next(len(dst), departNS):
		cover.Pad(dst[copy(dst, s.current.Data):])
		s.sent(departNS)
		s.real.Add(1)
	case c.Offer && !packing && !due:
		// A real packet has no cover header. If this dummy had one, the peer's answer would show which it was.
		cover.Pad(dst[copy(dst, s.cover[:s.ipHeader]):])
		s.dummy.Add(1)
	case c.Layer3:
		cover.Pad(dst[s.putCover(dst, departNS):])
		s.dummy.Add(1)
	default:
		header := c.Hop.Header()
		cover.Pad(dst[copy(dst, header[:]):])
		s.dummy.Add(1)
	}
	s.publishQueued()
	return len(dst)
}

// fillProbe writes a dummy of another size than the flow's.
func (s *Stream) fillProbe(dst []byte, departNS int64) int {
	cover.Pad(dst[s.putCover(dst, departNS):])
	cover.PutIPHeader(dst, s.config.DummySrc, s.config.DummyDst, len(dst))
	s.dummy.Add(1)
	s.frameBytes.Add(uint64(len(dst)))
	return len(dst)
}

func (s *Stream) fillOpen(dst []byte, departNS int64) (n int) {
	if s.credit <= 0 {
		return 0
	}
	if s.next(len(dst), departNS) {
		n = copy(dst, s.current.Data)
		s.credit -= s.openCost(s.current.Data)
		s.sent(departNS)
		s.real.Add(1)
	} else {
		s.credit = 0
	}
	s.publishQueued()
	return n
}

func (s *Stream) fillPacked(dst []byte, departNS int64) {
	s.writer.Begin(dst[s.ipHeader:], s.putCover(dst, departNS)-s.ipHeader)
	if !s.overtake(departNS) {
		for s.writer.Room() && s.next(wire.MaxPacket, departNS) && s.writer.Add(s.current.Data) {
			s.sent(departNS)
		}
	}
	cover.Pad(s.writer.End())
}

// overtake gives the frame to sparse packets, if the rest of the unfinished one would push the first into the next frame.
// Its round trip would otherwise tell of a transfer beside it. That wastes the frame's remainder, so it happens at most
// once to a packet, and only for small ones.
func (s *Stream) overtake(departNS int64) bool {
	w := &s.writer
	if w.Sent() == 0 || s.overtaken {
		return false
	}
	length, rest := s.queue.NextSparse(departNS, s.current), len(s.current.Data)-w.Sent()
	if length == 0 || length > w.Space()/smallPart || rest+length <= w.Space() {
		return false
	}
	s.overtaken = true
	for ; length > 0 && length <= w.Space(); length = s.queue.NextSparse(departNS, s.current) {
		packet, _ := s.queue.Pop(departNS)
		w.Overtake(packet.Data)
		s.count(packet, departNS)
		s.queue.Release(packet)
	}
	return true
}

// putCover writes the headers that dummies and packed frames share, and returns their length.
func (s *Stream) putCover(dst []byte, departNS int64) int {
	s.announced = departNS
	n := copy(dst, s.cover[:s.ipHeader+wire.CoverHeader])
	if s.config.Paired {
		n = s.ipHeader + s.config.Stamper.Stamp(dst[s.ipHeader:], departNS)
	}
	return n
}

// next makes current the packet to send, and reports whether there is one. It drops those longer than limit, which
// were queued while the frames were larger or packed; a few at a time, so that a slot's work stays bounded.
func (s *Stream) next(limit int, departNS int64) bool {
	for range queue.MaxDrops {
		if s.current.Data == nil {
			var ok bool
			if s.current, ok = s.queue.Pop(departNS); !ok {
				return false
			}
			s.taken, s.overtaken = departNS, false
		}
		if len(s.current.Data) <= limit {
			return true
		}
		s.tooLarge.Add(1)
		s.release()
	}
	return false
}

func (s *Stream) count(p queue.Packet, departNS int64) {
	s.packets.Add(1)
	s.bytes.Add(uint64(len(p.Data)))
	s.delayNS.Add(uint64(max(departNS-p.ArrivedNS, 0)))
}

// sent counts and frees the current packet.
func (s *Stream) sent(departNS int64) {
	s.count(s.current, departNS)
	if departNS > s.taken {
		// The frames that a packet spans count against the deadline, but only so far: no drop shortens them.
		s.queue.Charge(min(departNS-s.taken, s.config.DeadlineNS/2))
	}
	s.release()
}

func (s *Stream) release() {
	s.queue.Release(s.current)
	s.current = queue.Packet{}
	s.writer.Abandon()
}
