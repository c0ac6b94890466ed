package pairing

import "math"

// Tuned values.
const (
	// A rival that was there first loses frames with us for some round trips, while it makes room.
	arrivalSpan, arrivalTrips = second, 8

	// That loss counts once chanceLoss explains it less well than its own level does, by a factor of e to this power.
	chanceLoss, arrivalAlarm = 0.02, 14

	// The base is taken as found after this long, so that a stall at the start does not count as a fall.
	settleAfter = second / 2
)

// A suspicion gathers the signs of a rival whose queue never passes queueLimit: because the buffer is short, or
// because the queue was there first and so is part of the base. A wide path shows none of them.
type suspicion struct {
	beganAt int64    // when the path was first heard of
	last    report   // the latest that was counted
	arrival fraction // of the frames since then
	gaps    int      // how many reports told of loss
	crowded bool     // whether that was too much for chance

	base, fallen int64 // the least round trip, and how far it has fallen
	sunk         int64 // how far the base of our own direction has

	lowAt      int64 // when the queue was last short
	overflowed bool  // whether a frame has been lost since, in a queue of over half the limit
}

// observe reports whether there is reason to look for a rival. We send a frame every interval.
func (s *suspicion) observe(now int64, v view, base, interval int64) bool {
	if v.first || s.beganAt == 0 {
		*s = suspicion{beganAt: now, lowAt: now, last: v.report}
		if interval > 0 && int64(v.expected) < arrivalSpan/interval {
			s.last = report{} // The peer's counts have only just begun, so they are all about this path.
		}
	}
	lost, expected := lostBetween(s.last, v.report)
	s.last = v.report
	if now-s.beganAt < arrivalSpan+arrivalTrips*v.rtt {
		s.countArrival(lost, expected)
	}

	if now-s.beganAt >= settleAfter {
		s.fallen, s.sunk = s.fallen+max(s.base-base, 0), s.sunk+v.under
	}
	s.base = base

	if v.queue <= queueLimit/4 {
		s.lowAt, s.overflowed = now, false
	} else if lost > 0 && v.queue > queueLimit/2 {
		s.overflowed = true
	}
	return s.crowded || min(s.fallen, s.sunk) > queueLimit+interval || s.overflowed && now-s.lowAt >= rivalAfter
}

// countArrival takes in the frames of one report. An outage loses most of those, and shows in one report only.
func (s *suspicion) countArrival(lost, expected float64) {
	if lost > 0.75*expected && lost > 3 {
		return
	}
	if lost > 0 {
		s.gaps++
	}
	s.arrival = fraction{s.arrival.lost + lost, s.arrival.expected + expected}
	if p := min(s.arrival.ratio(), 0.99); s.gaps > 1 && p > toleratedLoss {
		surprise := p*math.Log(p/chanceLoss) + (1-p)*math.Log((1-p)/(1-chanceLoss))
		s.crowded = s.crowded || s.arrival.expected*surprise > arrivalAlarm
	}
}

// forget drops the signs so far.
func (s *suspicion) forget(now int64) {
	*s = suspicion{beganAt: s.beganAt, last: s.last, base: s.base, lowAt: now}
}
