package daemon

import (
	"cmp"
	"time"

	"pfshaper/internal/rate"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

// The causes of a state in which the rates let no private packet out.
var (
	errOnTrial = status.Warning{
		Problem: "its stream had gaps, which would show the traffic, so private packets wait until a lower rate has held",
		Remedy:  "that takes a few seconds",
	}
	errStalled = status.Warning{
		Problem: "this host does not hold even the slowest stream, so gaps would show the traffic",
		Remedy:  "give pfshaperd and the VPN more CPU time, and it goes on by itself",
	}
	errDemoted = status.Warning{
		Problem: "the clock has lost its real-time priority, so this host's load would show in its timing",
		Remedy:  "it needs a rate that leaves its CPU some rest, or power_save = true to accept that",
	}
	errCapUsedUp = status.Warning{
		Problem: "the data cap is used up, so nothing is sent until its period ends",
		Remedy:  "to go on, raise data_cap and reload",
	}
)

// startRates begins what the rates need beside the data path, and returns the function that ends it.
func (s *supervisor) startRates() (stop func()) {
	s.usage = startUsage(s.sys, s.Iface)
	s.memory = startRemembering(s.sys.stateDir, s.Iface)
	s.resumeHold()
	return func() {
		s.screen.end()
		s.memory.close()
		s.usage.close()
	}
}

// superviseDataPath gives a running data path what it needs to know, and checks that it holds its rate.
func (s *supervisor) superviseDataPath(sh *shaper, seen bool) {
	if seen {
		sh.observe(s.device, &s.carriage)
		sh.followPathMTUs(s.device, s.fence.fragments)
		if sample, ok := sh.monitor.sample(sh, s.device); ok {
			sh.governor.review(sample)
		}
		s.usage.countRunning(s.device, s.wanted.plan, sh)
	}
	s.followScreen(s.wanted.plan)
	in := s.ratesInput(sh, s.wanted, s.settings)
	sh.outcome = sh.governor.set(in)
	s.logHolds(sh)
	s.memory.notePairs(sh.peers.list, sh.outcome.unpairedBPS)
	s.memory.save()

	// These last, so the gate drops private packets and opens the rescue ports. During a trial they only wait.
	var lasting error
	switch {
	case in.Allowance.Exhausted:
		lasting = errCapUsedUp
	case sh.outcome.Clock.Stalled && in.Demoted:
		lasting = errDemoted
	case sh.outcome.Clock.Stalled:
		lasting = errStalled
	}
	if cause := cmp.Or(lasting, sh.monitor.vanished()); cause != nil {
		s.failure = failure{unsafe, cause}
	}
}

func (s *supervisor) ratesInput(sh *shaper, wanted planned, settings settings) rate.Input {
	needsRealTime := !wanted.plan.PowerSave && !wanted.plan.Batched
	return rate.Input{
		LoweredBPS: settings.loweredBPS, HoldUntil: s.holdUntil, Allowance: s.usage.allowance(s.sys.now()),
		Quiet: s.whyQuiet(wanted.plan) != "", Timetable: s.timetable(wanted.plan),
		Demoted: needsRealTime && !sh.engine.Health().RealTime,
	}
}

// timeOfDay returns when an instant of the monotonic clock comes.
func (s *supervisor) timeOfDay(at int64) string {
	return time.Now().Add(time.Duration(at - s.sys.now())).Format(time.TimeOnly)
}

// warnOfOverloads says what overloads have taken away, and until when.
func (s *supervisor) warnOfOverloads(list *warningList, v *view) {
	if clock := v.overload.Clock; clock.BPS > 0 {
		w := status.Warnf("the rate has stepped down from %s to %s, since this host or its VPN could not hold more "+
			"and the gaps would show the traffic. It goes back up at %s, or with 'pfshaper reload'",
			units.FormatRate(s.configuredBPS()), units.FormatRate(v.RateBPS), s.timeOfDay(clock.Until()))
		list.addAs("host", w.Remedyf("to avoid the steps, set rate no higher than this"))
	}
	if receiver := v.overload.Receiver; receiver.BPS > 0 {
		w := status.Warnf("what this end asks for has stepped down to %s, since this host could not take in more. "+
			"It goes back up at %s, or with 'pfshaper reload'", units.FormatRate(receiver.BPS), s.timeOfDay(receiver.Until()))
		list.addAs("receiver", w.Remedyf("to avoid the steps, set rate_in no higher than this"))
	}
	if v.ExtraLag > 0 {
		w := status.Warnf("packets wait %s longer, beyond their deadlines, since the VPN was often late and the gaps would show "+
			"the host's load. That ends at %s, or with 'pfshaper reload'", units.FormatTime(v.ExtraLag), s.timeOfDay(v.overload.ExtraLagUntil))
		list.addAs("lag", w.Remedyf("to avoid it, give the VPN a higher priority or raise retime_lag"))
	}
	var limited int
	var until int64
	for i := range v.status {
		if limit, found := v.status[i].Limits.Find(rate.Tunnel); found {
			limited++
			until = max(until, limit.Until)
		}
	}
	if limited > 0 {
		w := status.Warnf("the rate has stepped down for %s, since the VPN did not send the frames on time and the gaps would show "+
			"the traffic. It goes back up by %s, or with 'pfshaper reload'", countPeers(limited), s.timeOfDay(until))
		list.addAs("tunnel", w.Remedyf("check that the VPN has CPU time, and that no two machines use one key"))
	}
}
