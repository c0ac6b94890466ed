package sim

import "time"

// DaysNote says what the cost of replayed days includes, with Desktop as their background or with none.
func DaysNote(desktop bool) string {
	if !desktop {
		return "The days hold only the visits. Any other traffic may add to their cost."
	}
	return "The days include a desktop's background: 3 kB each minute and 22 kB every five. Calls, video and downloads add to their cost."
}

// Desktop returns a day of what a desktop sends with nobody there: a poll each minute, and a sync beside every fifth.
func Desktop() (t Traffic) {
	const requestBytes, pollBytes, syncBytes = 500, 3e3, 22e3
	for at := time.Duration(0); at < day; at += time.Minute {
		b := burst{at: at, up: requestBytes, down: pollBytes}
		if at%(5*time.Minute) == 0 {
			b.up += requestBytes
			b.down += syncBytes
		}
		t = append(t, b)
	}
	return t
}

// with returns the sum of two pieces of traffic.
func (t Traffic) with(other Traffic) Traffic {
	sum := make(Traffic, 0, len(t)+len(other))
	for _, b := range t {
		for len(other) > 0 && other[0].at <= b.at {
			sum, other = append(sum, other[0]), other[1:]
		}
		sum = append(sum, b)
	}
	return append(sum, other...)
}
