package daemon

import "fmt"

// lockdown is the state of the firewall rule that lets out only the device that has our gate.
type lockdown struct {
	inForce bool  // the rule may be set, by this daemon or before it
	ended   bool  // this daemon has removed it, and has not set it since
	fault   error // why the rule is not as it should be
}

// keepLockdown keeps the rule in step with the plan.
func (s *supervisor) keepLockdown() error {
	l := &s.lockdown
	if s.wanted.plan.Lockdown {
		gated := 0
		if s.shaper != nil {
			gated = s.shaper.device.Index
		}
		l.inForce, l.ended = true, false
		return s.sys.guard(s.Iface, gated)
	}
	// An earlier daemon's rule, or the one from boot, would cut off a device that is shaped.
	err := s.sys.unguard(s.Iface)
	if err == nil {
		l.inForce, l.ended = false, l.ended || l.inForce
	}
	return err
}

func (l *lockdown) warnings(iface string) (all []warning) {
	if l.fault != nil {
		all = plain(l.fault.Error())
	}
	if l.ended {
		all = append(all, plain(fmt.Sprintf("lockdown has ended, since the settings no longer ask for it: stopping the daemon now lets the traffic of %s out unshaped. "+
			"If that is a mistake, set lockdown = true and reload", iface))...)
	}
	return all
}
