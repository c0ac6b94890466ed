package pairing

import "math"

// Tuned values.
const (
	// A rival is there once a queue has stood still for this long, beyond half the time that it has not.
	rivalAfter  = 2 * second
	stillSpan   = 400 * millisecond
	stillBelow  = 0.1 // seconds of delay a second
	plungeAbove = 0.4 // a delay that grows faster means that the capacity is falling, and the count starts again

	peakSpan   = 10 * second // how long the highest rate that arrived is remembered: one or two of these
	firstShare = 0.6         // of that rate

	leastShare, mostShare = 0.38, 0.58         // between which the rate is left alone
	dipSoon, dipLate      = second, 8 * second // after a dip that changed the rate, and one that did not
	heavyLoss             = 0.2                // at which the rate is never raised
	leastDip              = 300 * millisecond

	aloneAfter    = 3 * second // with no queue and no loss
	overloadBelow = 0.6        // of what we send, that arrives
	overloadFor   = 500 * millisecond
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
	loss := g.recentLoss(stillSpan)
	standing := v.queue > queueLimit/2 || loss > toleratedLoss
	if d.at = now; standing && loss < 1-overloadBelow && growth > -stillBelow && growth < stillBelow {
		d.evidence = min(d.evidence+elapsed, 2*rivalAfter)
	} else if growth > plungeAbove {
		d.evidence = 0
	} else {
		d.evidence = max(d.evidence-elapsed/2, 0)
	}
	if now-d.spanBegan >= peakSpan {
		d.peaks, d.spanBegan = [2]float64{0, d.peaks[0]}, now
	}
	d.peaks[0] = max(d.peaks[0], arriving)
}

// lossFollowed counts loss that has come back at a rate well under the last that caused it.
func (d *rivalDetector) lossFollowed() { d.evidence += rivalAfter * 2 / 3 }

func (d *rivalDetector) present() bool { return d.evidence >= rivalAfter }

// A sharer holds the rate near half of a bottleneck that a rival keeps full.
//
// It learns our share from short dips. TCP keeps a window in flight, so the round trip is that window over the
// capacity that we leave. If we have a share s and halve it, the round trip falls by the part f = s/(2-s).
type sharer struct {
	goal      float64 // the rate between dips
	busyAt    int64   // when there was last a queue or loss
	carriedAt int64   // when the path last carried most of what we sent

	dipAt, dipEnds int64 // of the next or the present dip, in the times at which frames are sent
	dipping        bool
	suspected      float64 // the share that the last dip found, if that was too large
	suspectedRTT   int64   // and the round trip before it
	lossBefore     float64 // in the second before the dip
	before, least  reading // the last before the dip, and the one of least delay in it
}

func (c *controller) beginSharing(now int64) {
	c.mode, c.enteredAt, c.rest = sharing, now, 0
	c.share = sharer{goal: firstShare * max(c.rival.peaks[0], c.rival.peaks[1]), busyAt: now, carriedAt: now}
}

func (c *controller) keepShare(now int64, v view, g *gauge) {
	s := &c.share
	if v.queue > queueLimit || c.loss.rising() {
		s.busyAt = now
	}
	c.rival.peaks[0] = max(c.rival.peaks[0], headroom*s.goal/firstShare) // to come back to, if we leave too soon
	arriving, growth, _ := g.recent(stillSpan)
	if (1-g.recentLoss(stillSpan))/(1+growth) >= overloadBelow {
		s.carriedAt = now
	}
	switch {
	case now-s.busyAt >= aloneAfter:
		c.mode, c.enteredAt, c.gain, c.rival.evidence = climbing, now, slowGain, 0
	case now-s.carriedAt >= overloadFor:
		c.rival = rivalDetector{peaks: [2]float64{arriving}, spanBegan: now, at: now}
		c.beginDrain(now, v)
	case s.dipping:
		c.watchDip(now, v)
	case c.rate < s.goal:
		if now-c.changedAt >= climbEvery {
			c.set(now, min(s.goal, (1+maxGain)*c.rate))
			s.dipAt = now + dipSoon + 2*v.rtt
		}
	case c.rate > max(s.goal, MinRateBPS):
		c.set(now, s.goal)
		s.dipAt = now + dipSoon + 2*v.rtt
	case now >= s.dipAt && v.queue > queueLimit/2:
		s.dipping, s.dipAt, s.dipEnds, s.before, s.least = true, now, now+max(leastDip, 3*v.rtt/2), v.reading, v.reading
		s.lossBefore = g.recentLoss(second)
		c.set(now, c.target()/2)
	}
}

// watchDip ends a dip on time, and moves the goal once the dip's last frame has been reported.
func (c *controller) watchDip(now int64, v view) {
	s := &c.share
	if now >= s.dipEnds && c.rate < s.goal {
		c.set(now, s.goal)
	}
	if v.sentAt < s.dipAt {
		s.before, s.least = v.reading, v.reading
	} else if between(s.least.delayUS(), v.delayUS()) < 0 {
		s.least = v.reading
	}
	if v.sentAt < s.dipEnds {
		return
	}
	fall := float64(between(s.least.delayUS(), s.before.delayUS())) / float64(s.before.roundTrip)
	fall /= 1 - math.Exp(-float64(s.dipEnds-s.dipAt)/float64(s.before.roundTrip)) // The dip ends before the fall does.
	share, last := min(2*fall/(1+fall), 1), s.suspected
	s.dipping, s.dipAt, s.suspected = false, now+dipLate, 0
	switch {
	case share > mostShare && last == 0:
		// The rival may have backed off just then, so ask again.
		s.suspected, s.suspectedRTT, s.dipAt = share, s.before.roundTrip, now+2*dipSoon
	case share > mostShare:
		s.goal = max(Least(s.goal, c.ceiling)*0.5/min(share, last), MinRateBPS)
	case last != 0 && s.before.roundTrip < s.suspectedRTT*2/3:
		// A rival with a fair share would have filled the queue again by now.
		s.goal = max(Least(s.goal, c.ceiling)/(1+maxGain), MinRateBPS)
	case s.least.queue < queueLimit/6 || s.lossBefore > min(lossBetween(s.before.report, v.report)+toleratedLoss, heavyLoss):
		// The delay cannot fall in an empty buffer, nor in one that still overflows, so our share looks too small.
	case share < leastShare && (c.ceiling == 0 || s.goal < c.ceiling):
		s.goal *= 1 + maxGain
	}
}
