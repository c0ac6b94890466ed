package daemon

import (
	"cmp"
	"slices"
	"time"

	"pfshaper/policy"
)

// lullPeriod is how often the whole host is looked at in a lull.
const lullPeriod = 5 * time.Second

// A lull is the time in which a device's one far end is on standby. To save power the supervisor then looks at the
// host less often, and checks the gate and the lockdown rule only when a cheaper watch tells it to. The zero value is no lull.
type lull struct {
	ifindex      int
	rulesChanged <-chan struct{}
	stopWatching func()
}

// allowsLull reports whether the plan is a laptop's. A gateway's peers and a cgroup come and go with no event to tell of it.
func allowsLull(plan *policy.Plan, ends int) bool {
	return ends == 1 && runsOnDemand(plan) && !slices.ContainsFunc(plan.Flows, func(f policy.Flow) bool { return len(f.Match.Cgroup) > 0 })
}

// followLull begins or ends the lull. Without a watch there is none.
func (s *supervisor) followLull(resting bool) {
	resting = resting && allowsLull(s.wanted.plan, len(s.shaper.peers.list))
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
		s.shaper.outcome.Troubled || s.shaper.monitor.unsent.samples > 0 {
		return checkPeriod
	}
	return min(lullPeriod, cmp.Or(2*s.notifier.period, lullPeriod)) // half of the watchdog's limit
}
