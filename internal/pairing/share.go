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
	peakTrips  = 20          // and so many round trips more
	firstShare = 0.6         // of that rate

	leastShare, mostShare = 0.38, 0.58         // between which the rate is left alone
	dipSoon, dipLate      = second, 8 * second // after a dip that changed the rate, and one that did not
	dipsApart             = 10                 // times a dip's length, if that is later still
	heavyLoss             = 0.2                // at which the rate is never raised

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
	if now-d.spanBegan >= peakSpan+peakTrips*v.rtt {
		d.peaks, d.spanBegan = [2]float64{0, d.peaks[0]}, now
	}
	d.peaks[0] = max(d.peaks[0], arriving)
}

// lossFollowed counts loss that has come back at a rate well under the last that caused it.
func (d *rivalDetector) lossFollowed() { d.evidence += rivalAfter * 2 / 3 }

func (d *rivalDetector) present() bool { return d.evidence >= rivalAfter }

// A sharer holds the rate near half of a bottleneck that a rival keeps full. It learns our share from dips.
type sharer struct {
	goal      float64 // the rate between dips
	busyUntil int64   // when the rival is taken to have left, unless there is a queue or loss before
	carriedAt int64   // when the path last carried most of what we sent

	longest   int64 // of the queues so far
	overflows bool  // whether the buffer has lost frames

	dipping bool
	dipAt   int64 // when the next dip is due
	dip     dip

	last    float64 // the share that the dip before found, or 0
	lastRTT int64   // and the round trip before that dip
	smalls  int     // how many dips in a row have found our share too small
	lowered bool    // whether dips have found it too large
}

// short reports whether the buffer has overflowed without ever holding a long queue.
func (s *sharer) short() bool { return s.overflows && s.longest < 2*queueLimit }

// patience returns how long the path must be clear before the rival is taken to have left. A short buffer runs empty
// whenever the rival backs off, and stays so for seconds.
func (s *sharer) patience() int64 {
	if s.short() {
		return 2 * aloneAfter
	}
	return aloneAfter
}

func (c *controller) beginSharing(now int64) {
	c.mode, c.enteredAt, c.rest = sharing, now, 0
	peak := max(c.rival.peaks[0], c.rival.peaks[1])
	goal := firstShare * peak
	if c.share.goal == 0 && peak > headroom*c.ceiling {
		goal = max(goal, c.ceiling/(1+maxGain)) // All that we may send has arrived, so the capacity may be far more.
	}
	c.share = sharer{goal: goal, busyUntil: now + aloneAfter, carriedAt: now, overflows: c.shallow || c.signs.overflowed}
}

// lookForRival measures our share at once. If there is no rival, the rate is as before when the dip is over.
func (c *controller) lookForRival(now int64, v view, g *gauge) {
	former := c.share
	c.beginSharing(now)
	if former.lowered && former.short() && now-former.busyUntil < peakSpan {
		// The rival had not left. It was slow to fill the room that it was given.
		c.share.goal, c.share.lowered = former.goal, true
		return
	}
	c.share.goal = max(Least(c.target(), c.sending), MinRateBPS)
	c.rate = c.share.goal
	c.beginDip(now, v, g, c.signs.overflowed && v.queue < 2*queueLimit)
}

func (c *controller) keepShare(now int64, v view, g *gauge) {
	s := &c.share
	switch {
	case v.queue > queueLimit/2:
		s.busyUntil = now + s.patience()
	case c.loss.rising():
		s.busyUntil = max(s.busyUntil, now+aloneAfter)
	}
	s.longest, s.overflows = max(s.longest, v.queue), s.overflows || v.queue > queueLimit/2 && g.recentLoss(rateSpan) > 0
	c.rival.peaks[0] = max(c.rival.peaks[0], headroom*s.goal/firstShare) // to come back to, if we leave too soon
	arriving, growth, _ := g.recent(stillSpan)
	if (1-g.recentLoss(stillSpan))/(1+growth) >= overloadBelow {
		s.carriedAt = now
	}
	switch {
	case now >= s.busyUntil:
		c.mode, c.enteredAt, c.gain, c.rival.evidence = climbing, now, slowGain, 0
	case now-s.carriedAt >= overloadFor:
		c.rival = rivalDetector{peaks: [2]float64{arriving}, spanBegan: now, at: now}
		c.beginDrain(now, v)
	case s.dipping:
		c.watchDip(now, v, g)
	case c.rate < s.goal:
		if now-c.changedAt >= climbEvery {
			c.set(now, min(s.goal, (1+maxGain)*c.rate))
			s.dipAt = now + dipSoon + 2*v.rtt
		}
	case c.rate > max(s.goal, MinRateBPS):
		c.set(now, s.goal)
		s.dipAt = now + dipSoon + 2*v.rtt
	case now >= s.dipAt && v.queue > queueLimit/2 && (math.Abs(growth) < stillBelow || now >= s.dipAt+dipLate):
		c.beginDip(now, v, g, s.short())
	}
}

func (c *controller) beginDip(now int64, v view, g *gauge, gently bool) {
	s := &c.share
	s.dipping, s.dip = true, newDip(now, v, g, gently)
	c.set(now, c.target()*(1-s.dip.depth))
}

// watchDip ends a dip on time, and moves the goal once the dip's last frame has been reported.
func (c *controller) watchDip(now int64, v view, g *gauge) {
	s := &c.share
	if now >= s.dip.ends() && c.rate < s.goal {
		c.set(now, s.goal)
	}
	if s.dip.observe(v, g); v.sentAt >= s.dip.ends() {
		s.dipping, s.dipAt = false, now+max(dipLate, dipsApart*s.dip.length)
		c.moveGoal(now, v)
	}
}

// smallsNeeded returns how many dips must agree before the rate is raised: more, the rougher their measure is.
func (s *sharer) smallsNeeded() int {
	switch {
	case s.lowered && s.short():
		return 4
	case s.lowered || s.short() || s.dip.lossBefore > toleratedLoss:
		return 2
	}
	return 1
}

// moveGoal acts on a dip. One dip can mislead, since the rival's window moves too, so a doubtful one is repeated.
func (c *controller) moveGoal(now int64, v view) {
	s := &c.share
	again := now + 2*dipSoon
	full := c.ceiling > 0 && s.goal >= c.ceiling
	if s.dip.spoilt {
		if !full || s.last == 0 || s.last >= leastShare {
			s.dipAt = again
		}
		return
	}
	share, byLoss := s.dip.measure(v)
	if share <= mostShare {
		share -= byLoss / 2 // Beside heavy loss a small share would otherwise never be raised.
	}
	last, lastRTT := s.last, s.lastRTT
	s.last, s.lastRTT = share, s.dip.before.roundTrip
	lower := func(by float64) { s.goal, s.last, s.lowered = max(Least(s.goal, c.ceiling)/by, MinRateBPS), 0, true }
	if s.smalls++; share >= leastShare || s.dip.emptied() {
		s.smalls = 0
	}
	switch {
	case share > mostShare && last <= mostShare:
		s.dipAt = again
	case share > mostShare:
		lower(2 * min(share, last))
	case last > mostShare && (s.dip.before.roundTrip < lastRTT*2/3 || share > 0.5):
		// A rival with a fair share would have filled the queue again by now.
		lower(1 + maxGain)
	case last > mostShare:
		s.dipAt = again
	case full:
		s.goal = max(s.goal, (1+slowGain)*c.ceiling) // The path is not what holds the rate down.
	case share >= leastShare:
		if last == 0 {
			s.dipAt = again
		}
	case s.dip.emptied() || s.dip.lossBefore > heavyLoss || s.smalls < s.smallsNeeded():
		// The delay cannot fall in an empty buffer, nor in one that still overflows, so our share may only look too small.
		s.dipAt = again
	case s.smalls > 1 && !s.lowered && !s.short() && max(share, last) < leastShare*2/3:
		s.goal *= 1 + 2*maxGain
	default:
		s.goal *= 1 + maxGain
		if s.lowered {
			s.smalls = 0
		}
	}
}
