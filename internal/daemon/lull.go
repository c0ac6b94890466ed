package daemon

import (
	"cmp"
	"slices"
	"time"

	"pfshaper/policy"
)

// lullPeriod is how often the whole host is looked at in a lull.
const lullPeriod = 1500 * time.Millisecond

// A lull is the time in which all ends are on standby. To save power the supervisor then looks at the host less often,
// and checks the gate and the lockdown rule only when a cheaper watch tells it to. The zero value is no lull.
type lull struct {
	ifindex      int
	rulesChanged <-chan struct{}
	stopWatching func()
}

// followLull begins or ends the lull. There is none without a watch, nor with a cgroup in the plan: only a look finds
// one that is new, and until then its packets may go to a flow that is not private.
func (s *supervisor) followLull(resting bool) {
	resting = resting && !slices.ContainsFunc(s.wanted.plan.Flows, func(f policy.Flow) bool { return len(f.Match.Cgroup) > 0 })
	if !resting || s.lull.ifindex != s.device.Index {
		s.lull.end()
	}
	if !resting || s.lull.stopWatching != nil {
		return
	}
	if changed, stop, err := s.sys.watchRules(s.device.Index, checkPeriod); err == nil {
		s.lull = lull{s.device.Index, changed, stop}
		s.patrol() // for what has changed before the watch began
	}
}

func (l *lull) end() {
	if l.stopWatching != nil {
		l.stopWatching()
	}
	*l = lull{}
}

// tickPeriod returns the time between ticks. Anything that is amiss or under way is followed at the usual pace, also in a lull.
func (s *supervisor) tickPeriod() time.Duration {
	if s.lull.stopWatching == nil || s.state != (state{phase: shaping}) || s.lockdown.fault != nil || s.reloader.result != nil ||
		s.throttle.failures != 0 || s.shaper.monitor.unsent.samples > 0 {
		return checkPeriod
	}
	return min(lullPeriod, cmp.Or(s.notifier.period, lullPeriod))
}
