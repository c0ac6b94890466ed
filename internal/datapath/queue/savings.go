package queue

import "math"

// On a long path TCP's window rises slowly after each loss: its queue is empty for seconds, and then long for a while.
// It fills the rate only if the one pays for the other. So for savingNS after a drop, credit beyond creditDeadlines goes
// into savings. Those are spent only on a queue that has grown gently, so no packet waits much longer for them.
// Each drop forfeits a part, so that a flood, which does not answer to drops, soon has none.
//
// They matter under a deadline that is short beside the round trip: at 20 ms and 150 ms, for 2% of the rate.
const (
	savingNS        = 20e9
	gentleDeadlines = 2 // by how much a packet may then exceed the deadline
	forfeitedPart   = 8
	mostSavings     = math.MaxInt64 / 2
)

// savings are the credit that a queue keeps beyond its limit.
type savings struct {
	saved int64
	until int64
}

func (s *savings) noteDrop(now int64) {
	s.saved -= s.saved / forfeitedPart
	s.until = now + savingNS
}

// cover reports whether they pay for a packet that exceeds a deadline by so much.
func (s *savings) cover(excess, deadline int64) bool {
	return s.saved > 0 && excess <= min(s.saved, gentleDeadlines*deadline)
}

// settle saves any credit beyond a limit, or pays off a debt. It returns the debt that is left.
func (s *savings) settle(now, debt, limit int64) int64 {
	switch {
	case now >= s.until:
		s.saved = 0
	case debt < -limit:
		s.saved = min(s.saved-limit-debt, mostSavings)
	case debt > 0:
		spent := min(debt, s.saved)
		s.saved -= spent
		debt -= spent
	}
	return debt
}
