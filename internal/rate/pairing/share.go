package pairing

// Tuned values.
const (
	firstShare = 0.6 // of the highest rate that arrived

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

// beginSharing picks the rate to begin with. Unless the rival is certain, that is the present one.
func (c *controller) beginSharing(now int64, certain bool) {
	former := c.share
	s := sharer{capacity: c.rival.peak(), overflows: c.shallow || c.signs.overflowed}
	if s.returned = former.goal > 0 && now-former.busyUntil < 2*peakSpan; s.returned {
		s.capacity = max(s.capacity, former.capacity)
	}
	switch arrived := s.capacity / c.ceiling; {
	case !certain || c.target() == c.ceiling:
		s.goal = Least(c.target(), c.sending)
	case c.ceiling == 0 || arrived < 0.75:
		s.goal = firstShare * s.capacity
	case arrived < 0.97: // The capacity is near the full rate, or else the rival took frames from us all along.
		s.goal = s.capacity / (1 + maxGain)
	default:
		s.goal = c.ceiling // All that we may send has arrived, so the capacity may be far more.
	}
	if s.returned && certain {
		s.goal, s.overflows = min(s.goal, former.goal), s.overflows || former.short()
	}
	s.goal, s.busyUntil = max(s.goal, MinRateBPS), now+s.patience()
	c.rate = c.target()
	c.mode, c.enteredAt, c.rest, c.share = sharing, now, 0, s
}

func (c *controller) keepShare(now int64, v view, g *gauge) {
	s := &c.share
	loss := g.steadyLoss()
	if v.queue > queueLimit/2 || loss > toleratedLoss && g.loss.ratio() > toleratedLoss {
		s.busyUntil = now + s.patience()
	}
	s.longest, s.overflows = max(s.longest, v.queue), s.overflows || v.queue > queueLimit/2 && g.recentLoss(rateSpan) > 0
	arriving, growth, _ := g.recent(stillSpan)
	s.capacity = max(s.capacity, arriving)
	switch carried := (1 - loss) / (1 + growth); {
	case carried >= overloadBelow || v.sentAt < c.enteredAt+stillSpan:
		s.overload = 0
	case carried < overloadBelow*2/3 || growth > plungeAbove:
		s.overload += 4 * v.pause
	default:
		s.overload += v.pause
	}
	switch {
	case now >= s.busyUntil:
		c.mode, c.enteredAt, c.gain, c.rival.evidence = climbing, now, slowGain, 0
		c.set(now, min(s.goal, (1+2*maxGain)*c.rate))
	case s.overload >= overloadFor:
		c.rival, c.share = rivalDetector{peaks: [2]float64{arriving}, spanBegan: now, at: now}, sharer{}
		c.beginDrain(now, v)
	case s.surveying:
		if s.survey.observe(v, g) {
			c.judgeShare(now, v)
		}
		if s.surveying {
			c.set(now, c.surveyRate()*s.survey.factor(now))
		}
	case c.rate < s.goal:
		if now-c.changedAt >= climbEvery {
			c.set(now, min(s.goal, (1+2*maxGain)*c.rate))
			s.surveyAt = settled(now, v)
		}
	case c.rate > s.goal:
		c.set(now, s.goal)
		s.surveyAt = settled(now, v)
	case now >= s.surveyAt:
		s.surveying, s.survey = true, newSurvey(now, v, c.wire, s.longest, g.loss.ratio())
	}
}

// surveyRate returns the higher of a survey's two rates. It stays under what the bottleneck is known to carry.
func (c *controller) surveyRate() float64 {
	s := &c.share
	return Least(max(min(s.goal/(1-s.survey.swing/2), headroom*s.capacity), s.goal), c.ceiling)
}
