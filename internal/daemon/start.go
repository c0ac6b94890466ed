package daemon

import (
	"cmp"
	"errors"
	"reflect"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rundir"
)

// secondLookTime is how long a start that has failed waits to see whether its device is being made or removed.
const secondLookTime = 300 * time.Millisecond

// newSupervisor finds all that is wrong with the command line and the file, before the kernel is touched.
func newSupervisor(o Options, sys system) (_ *supervisor, err error) {
	s := &supervisor{Options: o, sys: sys, reconcileRequests: make(chan struct{}, 1)}
	r, err := sys.findRecord(o.Iface)
	if err != nil {
		return nil, err
	}
	s.machine, s.Wait = newMachine(r), o.Wait || r != nil
	if s.settings, err = readSettings(o, sys); err != nil {
		return nil, cli.Usage(err)
	}
	err = s.planFirst()
	missing := errors.Is(err, host.ErrNoDevice)
	awaited := missing && s.Wait && rundir.CheckName(o.Iface) == nil
	switch {
	case err == nil:
		return s, nil
	case awaited, !missing && s.deviceInFlux():
		s.device = host.Device{}
		s.wanted, err = s.planFor(s.settings)
		return s, cli.Usage(err)
	case missing:
		return nil, cli.Usagef("%w (--wait waits for one that is created later)", err)
	}
	return nil, err
}

// planFirst looks at the device, and plans for it.
func (s *supervisor) planFirst() (err error) {
	s.device, err = s.sys.gather(s.Iface, s.Host, nil)
	if errors.Is(err, host.ErrUnsupported) {
		return cli.Usage(err)
	}
	if err != nil {
		s.device = host.Device{}
		return err
	}
	s.wanted, err = s.planFor(s.settings)
	return cli.Usage(err)
}

// deviceInFlux is asked after any step of the start has failed. It reports whether the daemon waits for its device,
// and that has gone, changed or cannot be seen. The failure then says nothing of the settings, and the loop takes over.
func (s *supervisor) deviceInFlux() bool {
	if !s.Wait {
		return false
	}
	time.Sleep(secondLookTime)
	now, err := s.sys.gather(s.Iface, s.Host, nil)
	if err != nil && !errors.Is(err, host.ErrUnsupported) {
		return true
	}
	was := s.device
	return now.Index != was.Index || now.Up != was.Up || !reflect.DeepEqual(withoutEndpoints(now.Facts), withoutEndpoints(was.Facts))
}

// start succeeds whole, or leaves what it found: nothing, or an earlier daemon's gate and rule.
func (s *supervisor) start() error {
	found, err := s.sys.inspect(s.Iface)
	if err != nil {
		return err
	}
	s.seenAt, s.lockdown.inForce = time.Now(), found.Lockdown
	s.usage.begin(s.device, s.wanted.plan)
	if err := s.takeDevice(); err != nil {
		s.closeShaper()
		if !found.Gate {
			err = errors.Join(err, s.sys.detach(s.Iface))
		}
		if !found.Guarded {
			err = errors.Join(err, s.sys.unguard(s.Iface))
		}
		return err
	}
	if found.Gate {
		s.Log.Info("took over the gate of an earlier daemon")
	}
	if err := cmp.Or(s.carriage.startTrialCarrier(s.Log), s.startKeeper()); err != nil {
		s.closeShaper()
		return err
	}
	s.reconcile()
	return nil
}

// takeDevice attaches the first gate, and guards the device's name.
func (s *supervisor) takeDevice() error {
	if s.device.Index != 0 {
		if err := s.openFirstShaper(); err != nil {
			return err
		}
	}
	return s.keepGuard()
}

func (s *supervisor) openFirstShaper() error {
	err := s.openShaper()
	if err == nil || !s.Wait {
		return err
	}
	if s.deviceInFlux() {
		return nil
	}
	// The device may have been down for just a moment.
	if err := s.openShaper(); err != nil && !s.deviceInFlux() {
		return err
	}
	return nil
}
