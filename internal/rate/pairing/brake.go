package pairing

// Tuned values.
const (
	// The brake goes on once the delay of the peer's frames has grown by brakeAfter more than a third of the time that
	// has passed. One step adds at most brakeStep, so that a stall or a jump of the clock is not enough.
	brakeAfter, brakeStep = 100 * millisecond, 60 * millisecond

	brakeTo      = 0.3 // of what our direction carries, if it has narrowed as much as the peer's
	longestBrake = 5 * second

	// The least round trip may have a queue in it, so the brake waits for no more of it than this.
	longestTrip = 150 * millisecond
)

// A brake lowers the rate while the controller is blind.
//
// A radio link narrows both ways at once. The reports on our frames then wait in the queue of the peer's, and by the
// time they arrive our own buffer holds seconds. But the peer's queue can be seen here at once. So when it grows fast,
// our direction is taken to have narrowed alike, until a report tells how it has fared.
type brake struct {
	last, from report // on the peer's frames: the latest, and the last before their delay began to grow
	grown      int64
	spent      bool // whether the brake has been on since

	on        bool
	onAt      int64
	was, rate float64 // before and with the brake

	clearUS uint32 // by the peer's clock, when the latest of our frames arrived that had met no queue
}

// hear takes in a reading of our own direction, on which a frame takes so long.
func (b *brake) hear(r reading, wire int64) {
	if r.queue-wire <= queueLimit/2 {
		b.clearUS = r.arrivedUS
	}
	if r.sentAt > b.onAt+rateSpan {
		b.on = false // The controller has seen what the path carries.
	}
}

// step takes in our latest report on the peer's frames, and the rate that the controller allows. It returns a lower
// limit, or 0 for none.
func (b *brake) step(now int64, in report, rate float64, baseRTT int64) float64 {
	if in != b.last {
		grown := min(between(b.last.delayUS(), in.delayUS()), brakeStep) - max(between(b.last.arrivedUS, in.arrivedUS), 0)/3
		if b.grown, b.last = min(max(b.grown+grown, 0), 2*brakeAfter), in; b.grown == 0 && !b.on {
			b.from, b.spent = in, false
		}
	}
	sent, arrived := between(b.from.sentUS, in.sentUS), between(b.from.arrivedUS, in.arrivedUS)
	if b.grown >= brakeAfter && !b.spent && 0 < sent && sent < arrived {
		b.on, b.spent, b.onAt, b.was = true, true, now, rate
		b.rate = max(brakeTo*rate*float64(sent)/float64(arrived), MinRateBPS)
	}

	// Our frames that met the bottleneck as it narrowed reached the peer within a round trip of its own that did.
	cleared := between(b.from.sentUS, b.clearUS) > min(baseRTT, longestTrip)+queueLimit
	if b.on = b.on && !cleared && now-b.onAt < longestBrake; !b.on {
		return 0
	}
	return b.rate
}
