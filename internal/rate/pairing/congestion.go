package pairing

// A queue counts once every frame for queueFor has waited more than queueLimit, beside its own time on the wire.
const (
	queueLimit = 30 * millisecond
	queueFor   = 75 * millisecond
)

// A queueDetector tells a queue that needs a cut from the burst after a stall, which empties by itself.
type queueDetector struct {
	over  bool
	first reading // that was over the limit
}

// observe reports whether there is such a queue.
func (d *queueDetector) observe(r reading) bool {
	elapsed := between(d.first.arrivedUS, r.arrivedUS)
	if !d.over || elapsed < 0 || d.first.queue-r.queue > max(elapsed/4, queueLimit/3) {
		d.first, elapsed = r, 0
	}
	d.over = r.queue > queueLimit
	return d.over && elapsed >= queueFor
}

// Tuned values. At 2% random loss the alarm is expected less than once in 10^10 lost frames.
const (
	toleratedLoss = 0.04
	lossSpan      = 100 * millisecond
	lossAlarm     = 20 // frames lost beyond what is tolerated
	earlyAlarm    = 4  // the same, at a rate at which the path has lost frames before
	lossPerSpan   = 8  // the most that one span adds, so that an outage or one burst is not enough
)

// A lossDetector tells loss that goes on from chance and from outages, by a cumulative sum.
type lossDetector struct {
	from         report
	started      bool
	excess, last float64
}

// rising reports whether the last span lost more than is tolerated.
func (d *lossDetector) rising() bool { return d.last > 0 }

// observe reports whether the loss is too high. Where loss is expected, less of it is enough.
func (d *lossDetector) observe(r reading, expecting bool) bool {
	if !d.started {
		d.from, d.started = r.report, true
	}
	if between(d.from.sentUS, r.sentUS) < lossSpan {
		return false
	}
	lost, expected := lostBetween(d.from, r.report)
	d.from = r.report
	d.last = min(lost-toleratedLoss*expected, lossPerSpan)
	d.excess = max(d.excess+d.last, 0)
	if d.excess < lossAlarm && (!expecting || d.excess < earlyAlarm) {
		return false
	}
	d.excess = 0
	return true
}
