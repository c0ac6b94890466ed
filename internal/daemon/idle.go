package daemon

import (
	"cmp"
	"slices"
	"time"

	"pfshaper/policy"
)

// idlePeriod is how often the whole host is looked at in idle mode.
const idlePeriod = 5 * time.Second

// idleMode is the time in which a device's one far end is on standby. To save power the supervisor then looks at the
// host less often, and checks the gate and the lockdown rule only when a cheaper watch tells it to. The zero value is off.
type idleMode struct {
	ifindex      int
	rulesChanged <-chan struct{}
	stopWatching func()
}

// allowsIdleMode reports whether the plan is a laptop's. A gateway's peers and a cgroup come and go with no event to tell of it.
func allowsIdleMode(plan *policy.Plan, ends int) bool {
	return ends == 1 && runsOnDemand(plan) && !slices.ContainsFunc(plan.Flows, func(f policy.Flow) bool { return len(f.Match.Cgroup) > 0 })
}

// followIdleMode begins or ends idle mode. Without a watch there is none.
func (s *supervisor) followIdleMode(resting bool) {
	resting = resting && allowsIdleMode(s.wanted.plan, len(s.shaper.peers.list))
	if !resting || s.idleMode.ifindex != s.device.Index {
		s.idleMode.end()
	}
	if !resting || s.idleMode.stopWatching != nil {
		return
	}
	if changed, stop, err := s.sys.watchRules(s.device.Index, checkPeriod); err == nil {
		s.idleMode = idleMode{s.device.Index, changed, stop}
		s.checkGate() // for what has changed before the watch began
	}
}

func (m *idleMode) end() {
	if m.stopWatching != nil {
		m.stopWatching()
	}
	*m = idleMode{}
}

// settled reports whether nothing is amiss or under way. Such things are followed at the usual pace, also in idle mode.
func (s *supervisor) settled() bool {
	if s.state != (state{phase: shaping}) || s.lockdown.fault != nil || s.reloader.result != nil {
		return false
	}
	return !s.shaper.outcome.Troubled && s.shaper.monitor.unsent.samples == 0
}

// tickPeriod returns the time between ticks.
func (s *supervisor) tickPeriod() time.Duration {
	if s.idleMode.stopWatching == nil || !s.settled() {
		return checkPeriod
	}
	return min(idlePeriod, cmp.Or(2*s.notifier.period, idlePeriod)) // half of the watchdog's limit
}
