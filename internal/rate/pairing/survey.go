package pairing

import "math"

// Tuned values.
const (
	// Each rate of a survey is kept for a round trip, or the longer of these.
	leastSpell  = 100 * millisecond
	spellFrames = 10

	slightestSwing, widestSwing = 0.12, 0.3 // of the higher rate

	changeLag = 35 * millisecond // from a decision to the first frame at its rate

	// A shorter round trip counts as this, so that what a host adds is no large part of it.
	leastTrip = 10 * millisecond
)

// A survey measures our share of a full bottleneck, by swinging between a lower and a higher rate.
//
// TCP keeps a window of data in flight, and the round trip is the time that the bottleneck takes to serve that and our
// own. So if we have 1% more in flight, the round trip grows by our share of 1%. What a full buffer drops instead is
// counted as if it had waited. Each spell is compared with the two beside it, which cancels the rival's own drift.
type survey struct {
	beganAt, spell int64
	swing          float64

	trip    int64  // the round trip at the start,
	delayUS uint32 // the one-way delay in it,
	queue   int64  // and the queue
	busy    int64  // the queue under which the buffer counts as empty

	open   spell    // the one whose frames are being reported
	before [2]point // the two before it, the later first
	spells int      // that have been reported, of which the first had the lower rate

	frames fraction
	fit    ratio
}

// A spell sums what the reports say of some time at one rate.
type spell struct {
	reports, trip, queue, span float64
	frames                     fraction
}

// A point is what a spell comes to.
type point struct {
	trip, flight float64 // the logarithms of the round trip, and of our frames in flight
	busy         bool
}

// newSurvey plans one that begins now, while we send a frame every interval. An empty buffer tells nothing, so the swing
// is kept within the longest queue.
func newSurvey(now int64, v view, interval, longest int64, loss float64) survey {
	s := survey{
		beganAt: now, spell: max(v.rtt, leastSpell, spellFrames*interval),
		swing: min(max(float64(longest)/float64(v.rtt), slightestSwing), widestSwing),
		trip:  v.roundTrip, delayUS: v.delayUS(), queue: v.queue, busy: min(longest*3/10, queueLimit),
	}
	if loss > toleratedLoss {
		s.swing = widestSwing
	}
	return s
}

// factor returns the part of the higher rate to send now.
func (s *survey) factor(now int64) float64 {
	if (now-s.beganAt)/s.spell%2 == 0 {
		return 1 - s.swing
	}
	return 1
}

// observe takes in a report, and returns whether that ends a spell at the higher rate.
func (s *survey) observe(v view, g *gauge) bool {
	at := v.sentAt - s.beganAt - changeLag - s.trip/2 // What is in flight follows the rate by half a round trip.
	if at < 0 {
		return false
	}
	trip := max(s.trip+between(s.delayUS, v.delayUS()), leastTrip)
	from, o := g.since(trip-leastTrip), &s.open
	o.reports, o.trip, o.queue = o.reports+1, o.trip+float64(trip), o.queue+float64(v.queue)
	o.span += float64(max(between(from.arrivedUS, v.arrivedUS), 1))
	o.frames.count(from, v.report)
	s.frames.count(g.back(1), v.report)
	if at < int64(s.spells+1)*s.spell {
		return false
	}
	s.closeSpell()
	return s.spells%2 == 0
}

func (s *survey) closeSpell() {
	o := s.open
	trip, loss := o.trip/o.reports, min(o.frames.ratio(), 0.9)
	last := point{
		trip: math.Log(trip / (1 - loss)), flight: math.Log(trip * max(o.frames.expected, 1) / o.span),
		busy: o.queue/o.reports > float64(s.busy) || loss > toleratedLoss,
	}
	middle, first := s.before[0], s.before[1]
	if s.spells >= 2 && (first.busy || middle.busy || last.busy) {
		sign := float64(1 - 2*(s.spells%2)) // negative if the middle one had the lower rate
		s.fit.add(sign*(middle.trip-(first.trip+last.trip)/2), sign*(middle.flight-(first.flight+last.flight)/2))
	}
	s.open, s.before, s.spells = spell{}, [2]point{last, middle}, s.spells+1
}

// emptied reports whether there was a queue before the survey, and has been none since. A rival with a fair share
// would have taken up the room by now.
func (s *survey) emptied() bool { return s.spells >= 12 && s.fit.count < 3 && s.queue > queueLimit/2 }

// share returns our share at the mean of the two rates, and its standard error. A few spells may agree by chance, so
// that is never less than what the count of lost frames leaves open.
func (s *survey) share() (share, doubt float64) {
	share, doubt = s.fit.estimate()
	loss := min(s.frames.ratio(), 0.9)
	return share, max(doubt, 2*math.Sqrt(loss/(1-loss)/max(s.frames.expected, 1))/s.swing)
}

// A ratio estimates y/x from samples of both, each of which shares half of its noise with the next.
type ratio struct{ x, y, xx, xy, yy, count float64 }

func (r *ratio) add(y, x float64) {
	*r = ratio{r.x + x, r.y + y, r.xx + x*x, r.xy + x*y, r.yy + y*y, r.count + 1}
}

// estimate returns the ratio and its standard error, which is infinite if there are too few samples.
func (r *ratio) estimate() (value, doubt float64) {
	if r.count < 4 || r.x <= 0 {
		return 0, math.Inf(1)
	}
	value = r.y / r.x
	squares := max(r.yy-2*value*r.xy+value*value*r.xx, 0)
	return value, math.Sqrt(2*squares*r.count/(r.count-1)) / r.x
}
