package daemon

import (
	"fmt"
	"os"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
)

const (
	// checkPeriod is how often the gate's place and the lockdown rule are checked.
	checkPeriod = 100 * time.Millisecond
	// reconcilePeriod is how often the whole host is looked at; it grows with the number of peers.
	reconcilePeriod = 500 * time.Millisecond
	// settleTime is the least time between the looks that a storm of events asks for.
	settleTime = 20 * time.Millisecond
)

// A supervisor keeps what runs true to the host and the settings. All of it belongs to the goroutine that calls run.
type supervisor struct {
	Options
	sys               system
	reconcileRequests chan struct{} // other goroutines ask here for a look at the host

	settings  settings
	reloader  reloader
	holdUntil int64 // from 'pfshaper hold'
	holdLog   holdLog
	screen    screenWatch

	device    host.Device // as last seen; Index is 0 while it is missing
	seenAt    time.Time
	seniority seniority
	offers    offers
	names     names
	wanted    planned // what should run on that device
	shaper    *shaper // nil while the device has no gate of this daemon's
	failure   failure
	state     state

	machine  machine
	idleMode idleMode
	lockdown lockdown
	fence    fence
	carriage carriage
	nextHop  nextHop
	services services
	usage    *usage
	memory   *remembered
	notifier *notifier
	journal  journal

	started, reconciled time.Time
	reconcileTook       time.Duration

	reconcileDue <-chan time.Time     // set while an event has asked for a reconciliation
	statusCalls  []func(admin.Answer) // that wait for it
}

// events are what the supervisor waits for, beside the time.
type events struct {
	signals <-chan os.Signal
	changed <-chan struct{} // some device, address or route has changed
	calls   <-chan call
}

// A call is a client's request. Its reply may wait for the client.
type call struct {
	admin.Request
	reply func(admin.Answer)
}

func (s *supervisor) run(e events) error {
	s.started, s.notifier = time.Now(), startNotifier(s.sys.notify)
	defer s.notifier.close()
	stopRates := s.startRates()
	defer stopRates()
	defer s.services.close()
	defer s.idleMode.end()
	defer s.fence.close()
	defer s.machine.stop()
	if err := s.start(); err != nil {
		return err
	}
	s.notifier.send(systemd.SdNotifyReady)
	return s.loop(e)
}

func (s *supervisor) loop(e events) error {
	ticker := time.NewTicker(checkPeriod)
	defer ticker.Stop()
	for period := checkPeriod; ; {
		if next := s.tickPeriod(); next != period {
			period = next
			ticker.Reset(period)
		}
		select {
		case sig := <-e.signals:
			switch {
			case sig == syscall.SIGHUP:
				s.beginReload(reloadRequest{})
			case sig == syscall.SIGUSR2 || s.wanted.plan.Lockdown:
				return s.leave()
			default:
				return s.unload()
			}
		case call := <-e.calls:
			if call.Op == admin.Unload {
				err := s.unload()
				call.reply(admin.Answer{})
				return err
			}
			s.takeEvents(e)
			s.serve(call.Request, func(a admin.Answer) { go call.reply(a) })
		case read := <-s.reloader.result:
			s.finishReload(read)
		case answer := <-s.machine.answers:
			answer()
		case <-e.changed:
			s.scheduleReconcile(settleTime)
		case <-s.reconcileRequests:
			s.scheduleReconcile(s.requestSpacing())
		case <-s.reconcileDue:
			s.reconcileDue = nil
			s.reconcile()
			s.answerStatusCalls()
		case <-s.idleMode.rulesChanged:
			s.checkGate()
			s.lockdown.fault = s.keepGuard()
		case <-ticker.C:
			s.tick()
		}
		// After any event, since a change of the period puts off the next tick.
		s.notifier.pet(s.shaper == nil || s.shaper.clockRuns())
	}
}

// takeEvents schedules the reconciliation for events that the loop has not come to yet.
func (s *supervisor) takeEvents(e events) {
	select {
	case <-e.changed:
		s.scheduleReconcile(settleTime)
	case <-s.reconcileRequests:
		s.scheduleReconcile(s.requestSpacing())
	default:
	}
}

// scheduleReconcile has the next reconciliation follow the last by spacing, unless one is due already.
func (s *supervisor) scheduleReconcile(spacing time.Duration) {
	if s.reconcileDue == nil {
		s.reconcileDue = time.After(spacing - time.Since(s.reconciled))
	}
}

// requestSpacing keeps the reconciliations that other goroutines ask for to about a tenth of the time.
func (s *supervisor) requestSpacing() time.Duration {
	return min(max(settleTime, 10*s.reconcileTook), reconcilePeriod)
}

// requestReconcile asks for a look at the host soon. Any goroutine may call it.
func (s *supervisor) requestReconcile() {
	select {
	case s.reconcileRequests <- struct{}{}:
	default:
	}
}

// serve carries out a request, and calls reply once, now or later.
func (s *supervisor) serve(r admin.Request, reply func(admin.Answer)) {
	var err error
	switch r.Op {
	case admin.Status:
		s.serveStatus(reply)
		return
	case admin.Reload:
		s.beginReload(reloadRequest{reply, r.KeepLimits})
		return
	case admin.Refresh, admin.Pause, admin.Portal:
		s.askKeeper(r, reply)
		return
	case admin.Rate:
		err = s.change(s.withRate(r.Rate))
	case admin.Hold:
		err = s.hold(r.Hold)
	case admin.Quiet:
		err = s.quiet(r.Quiet)
	default:
		err = cli.Usagef("this pfshaperd (%s) does not know the request %q", cli.Version(), r.Op)
	}
	reply(s.answer(err))
}

// serveStatus starts no reconciliation. It reads the gate's place and the heartbeat from the kernel, so that the state is
// true now. If an event has told of a change to the host, the answer waits until that is taken in.
func (s *supervisor) serveStatus(reply func(admin.Answer)) {
	if s.reconcileDue != nil {
		s.statusCalls = append(s.statusCalls, reply)
		return
	}
	s.checkGate()
	reply(s.answer(nil))
}

func (s *supervisor) answerStatusCalls() {
	for _, reply := range s.statusCalls {
		reply(s.answer(nil))
	}
	s.statusCalls = nil
}

func (s *supervisor) answer(err error) admin.Answer {
	if err != nil {
		return admin.Answer{Error: err.Error(), Code: cli.Code(err)}
	}
	return admin.Answer{Report: s.report()}
}

// leave exits with the gate in place.
func (s *supervisor) leave() error {
	s.notifier.send(systemd.SdNotifyStopping)
	s.closeShaper()
	s.Log.Warn("stopped; private traffic stays blocked until pfshaperd starts again", "to_unblock", "pfshaper unload --iface "+s.Iface)
	return nil
}

// unload exits with the host as it was.
func (s *supervisor) unload() error {
	s.notifier.send(systemd.SdNotifyStopping)
	s.closeShaper()
	s.fence.close()
	if err := s.sys.unload(s.Iface); err != nil {
		return fmt.Errorf("%w; run 'pfshaper unload --iface %s'", err, s.Iface)
	}
	s.Log.Info("stopped; traffic is no longer shaped")
	return nil
}
