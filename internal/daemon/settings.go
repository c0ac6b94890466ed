package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pfshaper/internal/cli"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// settings are what the user has asked for.
type settings struct {
	file     *policy.Config
	fromFile bool
	rate     string         // from 'pfshaper rate', or empty
	config   *policy.Config // the file, under the flags and rate
}

func readSettings(o Options) (s settings, err error) {
	s.file, s.fromFile, err = host.LoadConfig(o.Config, o.Iface)
	if err != nil {
		return s, err
	}
	return s.withRate(o, "")
}

func (s settings) withRate(o Options, rate string) (_ settings, err error) {
	o.Overrides.Rate = cmp.Or(rate, o.Overrides.Rate)
	s.rate = rate
	s.config, err = s.file.With(o.Overrides)
	return s, err
}

// reload reads the file again. A rate from 'pfshaper rate' stays, unless the file's own has been changed since.
func (d *daemon) reload() (settings, error) {
	s, err := readSettings(d.Options)
	if err == nil && d.fromFile && !s.fromFile {
		err = fmt.Errorf("%s is gone; restore it, or empty it to run with the defaults", host.ConfigPath(d.Iface))
	}
	if err != nil || d.rate == "" {
		return s, err
	}
	if now := d.fileRate(s.file); now != 0 && now != d.fileRate(d.file) {
		return s, nil
	}
	return s.withRate(d.Options, d.rate)
}

func (d *daemon) fileRate(file *policy.Config) float64 {
	if plan, err := file.Plan(d.factsFor(file)); err == nil {
		return plan.RateBPS
	}
	return 0
}

// change puts new settings in force, or keeps the old ones whole.
func (d *daemon) change(read func() (settings, error)) (err error) {
	notify(systemd.SdNotifyReloading)
	defer notify(systemd.SdNotifyReady)
	defer func() {
		if err != nil {
			d.Log.Error("the change was refused, and the old policy stays", "error", err)
		}
	}()
	s, err := read()
	if err != nil {
		return cli.Usage(err)
	}
	facts := d.factsFor(s.config)
	plan, err := s.config.Plan(facts)
	if err != nil {
		return cli.Usage(err)
	}
	if err := d.adopt(plan); err != nil {
		return err
	}
	d.settings, d.planned, d.fault, d.unfit = s, facts, nil, false
	d.Log.Info("a new policy is in force", "rate", units.FormatRate(plan.RateBPS), "flows", len(plan.Flows),
		"cover_per_day", units.FormatBytes(plan.BytesPerDay))
	d.survey()
	return nil
}

// adopt makes a plan the current one, in the session too if that can run it.
func (d *daemon) adopt(plan *policy.Plan) error {
	err := d.extras.apply(plan)
	if err == nil && d.session != nil && d.session.fits(d.device) {
		err = d.session.apply(plan)
	}
	if err != nil {
		return errors.Join(err, d.extras.apply(d.plan))
	}
	d.plan = plan
	return nil
}

func (d *daemon) facts() policy.Facts { return d.factsFor(d.config) }

func (d *daemon) factsFor(config *policy.Config) policy.Facts {
	facts, basics := d.device.Facts, host.Basics(d.Host, config.Users())
	facts.Host, facts.Users, facts.Peers = basics.Host, basics.Users, d.seniority.order(facts.Peers)
	return facts
}

// seniority remembers in which order peers appeared, so that a newcomer never displaces one that is served.
type seniority struct {
	rank map[string]int
	next int
}

func (s *seniority) order(peers []policy.Peer) []policy.Peer {
	rank := make(map[string]int, len(peers))
	for _, p := range peers {
		r, known := s.rank[p.PublicKey]
		if !known {
			r, s.next = s.next, s.next+1
		}
		rank[p.PublicKey] = r
	}
	s.rank = rank
	return slices.SortedFunc(slices.Values(peers), func(a, b policy.Peer) int { return rank[a.PublicKey] - rank[b.PublicKey] })
}
