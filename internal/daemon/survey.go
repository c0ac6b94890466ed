package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"runtime/debug"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/report"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// retryTime spaces the attempts to shape a device that has failed.
	retryTime = time.Second
	// Planning for more than manyFlows leaves tens of megabytes of garbage, which an idle daemon would keep for minutes.
	manyFlows   = 256
	sweepPeriod = 2 * time.Second
)

// patrol is the quick round between surveys.
func (d *daemon) patrol() {
	period := min(surveyPeriod+time.Duration(len(d.plan.Peers))*time.Millisecond, 4*surveyPeriod)
	if time.Since(d.surveyed) >= period-guardPeriod/2 {
		d.survey()
		return
	}
	if s := d.session; s != nil {
		s.holdGate(d.Log)
		d.extras.followHop(s.device, false)
	}
	if d.plan.Lockdown {
		d.unguard = d.guard()
	}
}

// survey looks at the host, and makes what runs fit it.
func (d *daemon) survey() {
	device, err := host.Gather(d.Iface, d.Host, nil)
	switch {
	case errors.Is(err, host.ErrNoDevice):
		d.device, d.fault = host.Device{}, nil
		d.retire()
	case err != nil && d.session != nil && !errors.Is(err, host.ErrUnsupported) && cmp.Or(device.Index, d.device.Index) == d.session.device.Index:
		d.fault, d.planned = err, policy.Facts{} // go on with what we knew
	case err != nil:
		d.device, d.planned = device, policy.Facts{}
		d.block(err)
	default:
		d.device = device
		d.follow()
	}
	if s := d.session; s != nil {
		s.holdGate(d.Log)
		s.observe(d.device)
		d.extras.followHop(d.device, true)
	}
	if d.plan.Lockdown || d.extras.guarded {
		d.unguard = d.guard()
	}
	d.surveyed = time.Now()
	if d.swept != d.plan && len(d.plan.Flows) > manyFlows && time.Since(d.sweptAt) > sweepPeriod {
		d.swept, d.sweptAt = d.plan, time.Now()
		go debug.FreeOSMemory()
	}
	d.publish()
}

// follow plans for the device as it is now, and runs that plan.
func (d *daemon) follow() {
	if facts := d.facts(); !reflect.DeepEqual(facts, d.planned) {
		d.planned = facts
		plan, err := d.config.Plan(facts)
		if err == nil {
			err = d.adopt(plan)
		}
		d.fault, d.unfit = err, err != nil
	}
	s := d.session
	switch {
	case s != nil && s.fits(d.device) && s.helperHolds(d.Log):
		if d.unfit {
			return // the old plan still hides the traffic
		}
		d.fault = s.apply(d.plan) // a cgroup or a device that a selector names may have come or gone
	case d.unfit:
		d.block(d.fault)
	case s != nil && s.failed && sameDevice(s.device, d.device) && time.Since(s.opened) < retryTime:
	default:
		d.retire()
		if err := d.open(); err != nil {
			d.block(err)
			return
		}
		d.fault = nil
	}
}

// open starts to shape the device.
func (d *daemon) open() (err error) {
	d.extras.followHop(d.device, true)
	d.session, err = openSession(d.device, d.plan, &d.extras.hop, true)
	return err
}

// retire ends the session. Its gate stays in force until the next session's replaces it, unless
// its device has gone or has another name now.
func (d *daemon) retire() {
	s := d.session
	if s == nil {
		return
	}
	d.closeSession()
	if s.device.Index != d.device.Index {
		if err := loader.Detach(d.Iface); err != nil {
			d.Log.Error("could not clear up after the device", "error", err)
		}
	}
}

// block makes sure that a device which cannot be shaped has a gate, with no heartbeat behind it.
func (d *daemon) block(why error) {
	d.fault = why
	if s := d.session; s != nil && s.failed && s.device.Index == d.device.Index || d.device.Index == 0 {
		return
	}
	d.retire()
	var err error
	if d.session, err = openSession(d.device, d.plan, nil, false); err != nil {
		d.fault = fmt.Errorf("%w; nor could the gate be attached: %w", why, err)
	}
}

// guard keeps the lockdown rule in step with the plan. The rule lets out only the device that has our gate.
func (d *daemon) guard() error {
	if !d.plan.Lockdown {
		// An earlier daemon's rule, or the one from boot, would cut off a device that is shaped.
		err := loader.Unguard(d.Iface)
		d.extras.guarded = err != nil
		return err
	}
	gated := 0
	if d.session != nil {
		gated = d.session.device.Index
	}
	d.extras.guarded = true
	return loader.Guard(d.Iface, gated)
}

// state is what status reports.
func (d *daemon) state() string {
	switch s := d.session; {
	case s == nil && d.fault == nil, s != nil && !s.failed && !d.device.Up:
		return report.Waiting
	case s == nil:
		if found, _ := loader.Inspect(d.Iface); !found.Gate && !found.Lockdown {
			return report.Off
		}
	case s.engine != nil && s.beating() && s.gateFault == nil:
		return report.Shaping
	}
	return report.Blocked
}
