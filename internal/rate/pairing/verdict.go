package pairing

// Tuned values.
const (
	leastShare, fairShare, mostShare = 0.36, 0.52, 0.62 // between the outer two the rate is left alone
	someShare                        = 0.2              // a survey that finds this much has found a full bottleneck

	mostSpells  = 32 // in a survey
	sureBy      = 2  // standard errors, and a quarter of that by the end of a survey
	lossySwings = 10 // that a survey needs while frames are lost, since a rival's answer to loss is uneven

	surveysApart = 8 * second // after one that changed nothing, and up to twice that after a long one
)

// settled returns when the rival will have answered a change of our rate.
func settled(now int64, v view) int64 { return now + second + 2*v.rtt }

// judgeShare ends the survey once it is sure enough, and moves the goal if our share is too large or too small.
func (c *controller) judgeShare(now int64, v view) {
	s, survey := &c.share, &c.share.survey
	last := survey.spells == mostSpells
	if survey.frames.ratio() > 0.01 && survey.fit.count < lossySwings && !last && !survey.emptied() {
		return
	}
	goal := Least(s.goal, c.ceiling)
	scale := goal / (c.surveyRate() * (1 - survey.swing/2))
	share, doubt := survey.share()
	share, doubt = scale*share, scale*doubt
	margin := sureBy * doubt * (1 - 0.75*float64(survey.spells)/mostSpells)
	least, most := share-margin, share+margin
	if least > someShare && survey.before[0].busy {
		s.busyUntil = now + s.patience()
	}

	// A survey of a short buffer is rough. If we have overloaded the path, its capacity is better known from that.
	known, tooLittle := s.short() && (c.ceiling == 0 || s.capacity < 0.75*c.ceiling), leastShare
	if known {
		tooLittle = fairShare / 2
	}
	full, mayBeLarge := goal == c.ceiling, goal > mostShare*s.capacity
	s.surveyAt = settled(now, v)
	switch {
	case mayBeLarge && survey.emptied():
		s.goal, s.busyUntil = goal*0.75, now+s.patience()
	case mayBeLarge && known && least > someShare:
		s.goal = firstShare * s.capacity
	case mayBeLarge && known && most < tooLittle && survey.frames.ratio() <= toleratedLoss:
		s.busyUntil = now // The loss is chance's, and there is no rival.
	case mayBeLarge && least > mostShare:
		s.goal = min(goal, s.capacity) * max(fairShare/min(share-margin/2, 0.9), min(firstShare*s.capacity/goal, 0.8))
	case least > mostShare:
		// Either the path has narrowed or the survey is wrong, so it takes several to lower the rate.
		if s.capacity *= 0.85; s.short() {
			s.surveyAt = now + surveysApart
		}
	case most < tooLittle && !full:
		s.goal = goal * min(fairShare/max(most, 0.1), 1+2*maxGain)
	case last && !s.short() && share > leastShare && goal > headroom*s.capacity:
		// Whenever a rival with a fair share pauses, a long queue lets our frames out faster than they were sent.
		s.goal = goal / (1 + 2*maxGain)
	case last || share+doubt < mostShare && (full || share-doubt > tooLittle):
		s.surveyAt = now + min(max(2*(now-survey.beganAt), surveysApart), 2*surveysApart)
	default:
		return
	}
	if s.surveying, s.goal = false, max(s.goal, MinRateBPS); Least(s.goal, c.ceiling) == c.ceiling {
		s.goal = max((1+slowGain)*c.ceiling, MinRateBPS) // The path is not what holds the rate down.
	}
	c.set(now, s.goal)
}
