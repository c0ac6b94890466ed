package pairing

// Tuned values.
const (
	// A rival is there once a queue has stood still for this long, beyond half the time that it has not.
	rivalAfter  = 2 * second
	stillSpan   = 400 * millisecond
	stillBelow  = 0.1 // seconds of delay a second
	plungeAbove = 0.4 // a delay that grows faster means that the capacity is falling, and the count starts again
	ownLoss     = 0.4 // more than this is taken to be our own doing, unless we have cut the rate to half

	peakSpan  = 10 * second // how long the highest rate that arrived is remembered: one or two of these
	peakTrips = 20          // and so many round trips more
)

// A rivalDetector notices a flow that keeps the bottleneck full whatever we do, such as greedy TCP. Giving way to it
// would never end. A queue of our own either grows or, once we have cut, shrinks; a rival's stands.
type rivalDetector struct {
	evidence int64
	at       int64

	peaks     [2]float64 // the highest rate that arrived, in this span and the one before
	spanBegan int64
}

func (d *rivalDetector) observe(now int64, v view, g *gauge) {
	arriving, growth, _ := g.recent(stillSpan)
	elapsed := min(now-d.at, stillSpan)
	standing := v.queue > queueLimit/2 || g.steadyLoss() > toleratedLoss
	loss := g.recentLoss(stillSpan)
	ours := loss >= ownLoss && arriving > (1-loss)*d.peak()/2
	if d.at = now; standing && !ours && growth > -stillBelow && growth < stillBelow {
		d.evidence = min(d.evidence+elapsed, 2*rivalAfter)
	} else if growth > plungeAbove {
		d.evidence = 0
	} else {
		d.evidence = max(d.evidence-elapsed/2, 0)
	}
	if now-d.spanBegan >= peakSpan+peakTrips*v.rtt {
		d.peaks, d.spanBegan = [2]float64{0, d.peaks[0]}, now
	}
	d.peaks[0] = max(d.peaks[0], arriving)
}

// lossFollowed counts loss that has come back at a rate well under the last that caused it.
func (d *rivalDetector) lossFollowed() { d.evidence += rivalAfter * 2 / 3 }

// fellShort notes that the path has failed under what it last carried. A rival may be taking it over, and what arrives
// meanwhile says little of the capacity. So the highest rate is remembered for longer.
func (d *rivalDetector) fellShort(now int64) { d.spanBegan = now }

func (d *rivalDetector) present() bool { return d.evidence >= rivalAfter }

func (d *rivalDetector) peak() float64 { return max(d.peaks[0], d.peaks[1]) }
