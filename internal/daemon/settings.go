package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pfshaper/internal/cli"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

var errNoRealTime = errors.New("the clock may not have real-time priority, so this host's load would show in its timing. " +
	"Grant CAP_SYS_NICE (with Docker, --cap-add SYS_NICE) and, where cgroups ration real time, a budget in cpu.rt_runtime_us; " +
	"or accept the leak with power_save = true")

// settings are what the user has asked for.
type settings struct {
	file     *policy.Config
	fromFile bool
	config   *policy.Config // the file, under the flags and raised

	// 'pfshaper rate' sets one of these. A higher rate needs a new plan. A lower one changes only the shares,
	// so that it blocks no peer, and keeps the budget and the re-timer's lag.
	raised     string
	loweredBPS float64

	basics   policy.Facts // the host's name, and the numbers of the file's users
	resolved time.Time
}

// readSettings waits for files, so once the daemon runs the supervisor does not call it itself.
func readSettings(o Options, sys system) (s settings, err error) {
	if s.file, s.fromFile, err = sys.loadConfig(o.Config, o.Iface); err != nil {
		return s, err
	}
	if !s.file.PowerSave() && !sys.mayBeRealTime() {
		return s, errNoRealTime
	}
	s.resolveUsers(o, sys)
	return s.raise(o, "")
}

func (s *settings) resolveUsers(o Options, sys system) {
	s.basics, s.resolved = sys.basics(o.Host, s.file.Users()), time.Now()
}

func (s settings) raise(o Options, rate string) (_ settings, err error) {
	o.Overrides.Rate = cmp.Or(rate, o.Overrides.Rate)
	s.raised, s.loweredBPS = rate, 0
	s.config, err = s.file.With(o.Overrides)
	return s, err
}

// withRate returns the settings after 'pfshaper rate'. It refuses a rate that the file could not have.
func (s *supervisor) withRate(rate string) (settings, error) {
	next, err := s.settings.raise(s.Options, rate)
	if err != nil {
		return next, err
	}
	at, err := s.planFor(next)
	if err == nil && at.plan.RateBPS < s.wanted.plan.RateBPS {
		next = s.settings
		next.loweredBPS = at.plan.RateBPS
	}
	return next, err
}

// afterReload returns the settings for a file that was read again. A rate from 'pfshaper rate' stays, unless the
// file's own has been changed since.
func (s *supervisor) afterReload(next settings, path string) (settings, error) {
	old := s.settings
	switch {
	case old.fromFile && !next.fromFile:
		return next, fmt.Errorf("%s is gone; restore it, or leave only a comment in it to run with the defaults", path)
	case next.fromFile && next.file.Blank():
		return next, fmt.Errorf("%s is empty, perhaps because it is being saved; reload again, or leave a comment in it to run with the defaults", path)
	case old.raised == "" && old.loweredBPS == 0:
		return next, nil
	}
	if now := s.filePlan(next).RateBPS; now != 0 && now != s.filePlan(old).RateBPS {
		return next, nil
	}
	next, err := next.raise(s.Options, old.raised)
	next.loweredBPS = old.loweredBPS
	return next, err
}

// filePlan returns the plan of the file alone, or an empty one if it has none.
func (s *supervisor) filePlan(settings settings) *policy.Plan {
	plan, _ := settings.file.Plan(s.facts(settings))
	return cmp.Or(plan, &policy.Plan{})
}

// change puts new settings in force, or keeps the old ones whole. It passes on the error of getting them.
func (s *supervisor) change(next settings, err error) error { return s.changeKeeping(next, false, err) }

// changeKeeping is change, but can keep the limits that overloads have set.
func (s *supervisor) changeKeeping(next settings, keepLimits bool, err error) error {
	s.notifier.send(systemd.SdNotifyReloading)
	defer s.notifier.send(systemd.SdNotifyReady)
	var wanted planned
	if err == nil {
		wanted, err = s.planFor(next)
	}
	if err = cli.Usage(err); err == nil && s.shaper != nil && s.shaper.fits(s.device) {
		err = s.apply(s.shaper, wanted, next)
	}
	if err != nil {
		s.Log.Error("the change was refused, and the old policy stays", "error", err)
		return err
	}
	s.settings, s.wanted = next, wanted
	if !keepLimits && s.shaper != nil && s.shaper.governor != nil {
		s.shaper.governor.forgive()
	}
	s.reconcile()
	r := s.report()
	s.Log.Info("a new policy is in force", "rate", units.FormatRate(r.RateBPS), "flows", len(r.Flows), "cover_per_day", units.FormatBytes(float64(r.BytesPerDay+r.BytesInPerDay)))
	return nil
}

// configuredBPS is the rate that the user has asked for.
func (s *supervisor) configuredBPS() float64 {
	return pairing.Least(s.wanted.plan.RateBPS, s.settings.loweredBPS)
}
