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

	// So many reports of loss count, at a rate that a short buffer should carry with none.
	dropsAlarm = 5
)

// A suspicion gathers the signs of a rival whose queue never passes queueLimit: because the buffer is short, or
// because the queue was there first and so is part of the base. A wide path shows none of them.
type suspicion struct {
	beganAt   int64    // when the path was first heard of
	arrivedAt int64    // that, or when standby last ended
	last      report   // the latest that was counted
	arrival   fraction // of the frames since then
	gaps      int      // how many reports told of loss
	crowded   bool     // whether that was too much for chance

	base, fallen int64 // the least round trip, and how far it has fallen
	sunk         int64 // how far the base of our own direction has

	stood      int64 // how long a queue has stood, beyond half the time that it has not
	overflowed bool  // whether a frame has been lost meanwhile, in a queue of over half the limit

	drops int // how many reports have told of loss, while the rate has been spare
}

// observe reports whether there is reason to look for a rival. We send a frame every interval. The rate is spare if it
// is well under the one at which we last made a short buffer overflow.
func (s *suspicion) observe(now int64, v view, base, interval int64, spare bool) bool {
	if v.first || s.beganAt == 0 {
		*s = suspicion{beganAt: now, arrivedAt: now, last: v.report}
		if interval > 0 && int64(v.expected) < arrivalSpan/interval {
			s.last = report{} // The peer's counts have only just begun, so they are all about this path.
		}
	}
	lost, expected := lostBetween(s.last, v.report)
	s.last = v.report
	if now-s.arrivedAt < arrivalSpan+arrivalTrips*v.rtt {
		s.countArrival(lost, expected)
	}

	if now-s.beganAt >= settleAfter {
		s.fallen, s.sunk = s.fallen+max(s.base-base, 0), s.sunk+v.under
	}
	s.base = base

	switch elapsed := min(v.pause, rateSpan); {
	case v.queue > queueLimit/4:
		s.stood = min(s.stood+elapsed, rivalAfter)
	case s.stood > elapsed/2:
		s.stood -= elapsed / 2
	default:
		s.stood, s.overflowed = 0, false
	}
	s.overflowed = s.overflowed || lost > 0 && v.queue > queueLimit/2

	if !spare {
		s.drops = 0
	} else if lost > 0 {
		s.drops++
	}
	return s.crowded || min(s.fallen, s.sunk) > queueLimit+interval || s.overflowed && s.stood >= rivalAfter || s.drops >= dropsAlarm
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
func (s *suspicion) forget() {
	*s = suspicion{beganAt: s.beganAt, arrivedAt: s.arrivedAt, last: s.last, base: s.base}
}
