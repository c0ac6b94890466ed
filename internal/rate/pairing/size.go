package pairing

import "pfshaper/internal/wire"

const (
	// MinFrame is the smallest frame that a pair sends.
	MinFrame = wire.MinPairedFrame

	// These fit the least MTU of IPv6 (1280) and of IPv4 (576), after the 80 bytes that a tunnel adds.
	frameForIPv6 = 1200
	frameForIPv4 = 496

	// LeastRoom bounds what a report of a narrow path can take away, since anyone on the path can forge one.
	LeastRoom = frameForIPv6

	// sizeStep is how close the search comes to the path's limit. WireGuard pads to a multiple of it.
	sizeStep = 16

	// A size is too large once this many probes of it are lost. The search is repeated every searchEvery.
	probeTries  = 3
	searchEvery = 60 * second
)

// Padded returns the size to which WireGuard pads a frame: a multiple of 16, but no more than the tunnel's MTU, if that is given.
func Padded(size, tunnelMTU int) int {
	padded := (size + sizeStep - 1) / sizeStep * sizeStep
	if tunnelMTU >= size {
		return min(padded, tunnelMTU)
	}
	return padded
}

// fit returns the largest frame, up to size, that has room with its padding. A room of 0 is no limit.
func fit(size, room, tunnelMTU int) int {
	if room == 0 || Padded(size, tunnelMTU) <= room {
		return size
	}
	return min(size, max(room, LeastRoom)/sizeStep*sizeStep)
}

// A sizer finds the largest frame that the path carries, with no help from ICMP.
//
// While the peer confirms none of our frames, they shrink step by step. Once it does, single larger dummies probe the
// way back, and the frames grow to whatever size the peer says has arrived. At the full size nothing is ever probed.
type sizer struct {
	largest int // from the configuration, and the MTU that either end knows of
	size    int

	confirmedAt int64 // when the peer last reported a new frame
	waitingFrom int64 // that, or the last resize if it is later
	resizedAt   int64
	confirmed   bool // whether a frame sent since then has arrived
	wasAway     bool

	tooLarge int // the least size that failed in this search, or 0
	probing  int // the size being tried
	tries    int
	probeAt  int64 // when the next probe is due
}

func (s *sizer) setLargest(size int) {
	if s.size == s.largest || s.size > size {
		s.size = size
	}
	s.largest = size
}

// restart begins at the full size.
func (s *sizer) restart(now int64) {
	*s = sizer{largest: s.largest, size: s.largest, confirmedAt: now, waitingFrom: now, resizedAt: now}
}

// confirm records that a frame sent at sentAt has arrived, and the largest size that arrived about then.
func (s *sizer) confirm(now, sentAt int64, arrived int) {
	s.confirmedAt, s.waitingFrom = now, now
	if sentAt < s.resizedAt {
		return
	}
	s.confirmed = true
	if arrived = min(arrived, s.largest); arrived > s.size {
		s.size, s.tries, s.probeAt = arrived, 0, now
	}
}

// unheard reports whether the peer has confirmed nothing for as long as makes a peer away.
func (s *sizer) unheard(now int64) bool { return now-s.confirmedAt >= AwayAfter }

// step returns the size of the frames, and that of a probe if one is due.
func (s *sizer) step(now, patience, rtt int64, away bool) (size, probe int) {
	switch {
	case away:
		s.confirmedAt = now
		if !s.wasAway {
			s.resize(now, MinFrame)
		}
	case s.wasAway:
		// The smallest frames at the full rate would be a flood of packets, which a host may not keep up with.
		s.resize(now, min(frameForIPv6, s.largest))
	case now-s.waitingFrom < patience:
	case s.size > frameForIPv6:
		s.resize(now, frameForIPv6)
	case s.size > frameForIPv4:
		s.resize(now, frameForIPv4)
	case s.unheard(now) && s.size > MinFrame:
		s.resize(now, MinFrame)
	}
	s.wasAway = away
	if away || !s.confirmed || s.size == s.largest || now < s.probeAt {
		return s.size, 0
	}
	return s.size, s.search(now, rtt+patience/8)
}

func (s *sizer) resize(now int64, size int) {
	s.size, s.waitingFrom, s.resizedAt, s.confirmed = size, now, now, false
	s.tooLarge, s.tries, s.probeAt = 0, 0, now
}

// search returns the next size to try: the full size first, and then by bisection. It returns 0 when that has ended.
func (s *sizer) search(now, wait int64) int {
	if s.tries == probeTries {
		s.tooLarge, s.tries = s.probing, 0
	}
	switch {
	case s.tooLarge <= s.size:
		s.probing = s.largest
	case s.size < frameForIPv6 && s.tooLarge > frameForIPv6:
		s.probing = min(frameForIPv6, s.largest)
	default:
		s.probing = min(max((s.size+s.tooLarge)/2, s.size+sizeStep)/sizeStep*sizeStep, s.largest)
		if s.probing >= s.tooLarge {
			s.tooLarge, s.probeAt = 0, now+searchEvery
			return 0
		}
	}
	s.tries++
	s.probeAt = now + wait
	return s.probing
}
