package pairing

// Tuned values.
const (
	firstShare  = 0.6           // of the highest rate that arrived
	longestStep = 1 + 2*maxGain // by which the rate is multiplied at once

	// If less than overloadedUnder of the full rate has ever arrived, that is the capacity. From carriedOver on, all has.
	overloadedUnder, carriedOver = 0.75, 0.97

	aloneAfter    = 3 * second // with no queue and no loss
	overloadBelow = 0.5        // of what we send, that arrives
	overloadFor   = 2 * second // or a quarter of that, if it is far less or the queue grows
)

// A sharer holds the rate near half of a bottleneck that a rival keeps full. It learns our share from surveys.
type sharer struct {
	goal      float64 // the rate between surveys
	capacity  float64 // the least that the bottleneck is known to carry
	busyUntil int64   // when the rival is taken to have left, unless there is a queue or loss before
	overload  int64   // for how long the path has carried little of what we send

	longest   int64 // of the queues so far
	overflows bool  // whether the buffer has lost frames
	returned  bool  // whether the rival was taken to have left, and had not

	surveying bool
	surveyAt  int64 // when the next is due
	survey    survey
}

// short reports whether the buffer has overflowed without ever holding a long queue.
func (s *sharer) short() bool { return s.overflows && s.longest < 2*queueLimit }

// patience returns how long the path must be clear before the rival is taken to have left. A short buffer runs empty
// whenever the rival backs off, and stays so for seconds.
func (s *sharer) patience() int64 {
	switch {
	case s.short() && s.returned:
		return 3 * aloneAfter
	case s.short():
		return 2 * aloneAfter
	}
	return aloneAfter
}

// overloaded reports whether the full rate is well over a capacity.
func (c *controller) overloaded(capacity float64) bool {
	return c.ceiling == 0 || capacity < overloadedUnder*c.ceiling
}

// beginSharing picks the rate to begin with. Unless the rival is certain, that is the present one.
func (c *controller) beginSharing(now int64, certain bool) {
	former := c.share
	s := sharer{capacity: c.rival.peak(), overflows: c.shallow || c.signs.overflowed}
	s.returned = former.goal > 0 && now-former.busyUntil < 2*peakSpan
	if s.returned {
		s.capacity = max(s.capacity, former.capacity)
	}
	switch {
	case !certain || c.target() == c.ceiling:
		s.goal = Least(c.target(), c.sending)
	case c.overloaded(s.capacity):
		s.goal = firstShare * s.capacity
	case s.capacity < carriedOver*c.ceiling: // The capacity is near the full rate, or else the rival took frames from us all along.
		s.goal = s.capacity / (1 + maxGain)
	default:
		s.goal = c.ceiling // All that we may send has arrived, so the capacity may be far more.
	}
	if s.returned && certain {
		s.goal = min(s.goal, former.goal)
		s.overflows = s.overflows || former.short()
	}
	s.goal = max(s.goal, MinRateBPS)
	s.busyUntil = now + s.patience()
	c.rate = c.target()
	c.mode, c.enteredAt = sharing, now
	c.rest = 0
	c.share = s
}

// observe notes what a report says of the bottleneck. It is early if its frames may be from before the sharing began.
func (s *sharer) observe(now int64, v view, g *gauge, early bool) {
	loss := g.steadyLoss()
	queued := v.queue > queueLimit/2
	losing := loss > toleratedLoss && g.loss.ratio() > toleratedLoss
	if queued || losing {
		s.busyUntil = now + s.patience()
	}
	s.longest = max(s.longest, v.queue)
	if queued && g.recentLoss(rateSpan) > 0 {
		s.overflows = true
	}

	arriving, growth, _ := g.recent(stillSpan)
	s.capacity = max(s.capacity, arriving)
	switch carried := (1 - loss) / (1 + growth); {
	case carried >= overloadBelow || early:
		s.overload = 0
	case carried < overloadBelow*2/3 || growth > plungeAbove:
		s.overload += 4 * v.pause
	default:
		s.overload += v.pause
	}
}

func (c *controller) keepShare(now int64, v view, g *gauge) {
	s := &c.share
	s.observe(now, v, g, v.sentAt < c.enteredAt+stillSpan)
	switch {
	case now >= s.busyUntil: // The rival has left.
		c.mode, c.enteredAt = climbing, now
		c.gain = slowGain
		c.rival.evidence = 0
		c.stepToGoal(now)
	case s.overload >= overloadFor: // The path has narrowed.
		arriving, _, _ := g.recent(stillSpan)
		c.rival = rivalDetector{peaks: [2]float64{arriving}, spanBegan: now, at: now}
		c.share = sharer{}
		c.beginDrain(now, v)
	case s.surveying:
		if s.survey.observe(v, g) {
			c.judgeShare(now, v)
		}
		if s.surveying {
			c.set(now, c.surveyRate()*s.survey.factor(now))
		}
	case c.rate < s.goal && now-c.changedAt < climbEvery: // The last step up has not shown yet.
	case c.rate != s.goal:
		c.stepToGoal(now)
		s.surveyAt = settled(now, v)
	case now >= s.surveyAt:
		s.surveying = true
		s.survey = newSurvey(now, v, c.wire, s.longest, g.loss.ratio())
	}
}

// stepToGoal falls to the goal at once, or rises towards it.
func (c *controller) stepToGoal(now int64) { c.set(now, min(c.share.goal, longestStep*c.rate)) }

// surveyRate returns the higher of a survey's two rates. It stays under what the bottleneck is known to carry.
func (c *controller) surveyRate() float64 {
	s := &c.share
	higher := min(s.goal/s.survey.meanFactor(), headroom*s.capacity)
	return Least(max(higher, s.goal), c.ceiling)
}
