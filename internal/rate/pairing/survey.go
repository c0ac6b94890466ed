package pairing

// A survey measures our share of a full bottleneck. Like BBR's gain cycle, it swings between a lower and a higher rate.
//
// TCP keeps a window of data in flight, and the round trip is the time that the bottleneck takes to serve that and our
// own. So if we have 1% more in flight, the round trip grows by our share of 1%. What a full buffer drops instead is
// counted as if it had waited. Each phase is compared with the two beside it, which cancels the rival's own drift.
//
// It is also what tells a rival from a longer route or from random loss, neither of which answers to our rate.
// Without it, those would hold the rate down for as long as they last.

import "math"

// Tuned values.
const (
	// A phase is the time at one rate. It lasts a round trip, or the longer of these.
	leastPhase  = 100 * millisecond
	phaseFrames = 10

	leastSwing, mostSwing = 0.12, 0.3 // of the higher rate

	changeLag = 15 * millisecond // from a decision to the first frame at its rate: half a step, and the re-timer's lag

	// A shorter round trip counts as this, so that what a host adds is no large part of it.
	leastTrip = 10 * millisecond
	// More loss counts as this, so that dividing by what arrives stays in range.
	mostLoss = 0.9

	leastSamples = 4 // for an estimate
	// A queue has emptied if so many phases have given fewer than emptySamples.
	emptyPhases, emptySamples = 12, 3
)

// A survey is one measurement. Its first phase has the lower rate.
type survey struct {
	beganAt int64
	phaseNS int64
	swing   float64

	// The path at the start.
	trip    int64
	delayUS uint32
	queue   int64

	emptyUnder int64 // the queue under which the buffer counts as empty

	open         phaseSums // of the phase whose frames are being reported
	last, former phase     // the two before it
	phases       int       // that have been reported in full

	frames fraction
	slope  slope // of the round trip, over our frames in flight
}

// phaseSums add up the reports of one phase.
type phaseSums struct {
	reports, trip, queue, span float64
	frames                     fraction
}

// A phase is what some time at one rate came to.
type phase struct {
	logTrip, logFlight float64 // of the round trip, and of our frames in flight
	busy               bool    // there was a queue, or loss
}

// newSurvey plans one that begins now, while we send a frame every interval. An empty buffer tells nothing, so the swing
// is kept within the longest queue.
func newSurvey(now int64, v view, interval, longestQueue int64, loss float64) survey {
	s := survey{
		beganAt:    now,
		phaseNS:    max(v.rtt, leastPhase, phaseFrames*interval),
		swing:      min(max(float64(longestQueue)/float64(v.rtt), leastSwing), mostSwing),
		trip:       v.roundTrip,
		delayUS:    v.delayUS(),
		queue:      v.queue,
		emptyUnder: min(longestQueue*3/10, queueLimit),
	}
	if loss > toleratedLoss {
		s.swing = mostSwing
	}
	return s
}

// factor returns the part of the higher rate to send now.
func (s *survey) factor(now int64) float64 {
	if (now-s.beganAt)/s.phaseNS%2 == 0 {
		return 1 - s.swing
	}
	return 1
}

// meanFactor is the mean of factor over time.
func (s *survey) meanFactor() float64 { return 1 - s.swing/2 }

// observe takes in a report, and returns whether that ends a phase at the higher rate.
func (s *survey) observe(v view, g *gauge) bool {
	elapsed := v.sentAt - s.beganAt - changeLag - s.trip/2 // What is in flight follows the rate by half a round trip.
	if elapsed < 0 {
		return false
	}
	trip := max(s.trip+between(s.delayUS, v.delayUS()), leastTrip)
	from := g.since(trip - leastTrip)
	s.open.reports++
	s.open.trip += float64(trip)
	s.open.queue += float64(v.queue)
	s.open.span += float64(max(between(from.arrivedUS, v.arrivedUS), 1))
	s.open.frames.count(from, v.report)
	s.frames.count(g.back(1), v.report)
	if elapsed < int64(s.phases+1)*s.phaseNS {
		return false
	}
	s.closePhase()
	return s.phases%2 == 0
}

// closePhase ends the open phase, and takes a sample from the one before it, which now has both its neighbours.
func (s *survey) closePhase() {
	trip := s.open.trip / s.open.reports
	loss := min(s.open.frames.ratio(), mostLoss)
	before, middle := s.former, s.last
	after := phase{
		logTrip:   math.Log(trip / (1 - loss)),
		logFlight: math.Log(trip * max(s.open.frames.expected, 1) / s.open.span),
		busy:      s.open.queue/s.open.reports > float64(s.emptyUnder) || loss > toleratedLoss,
	}
	anyBusy := before.busy || middle.busy || after.busy
	if s.phases >= 2 && anyBusy {
		flightRise := middle.logFlight - (before.logFlight+after.logFlight)/2
		tripRise := middle.logTrip - (before.logTrip+after.logTrip)/2
		if middleWasLower := s.phases%2 == 1; middleWasLower {
			flightRise, tripRise = -flightRise, -tripRise
		}
		s.slope.add(flightRise, tripRise)
	}
	s.open = phaseSums{}
	s.former, s.last = middle, after
	s.phases++
}

// emptied reports whether there was a queue before the survey, and has been none since. A rival with a fair share
// would have taken up the room by now.
func (s *survey) emptied() bool {
	return s.queue > queueLimit/2 && s.phases >= emptyPhases && s.slope.samples < emptySamples
}

// share returns our share at the mean of the two rates, and its standard error. A few phases may agree by chance, so
// that is never less than what the count of lost frames leaves open.
func (s *survey) share() (share, stdErr float64) {
	share, stdErr = s.slope.estimate()
	loss := min(s.frames.ratio(), mostLoss)
	fromLoss := 2 * math.Sqrt(loss/(1-loss)/max(s.frames.expected, 1)) / s.swing
	return share, max(stdErr, fromLoss)
}

// A slope estimates y/x from samples of both, each of which shares half of its noise with the next. Its fields are sums.
type slope struct{ x, y, xx, xy, yy, samples float64 }

func (s *slope) add(x, y float64) {
	s.x += x
	s.y += y
	s.xx += x * x
	s.xy += x * y
	s.yy += y * y
	s.samples++
}

// estimate returns the slope and its standard error, which is infinite if there are too few samples.
func (s *slope) estimate() (value, stdErr float64) {
	if s.samples < leastSamples || s.x <= 0 {
		return 0, math.Inf(1)
	}
	value = s.y / s.x
	residuals := max(s.yy-2*value*s.xy+value*value*s.xx, 0)
	return value, math.Sqrt(2*residuals*s.samples/(s.samples-1)) / s.x
}
