package capacity

import "time"

const (
	firstWait   = time.Minute
	longestWait = time.Hour
	// A fault that comes within relapseTime of a remedy's end is a relapse.
	relapseTime = time.Hour
)

// A Timetable says how long a remedy stays in force: a minute at first, and twice as long after each relapse.
// The zero value has no remedy in force.
type Timetable struct {
	wait  time.Duration
	until int64
	ended int64 // when the remedy last ended, or 0
}

// Until returns when the remedy ends, or 0 if it is not in force.
func (t *Timetable) Until() int64 { return t.until }

// Restart puts the remedy in force from now. If it is in force already, that is the same fault, and no relapse.
func (t *Timetable) Restart(now int64) {
	switch {
	case t.until != 0:
	case t.ended != 0 && now-t.ended < int64(relapseTime):
		t.wait = min(2*t.wait, longestWait)
	default:
		t.wait = firstWait
	}
	t.until = now + int64(t.wait)
}

// Expire ends the remedy if its time has come, and reports whether it did.
func (t *Timetable) Expire(now int64) bool {
	if t.until == 0 || now < t.until {
		return false
	}
	t.until = 0
	t.ended = now
	return true
}
