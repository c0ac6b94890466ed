package demand

import "time"

// These belong to the traffic, so they do not shrink with the hold.
const (
	// pageLasts is how long one page load may keep the pair busy without being taken for a stream.
	pageLasts = 15 * time.Second
	// callPause is how long a call may be silent, as while it rings.
	callPause = 9 * time.Second
)

// The three times that a renewal may look back. Under a hold of 30 s they are 3, 9 and 24 s.
// They are tuned: each trades the data that browsing costs against the pauses that a stream gets through.
func shortLook(hold time.Duration) time.Duration  { return max(hold/10, busyLasts) }
func middleLook(hold time.Duration) time.Duration { return min(max(hold*3/10, callPause), hold/2) }
func longLook(hold time.Duration) time.Duration   { return hold * 4 / 5 }

// A spell is the latest stretch in which the pair was busy, at either end, with no pause longer than longLook.
// It takes no notice of where holds begin and end, so a stream that has dropped out once is known when it comes back.
type spell struct {
	first, last int64 // busy instants
	unbroken    int64 // since when no gap has been longer than busyLasts
	filled      int64 // the last instant at which that had lasted a third of a hold, as when a player fills its buffer
	resumed     bool  // the traffic has come back after a pause that shortLook does not span
}

func newSpell(at int64) spell { return spell{first: at, last: at, unbroken: at, filled: never} }

// add takes the latest instant at which an end is known to have been busy.
func (s *spell) add(at int64, hold time.Duration) {
	switch gap := time.Duration(at - s.last); {
	case gap <= 0:
		return
	case gap > longLook(hold):
		*s = newSpell(at)
	case gap > busyLasts:
		s.unbroken, s.resumed = at, s.resumed || gap > shortLook(hold)
	case at-s.unbroken >= int64(hold/3):
		s.filled = at
	}
	s.last = at
}

// lookBack returns how near to the end of a hold the pair must have been busy for the hold to be renewed.
// A page load and an unbroken transfer are over when they stop, and get the look that costs least. Traffic that outlasts
// a page and has paused before will probably come back, and after a longer pause if it has lately filled a buffer.
func (s *spell) lookBack(ends int64, hold time.Duration) time.Duration {
	switch {
	case !s.resumed || time.Duration(s.last-s.first) <= max(hold/2, pageLasts):
		return shortLook(hold)
	case s.filled <= ends-int64(2*hold):
		return middleLook(hold)
	}
	return longLook(hold)
}
