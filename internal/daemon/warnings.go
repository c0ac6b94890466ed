package daemon

import (
	"fmt"
	"slices"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

// A warning is a status.Warning with what the log must know of it.
type warning struct {
	status.Warning
	kind     string // tells a new warning from one whose figures have changed
	ofFarEnd bool   // it may only mean that the far end has not been heard yet
}

type warningList []warning

// add adds warnings that are new whenever their words are.
func (l *warningList) add(warnings ...status.Warning) {
	for _, w := range warnings {
		l.addAs(w.Error(), w)
	}
}

// addError adds an error, unless it is nil.
func (l *warningList) addError(err error) {
	if err != nil {
		l.add(status.WarningOf(err))
	}
}

func (l *warningList) addAs(kind string, w status.Warning) {
	*l = append(*l, warning{Warning: w, kind: kind})
}

func (l *warningList) addOfFarEnd(kind string, w status.Warning) {
	*l = append(*l, warning{Warning: w, kind: kind, ofFarEnd: true})
}

// warnings are all that is wrong now, the gravest first. v is nil unless a data path runs.
func (s *supervisor) warnings(v *view) (list warningList) {
	plan := s.wanted.plan
	list.addError(s.state.problem(s.Iface))
	s.lockdown.warn(&list, s.Iface)
	s.machine.warn(&list)
	if v != nil {
		s.warnOfDataPath(&list, v)
	}
	if budget := s.settings.file.Budget(); budget > 0 && plan.BudgetPerDay == 0 {
		cost := plan.BytesPerDay * s.configuredBPS() / plan.RateBPS
		list.add(status.Warnf("the rate of %s overrides the file's budget of %s, and the cover now costs up to %s",
			units.FormatRate(s.configuredBPS()), units.FormatCost(budget), units.FormatCost(cost)))
	}
	s.usage.warn(&list)
	s.memory.warn(&list)
	list.addError(s.services.metricsErr)
	s.LogWriter.warn(&list)
	list.add(status.ParseWarnings(s.device.Warnings...)...)
	list.add(status.ParseWarnings(plan.Warnings...)...)
	if s.machine.cutOff() { // nothing comes back, so nothing of it shows, and the connection says why
		list = slices.DeleteFunc(list, func(w warning) bool { return w.ofFarEnd })
	}
	return list
}

func (s *supervisor) warnOfDataPath(list *warningList, v *view) {
	sh, plan := s.shaper, s.wanted.plan
	s.warnOfOverloads(list, v)
	sh.monitor.warn(list, v.RateBPS)
	sh.tally(v).warn(list, sh)
	list.add(sh.retiming.problems...)
	list.add(sh.binding.missing...)
	if v.fault != nil {
		list.addError(fmt.Errorf("the last rates that worked stay in force: %w", v.fault))
	}
	if accepted := plan.PowerSave || plan.Batched; accepted && !sh.engine.Health().RealTime {
		list.add(status.Warnf("the clock has no real-time priority, so the host's load shows in its timing").
			Remedyf("it needs CAP_SYS_NICE, a cgroup with a real-time budget, and a rate that leaves its CPU some rest"))
	}
}
