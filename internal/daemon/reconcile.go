package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/linux/host"
)

const (
	// retryTime spaces the attempts to shape a device that has failed.
	retryTime = time.Second
	// blindTime is how long a tunnel is shaped by what was last seen of it. Beyond that its peers may have changed.
	blindTime = time.Second
)

// tick does the quick checks, or the whole reconciliation if that is due.
func (s *supervisor) tick() {
	s.expireReload()
	period := min(reconcilePeriod+time.Duration(len(s.wanted.plan.Peers))*time.Millisecond, 4*reconcilePeriod)
	if time.Since(s.reconciled) >= period-checkPeriod/2 {
		s.reconcile()
	} else {
		s.checkGate()
	}
}

// checkGate checks the gate's place and the lockdown rule.
func (s *supervisor) checkGate() {
	if sh := s.shaper; sh != nil {
		sh.keepGateFirst(s.Log, s.device.Up)
		s.nextHop.follow(s.sys, sh.device, false)
	}
	s.updateState()
	if s.wanted.plan.Lockdown {
		s.lockdown.fault = s.keepGuard()
	}
}

// reconcile looks at the host, and makes what runs fit it. Whatever fails is tried again the next time.
func (s *supervisor) reconcile() {
	began := time.Now()
	s.followMachine()
	found, seen := s.followDevice()
	s.failure = s.requireCover(found)
	if sh := s.shaper; sh != nil {
		sh.keepGateFirst(s.Log, s.device.Up)
		s.nextHop.follow(s.sys, s.device, true)
		if sh.governor != nil {
			s.superviseDataPath(sh, seen)
		}
	}
	running := s.shaper != nil && s.shaper.governor != nil && s.device.Up && s.failure.severity < unsafe
	resting := running && s.shaper.governor.resting()
	s.services.follow(s.sys, s.wanted.plan, running && !resting)
	s.blockFor(s.flawInCover())
	s.blockFor(s.followFence(s.failure.severity >= unsafe))
	s.pauseScouts()
	s.lockdown.fault = s.keepGuard()
	s.updateState()
	s.tellKeeper()
	s.followIdleMode(resting && s.state.phase == shaping)
	s.publish()
	s.reconciled = time.Now()
	s.reconcileTook = s.reconciled.Sub(began)
}

// followDevice brings the plan and the shaper in line with the device. It reports whether that could be seen whole.
func (s *supervisor) followDevice() (_ failure, seen bool) {
	device, err := s.sys.gather(s.Iface, s.Host, nil)
	sh := s.shaper
	switch {
	case errors.Is(err, host.ErrNoDevice):
		s.device = host.Device{}
		s.retireShaper()
		return failure{}, false
	case err == nil:
		s.carriage.follow(&s.machine.view, &device)
		s.device, s.seenAt = device, time.Now()
		s.replan()
		return s.runPlan(), true
	case sh == nil || errors.Is(err, host.ErrUnsupported) || cmp.Or(device.Index, sh.device.Index) != sh.device.Index:
		if device.Index != 0 {
			s.device = device
		}
		return s.gateOnly(err), false
	case sh.gateOnly:
		return failure{unshapable, err}, false
	case s.failure.severity == unsafe, sh.device.Facts.Link.Layer3() && time.Since(s.seenAt) > blindTime:
		return failure{unsafe, err}, false
	}
	return failure{outdated, err}, false
}

// runPlan makes the wanted plan run on the device.
func (s *supervisor) runPlan() failure {
	sh, w := s.shaper, s.wanted
	switch {
	case sh != nil && sh.fits(s.device) && sh.helperHolds(s.Log):
		// This costs little if nothing has changed. A cgroup or a device that a selector names may have come or gone.
		cause := cmp.Or(s.applyWanted(sh), w.fault)
		switch {
		case cause == nil:
			return failure{}
		case sh.running.covers(s.device.Facts):
			return failure{outdated, cause}
		}
		return failure{unsafe, cause}
	case w.fault != nil && !(w.suits(s.device.Facts) && w.covers(s.device.Facts)):
		return s.gateOnly(w.fault)
	case s.failedJustNow():
		return s.failure
	}
	s.retireShaper()
	if err := s.openShaper(); err != nil {
		return s.gateOnly(err)
	}
	if w.fault != nil {
		return failure{outdated, w.fault}
	}
	return failure{}
}

// failedJustNow reports whether this same device could not be shaped less than retryTime ago.
func (s *supervisor) failedJustNow() bool {
	sh := s.shaper
	if sh == nil || !sh.gateOnly || s.failure.severity != unshapable {
		return false
	}
	return sameDevice(sh.device, s.device) && time.Since(sh.opened) < retryTime
}

// openShaper starts to shape the device.
func (s *supervisor) openShaper() (err error) {
	s.nextHop.follow(s.sys, s.device, true)
	s.shaper, err = s.newShaper(false)
	return err
}

// gateOnly makes sure that a device which cannot be shaped has a gate, with no heartbeat behind it.
func (s *supervisor) gateOnly(why error) failure {
	sh := s.shaper
	blockedAlready := sh != nil && sh.gateOnly && sh.device.Index == s.device.Index
	if s.device.Index != 0 && !blockedAlready {
		s.retireShaper()
		var err error
		s.shaper, err = s.newShaper(true)
		if err != nil {
			why = fmt.Errorf("%w; nor could the gate be attached: %w", why, err)
		}
	}
	return failure{unshapable, why}
}

// retireShaper ends the shaper. Its gate stays in force until the next one's replaces it, unless
// its device has gone or has another name now.
func (s *supervisor) retireShaper() {
	sh := s.shaper
	s.closeShaper()
	if sh != nil && sh.device.Index != s.device.Index {
		if err := s.sys.detach(s.Iface); err != nil {
			s.Log.Error("could not clear up after the device", "error", err)
		}
	}
}

func (s *supervisor) closeShaper() {
	if s.shaper != nil {
		s.shaper.close()
		s.shaper = nil
	}
}
