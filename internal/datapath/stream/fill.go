package stream

import (
	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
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

// prepareCover builds the dummies' header. If the last one sent is now wrong, or would lapse too soon, the next is due at once.
func (s *Stream) prepareCover(packChanged bool) {
	c := &s.config
	every := max(announceNS, announceSlots*c.IntervalNS)
	if c.Pack {
		every = max(announcePackNS, announcePackSlots*c.IntervalNS)
	}
	if s.announceNS != 0 && (packChanged || every > 2*float64(s.announceNS)) {
		s.announced = -longAgoNS
	}
	s.announceNS = int64(min(every, longAgoNS))
	s.ipHeader = cover.PutIPHeader(s.cover[:], c.DummySrc, c.DummyDst, c.FrameSize)
	cover.PutCover(s.cover[s.ipHeader:], c.Pack, validAnnouncements*every)
}

// Fill writes the frame that leaves at departNS to dst and returns its length.
//
// For a private flow that is always FrameSize, and every byte is written. For an open flow it is the next packet as
// it came, or 0 when the queue is empty or the credit is spent; a packet longer than dst is dropped.
func (s *Stream) Fill(dst []byte, departNS int64) int {
	c := &s.config
	if !c.Private {
		return s.fillOpen(dst, departNS)
	}
	dst = dst[:c.FrameSize]
	due := c.Layer3 && c.Far != nil && departNS-s.announced >= s.announceNS
	switch packing := s.packing(departNS); {
	case packing && s.next(cover.MaxPacket, departNS):
		s.fillPacked(dst, departNS)
		s.real.Add(1)
	case !packing && !due && s.next(len(dst), departNS):
		cover.Pad(dst[copy(dst, s.current.Data):])
		s.sent(departNS)
		s.real.Add(1)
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
	s.putCover(dst, departNS)
	s.writer.Begin(dst[s.ipHeader:])
	for s.writer.Room() && s.next(cover.MaxPacket, departNS) && s.writer.Add(s.current.Data) {
		s.sent(departNS)
	}
	cover.Pad(s.writer.End())
}

func (s *Stream) putCover(dst []byte, departNS int64) int {
	s.announced = departNS
	return copy(dst, s.cover[:s.ipHeader+cover.CoverHeader])
}

// next makes current the packet to send, and reports whether there is one. It drops those longer than limit, which
// were queued while the frames were larger or packed.
func (s *Stream) next(limit int, departNS int64) bool {
	for {
		if s.current.Data == nil {
			var ok bool
			if s.current, ok = s.queue.Pop(departNS); !ok {
				return false
			}
			s.taken = departNS
		}
		if len(s.current.Data) <= limit {
			return true
		}
		s.tooLarge.Add(1)
		s.release()
	}
}

// sent counts and frees the current packet.
func (s *Stream) sent(departNS int64) {
	s.packets.Add(1)
	s.bytes.Add(uint64(len(s.current.Data)))
	s.delayNS.Add(uint64(max(departNS-s.current.ArrivedNS, 0)))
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
