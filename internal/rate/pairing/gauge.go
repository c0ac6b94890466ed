package pairing

const (
	// A pause in the reports of newPathAfter may hide a move to another network, so the delays are learnt again.
	newPathAfter = 3 * second

	// baseSpan is how long the least round trip is remembered: one or two of these.
	baseSpan = 60 * second

	// rateSpan is the least time over which a rate is measured. Arrival times are up to 10 ms off.
	rateSpan = 150 * millisecond
)

// A gauge turns the peer's reports into readings of the path that our frames take.
//
// The two clocks differ by an offset that drifts, and that jumps when either end is suspended. The offset cancels in
// the sum of the two one-way delays, which is the round trip. The queue in our direction is how far our one-way delay
// is over its base, but never more than the round trip is over its own, and that bound keeps the base true.
type gauge struct {
	history [64]report // the latest is at (count-1) % len
	count   int

	baseUS    uint32   // the one-way delay with no queue, plus the offset
	leastRTT  [2]int64 // in this span and the one before
	spanBegan int64
	fellAt    int64 // since when the round trip has been well under the least, or 0
	sunk      int64 // how far the base has fallen lately

	rtt  int64 // smoothed
	loss fraction
}

// A reading is what one report says of the path.
type reading struct {
	sentAt    int64 // when the frame that it describes was sent, by our clock
	pause     int64 // since the report before
	queue     int64 // how long that frame waited in queues
	under     int64 // or how far its delay was under the base, which has fallen by that
	roundTrip int64
	first     bool // on what may be a new path
	sinking   bool // the delay has lately fallen well under its base, which so had a queue in it
	report
}

// read takes in a report that came in a frame sent at carrierUS, while frames from the peer are delayed by inboundUS.
// It returns false if the report is not new, or cannot be true.
func (g *gauge) read(now int64, r report, carrierUS, inboundUS uint32) (out reading, ok bool) {
	age := between(r.sentUS, microseconds(now))
	rtt := 1000 * int64(int32(r.delayUS()+inboundUS))
	held := between(r.arrivedUS, carrierUS)
	if r.received == 0 || g.count > 0 && r == g.back(0) || age < -second || age > AwayAfter || held > second ||
		rtt < -20*millisecond || rtt > age+second {
		return out, false
	}
	rtt = max(rtt, 1000)
	out = reading{sentAt: now - age, roundTrip: rtt, report: r}
	if g.count > 0 {
		last := g.back(0)
		sent, arrived := between(last.sentUS, r.sentUS), between(last.arrivedUS, r.arrivedUS)
		out.pause = max(sent, arrived, -sent, -arrived)
		g.loss.add(out.pause, last, r)
	}
	if out.first = g.count == 0 || out.pause >= newPathAfter; out.first {
		*g = gauge{baseUS: r.delayUS(), leastRTT: [2]int64{rtt, rtt}, spanBegan: now, rtt: rtt, loss: g.loss}
	}
	g.history[g.count%len(g.history)] = r
	g.count++

	if now-g.spanBegan >= baseSpan {
		g.leastRTT, g.spanBegan = [2]int64{max(rtt, g.leastRTT[0]), g.leastRTT[0]}, now
	}
	g.lowerBase(now, out.sentAt, rtt)
	g.rtt += (rtt - g.rtt) / 8

	over := between(g.baseUS, r.delayUS())
	out.under = max(-over, 0)
	g.sunk = max(g.sunk-out.pause/20, 0) + out.under
	g.sunk = min(g.sunk, queueLimit)
	out.queue, out.sinking = min(max(over, 0), max(rtt-g.baseRTT(), 0)), g.sunk > queueLimit*2/3
	g.baseUS = r.delayUS() - uint32(out.queue/1000)
	return out, true
}

// lowerBase takes in a round trip. One that spans a suspend of ours looks too short by the time that our clock stood
// still, so a large fall counts only once a frame that was sent after it shows it too.
func (g *gauge) lowerBase(now, sentAt, rtt int64) {
	switch {
	case rtt > g.baseRTT()-queueLimit/3:
		g.fellAt = 0
	case g.fellAt == 0:
		g.fellAt = now
		return
	case sentAt < g.fellAt:
		return
	}
	g.leastRTT[0] = min(g.leastRTT[0], rtt)
}

func (g *gauge) baseRTT() int64 { return min(g.leastRTT[0], g.leastRTT[1]) }

// back returns the report that came n before the latest.
func (g *gauge) back(n int) report { return g.history[(g.count-1-n)%len(g.history)] }

// since returns the latest report that is at least span and a few frames old, or else the oldest that is kept. It does
// not reach back over a pause in the frames, which would say nothing of the path.
func (g *gauge) since(span int64) report {
	to := g.back(0)
	from := to
	for n := 1; n < min(g.count, len(g.history)); n++ {
		have, enough := between(from.arrivedUS, to.arrivedUS), to.received-from.received >= 3
		if enough && (have >= span || between(g.back(n).sentUS, from.sentUS) > 2*span) {
			break
		}
		from = g.back(n)
	}
	return from
}

// recent returns the rate at which our frames have arrived in the last span, and how fast their delay grew meanwhile,
// in seconds a second. It returns false if the reports are too few to tell.
func (g *gauge) recent(span int64) (bps, growth float64, ok bool) {
	from, to := g.since(span), g.back(0)
	arrived, sent := between(from.arrivedUS, to.arrivedUS), between(from.sentUS, to.sentUS)
	if arrived < rateSpan/2 || sent <= 0 {
		return 0, 0, false
	}
	return 8e9 * float64(to.bytes-from.bytes) / float64(arrived), float64(arrived-sent) / float64(sent), true
}

// recentLoss returns the share of our frames that were lost in the last span.
func (g *gauge) recentLoss(span int64) float64 {
	return lossBetween(g.since(span), g.back(0))
}

// steadyLoss is recentLoss over enough frames that one more or less does not matter.
func (g *gauge) steadyLoss() float64 {
	from := g.since(stillSpan)
	if g.back(0).expected-from.expected < 25 {
		from = g.since(3 * stillSpan)
	}
	return lossBetween(from, g.back(0))
}

// lossBetween returns the share of the frames between two reports that were lost.
func lossBetween(from, to report) float64 {
	lost, expected := lostBetween(from, to)
	return fraction{lost, expected}.ratio()
}
