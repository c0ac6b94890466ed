package daemon

import (
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// lockdown is the state of the firewall rule that lets out only the device that has our gate. Every daemon keeps
// such a rule. Under lockdown it has no rescue ports, and outlasts a stop.
type lockdown struct {
	inForce bool  // the lockdown rule may be set, by this daemon or before it
	ended   bool  // this daemon has replaced it by the usual rule, and has not set it since
	fault   error // why the rule is not as it should be
}

// keepGuard keeps the rule in step with the plan and the gate.
func (s *supervisor) keepGuard() error {
	l, plan := &s.lockdown, s.wanted.plan
	gated := 0
	if s.shaper != nil {
		gated = s.shaper.device.Index
	}
	if plan.Lockdown {
		l.inForce, l.ended = true, false
		return s.sys.guard(s.Iface, gated)
	}
	err := s.sys.guardWithRescue(s.Iface, gated, plan.RescuePorts)
	switch {
	case err == nil:
	case plan.Accepts(policy.LeakNoFirewall):
		err = s.sys.unguard(s.Iface) // an older rule would cut off the device that is shaped now
	default:
		err = status.WarningOf(err).
			Remedyf("without it a new device's first packets leave unshaped, which %s allows", policy.LeakNoFirewall.Setting())
	}
	if err == nil {
		l.inForce, l.ended = false, l.ended || l.inForce
	}
	return err
}

func (l *lockdown) warn(list *warningList, iface string) {
	list.addError(l.fault)
	if l.ended {
		list.add(status.Warnf("lockdown has ended, since the settings no longer ask for it: "+
			"stopping the daemon now lets the traffic of %s out unshaped", iface).
			Remedyf("if that is a mistake, set lockdown = true and reload"))
	}
}
