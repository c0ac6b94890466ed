package daemon

import (
	"cmp"

	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
)

// superviseDataPath gives a running data path what it needs to know, and checks that it holds its rate.
func (s *supervisor) superviseDataPath(sh *shaper, seen bool) {
	if seen {
		sh.observe(s.device)
		if sample, ok := sh.monitor.sample(sh, s.device); ok && s.state.phase == shaping {
			s.throttle.review(sample, sh.governor.sending(), sh.running.plan.RetimeLag)
		}
		s.usage.count(s.device, s.wanted.plan, sh.governor.holdCost())
	}
	s.throttle.expire()
	if cause := cmp.Or(s.throttle.halted, sh.monitor.vanished()); cause != nil {
		s.setback = setback{unsafe, cause}
	}
	sh.governor.set(s.ratesInput(s.settings))
}

func (s *supervisor) ratesInput(settings settings) controls {
	return controls{rate.Input{
		LimitBPS: pairing.Least(settings.loweredBPS, s.throttle.limitBPS), Halted: s.throttle.halted != nil,
		HoldUntil: s.holdUntil, Spent: s.usage.spent(),
	}, s.throttle.extraLag}
}
