package pairing

// This file turns a survey's estimate of our share into a rate.

// Tuned values.
const (
	leastShare, fairShare, mostShare = 0.36, 0.52, 0.62 // between the outer two the rate is left alone
	someShare                        = 0.2              // a survey that finds this much has found a full bottleneck

	mostPhases = 32 // in a survey
	sureBy     = 2  // standard errors, and a quarter of that by the end of a survey

	// With over unevenLoss a survey needs lossySamples, since a rival's answer to loss is uneven.
	unevenLoss, lossySamples = 0.01, 10

	emptiedCut  = 0.75 // of the rate, when the queue was our own
	gentlestCut = 0.8  // of the rate, when our share is too large
	narrowedCut = 0.85 // of the capacity, for each survey that contradicts it

	surveysApart = 8 * second // after one that changed nothing, and up to twice that after a long one
)

// An estimate is our share of the bottleneck, at the rate between surveys.
type estimate struct {
	share, stdErr float64
	margin        float64 // within which the share is taken to be known
}

func (e estimate) surelyOver(share float64) bool  { return e.share-e.margin > share }
func (e estimate) surelyUnder(share float64) bool { return e.share+e.margin < share }

// estimate scales the survey's finding to a rate. It asks for less certainty the longer the survey has run.
func (c *controller) estimate(rate float64) estimate {
	survey := &c.share.survey
	scale := rate / (c.surveyRate() * survey.meanFactor())
	share, stdErr := survey.share()
	e := estimate{share: scale * share, stdErr: scale * stdErr}
	e.margin = sureBy * e.stdErr * (1 - 0.75*float64(survey.phases)/mostPhases)
	return e
}

func (s *survey) exhausted() bool { return s.phases == mostPhases }

func (s *survey) tooEarly() bool {
	uneven := s.frames.ratio() > unevenLoss && s.slope.samples < lossySamples
	return uneven && !s.exhausted() && !s.emptied()
}

// settled returns when the rival will have answered a change of our rate.
func settled(now int64, v view) int64 { return now + second + 2*v.rtt }

// judgeShare ends the survey once it is sure enough, and moves the goal if our share is too large or too small.
func (c *controller) judgeShare(now int64, v view) {
	s := &c.share
	if s.survey.tooEarly() {
		return
	}
	rate := Least(s.goal, c.ceiling)
	e := c.estimate(rate)
	if e.surelyOver(someShare) && s.survey.last.busy {
		s.busyUntil = now + s.patience()
	}
	s.surveyAt = settled(now, v)
	decided := c.judgeHighRate(now, rate, e) || c.judgeAnyRate(now, rate, e)
	if !decided {
		return
	}
	s.surveying = false
	s.goal = max(s.goal, MinRateBPS)
	if Least(s.goal, c.ceiling) == c.ceiling {
		s.goal = max((1+slowGain)*c.ceiling, MinRateBPS) // The path is not what holds the rate down.
	}
	c.set(now, s.goal)
}

// trustsCapacity reports whether the capacity counts for more than the survey. A survey of a short buffer is rough,
// and if we have overloaded the path, its capacity is better known from that.
func (c *controller) trustsCapacity() bool {
	return c.share.short() && c.overloaded(c.share.capacity)
}

// tooLittle returns the share under which we take more.
func (c *controller) tooLittle() float64 {
	if c.trustsCapacity() {
		return fairShare / 2
	}
	return leastShare
}

// judgeHighRate deals with a rate that is most of the known capacity. It reports whether it has come to a decision.
func (c *controller) judgeHighRate(now int64, rate float64, e estimate) bool {
	s := &c.share
	if rate <= mostShare*s.capacity {
		return false
	}
	switch {
	case s.survey.emptied():
		s.goal = emptiedCut * rate
		s.busyUntil = now + s.patience()
	case c.trustsCapacity() && e.surelyOver(someShare):
		s.goal = firstShare * s.capacity
	case c.trustsCapacity() && e.surelyUnder(c.tooLittle()) && s.survey.frames.ratio() <= toleratedLoss:
		s.busyUntil = now // The loss is chance's, and there is no rival.
	case e.surelyOver(mostShare):
		bySurvey := fairShare / min(e.share-e.margin/2, 0.9)
		byCapacity := min(firstShare*s.capacity/rate, gentlestCut)
		s.goal = min(rate, s.capacity) * max(bySurvey, byCapacity)
	default:
		return false
	}
	return true
}

// judgeAnyRate deals with all other findings. It reports whether it has come to a decision.
func (c *controller) judgeAnyRate(now int64, rate float64, e estimate) bool {
	s := &c.share
	full := rate == c.ceiling
	enough := full || e.share-e.stdErr > c.tooLittle()
	fair := enough && e.share+e.stdErr < mostShare
	// Whenever a rival with a fair share pauses, a long queue lets our frames out faster than they were sent.
	crowdsOut := !s.short() && e.share > leastShare && rate > headroom*s.capacity
	// A survey of such a queue takes half a minute to be sure by itself. Where it agrees with that sign, less will do.
	agrees := e.share > mostShare && e.surelyOver(leastShare)

	switch {
	case e.surelyOver(mostShare):
		// Either the path has narrowed or the survey is wrong, so it takes several to lower the rate.
		s.capacity *= narrowedCut
		if s.short() {
			s.surveyAt = now + surveysApart
		}
	case e.surelyUnder(c.tooLittle()) && !full:
		s.goal = rate * min(fairShare/max(e.share+e.margin, 0.1), longestStep)
	case crowdsOut && (agrees || s.survey.exhausted()):
		s.goal = rate / longestStep
	case s.survey.exhausted() || fair:
		lasted := now - s.survey.beganAt
		s.surveyAt = now + min(max(2*lasted, surveysApart), 2*surveysApart)
	default:
		return false
	}
	return true
}
