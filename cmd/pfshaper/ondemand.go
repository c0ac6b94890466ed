package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/advise"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/simulate"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// This file has the parts of simulate, attack and advise that study cover on demand.

const (
	daysUsage   = "replay the days in `FILE`, one a line, with the second of each page visit"
	rateInUsage = "the `RATE` from the server, if it is not --rate"
)

// holdFlags are the settings of cover on demand that simulate and attack share. Those that are not given are 0.
type holdFlags struct {
	rateInBPS, standbyBPS float64
	hold                  time.Duration
}

func (f *holdFlags) add(flags *pflag.FlagSet) {
	timeFlag(flags, &f.hold, "hold", "on demand: the `TIME` that a hold lasts (default 55s)")
	rateFlag(flags, &f.standbyBPS, "standby", "on demand: the `RATE` each way between holds (default 128kbit)")
}

// over returns the settings with the flags laid over them, and the defaults where both are silent.
func (f *holdFlags) over(s sim.OnDemand) (sim.OnDemand, error) {
	s.DownBPS = cmp.Or(f.rateInBPS, s.DownBPS, s.UpBPS)
	s.StandbyBPS = cmp.Or(f.standbyBPS, s.StandbyBPS, demand.DefaultStandbyBPS)
	s.Hold = cmp.Or(f.hold, s.Hold, demand.DefaultHold)
	return s, s.CheckLevels()
}

// dayFlags are those that simulate and advise share.
type dayFlags struct {
	days         string
	noBackground bool
}

func (f *dayFlags) add(flags *pflag.FlagSet, condition string) {
	flags.StringVar(&f.days, "days", "", condition+daysUsage)
	flags.BoolVar(&f.noBackground, "no-background", false, "with --days: leave out a desktop's polls and sync")
}

func (f *dayFlags) check() error {
	if f.noBackground && f.days == "" {
		return errors.New("--no-background goes with --days, since only days have a background; leave it out")
	}
	return nil
}

func (f *dayFlags) background() sim.Traffic {
	if f.noBackground {
		return nil
	}
	return sim.Desktop()
}

// onDemandFlags are simulate's.
type onDemandFlags struct {
	holdFlags
	dayFlags
	asked bool

	warnings []string // about the configurations
}

func (f *onDemandFlags) add(flags *pflag.FlagSet) {
	flags.BoolVar(&f.asked, "on-demand", false, "simulate cover on demand, as --days and a configuration with that cover imply")
	f.dayFlags.add(flags, "")
	f.holdFlags.add(flags)
}

// noteCap warns if the plan of a configuration has a data cap, which the replay does not keep.
func (f *onDemandFlags) noteCap(path string, plan *policy.Plan) {
	if p := plan.Pairing; p.DataCapBytes > 0 {
		f.warnings = append(f.warnings, fmt.Sprintf("the data_cap of %s, %s a %s, is not applied: these figures are for a pair that never reaches it, and the daemon would stay at standby once it is spent",
			units.Text(path), units.FormatBytes(p.DataCapBytes), p.DataCapPeriod))
	}
}

// planFile plans a configuration, or the defaults if path is "", for the simulated device.
func (f *simulateFlags) planFile(path string, overrides policy.Overrides) (*policy.Plan, error) {
	config, err := policy.Parse("", nil)
	if path != "" {
		config, err = policy.Load(path)
	}
	if err == nil {
		config, err = config.With(overrides)
	}
	if err != nil {
		return nil, err
	}
	plan, _, err := f.device.Plan(config)
	return plan, err
}

// onDemandSettings returns the settings if the flags or the configurations ask for cover on demand, and otherwise nil.
func (f *simulateFlags) onDemandSettings() (*sim.OnDemand, error) {
	if err := f.onDemand.check(); err != nil {
		return nil, err
	}
	overrides := policy.Overrides{Rate: f.overrides.Rate}
	if f.config == "" {
		overrides.MaxDelay = "1h" // this replay keeps no deadline, so none may refuse a rate
	}
	byFlag := f.onDemand.asked || f.onDemand.days != ""
	near, err := f.planFile(f.config, overrides)
	if !byFlag && (err != nil || near.Pairing.Cover != policy.OnDemand || f.oneEnd) {
		if f.onDemand.holdFlags != (holdFlags{}) {
			return nil, cmp.Or(err, errors.New("--rate-in, --hold and --standby go with cover on demand; add --on-demand"))
		}
		return nil, nil // the other simulation reports any fault of the file
	} else if err != nil {
		return nil, err
	}
	s := sim.OnDemand{UpBPS: near.RateBPS, DownBPS: near.Pairing.RateInBPS, StandbyBPS: near.Pairing.StandbyBPS, Hold: near.Pairing.Hold}
	f.onDemand.noteCap(f.config, near)
	if f.farConfig != "" {
		far, err := f.planFile(f.farConfig, policy.Overrides{})
		if err != nil || !byFlag && cmp.Or(far.Pairing.Cover, policy.Always) == policy.Always {
			return nil, err
		}
		s.DownBPS = min(cmp.Or(s.DownBPS, far.RateBPS), far.RateBPS)
		f.onDemand.noteCap(f.farConfig, far)
	}
	for name := range strings.FieldsSeq("max-delay one-end mtu flow slot g tau block cover bernoulli poisson size duration") {
		if f.Changed(name) {
			return nil, fmt.Errorf("--%s does not go with cover on demand; leave it out", name)
		}
	}
	if s, err = f.onDemand.over(s); err != nil {
		return nil, err
	}
	return &s, s.Check()
}

func (f *simulateFlags) simulateOnDemand(ctx context.Context, s cli.Streams, settings sim.OnDemand, in inputs) (err error) {
	if len(in.traces) == 0 {
		return cli.Usagef("cover on demand is simulated on traces, captures or folders; see 'pfshaper simulate --help'")
	}
	job := simulate.OnDemandJob{OnDemand: settings, Background: f.onDemand.background()}
	if f.onDemand.days != "" {
		if job.Days, err = in.loadDays(f.onDemand.days, f.seed); err != nil {
			return err
		}
	}
	in.protect(f.config)
	in.protect(f.farConfig)
	if f.out != "" {
		job.Output, err = simulate.NewOutput(f.out, f.outFormat, in.names, in.files)
		if err != nil {
			return cli.Usage(err)
		}
	}
	report, err := job.Run(ctx, in.traces)
	if err != nil {
		return err
	}
	report.Warnings = append(append(report.Warnings, f.onDemand.warnings...), in.warnings...)
	return printStudy(s, report, report.Warnings, f.asJSON)
}

// loadDays reads the days whose visits load the traces.
func (in *inputs) loadDays(path string, seed uint64) ([]sim.Day, error) {
	if err := sim.CheckPages(in.traces); err != nil {
		return nil, cli.Usage(err)
	}
	in.protect(path)
	return sim.LoadDays(path, seed)
}

// capFlags are advise's.
type capFlags struct {
	dataCap *advise.CapGoal
	dayFlags
}

func parseDataCap(text string) (*advise.CapGoal, error) {
	bytes, period, err := units.ParseDataCap(text)
	return &advise.CapGoal{Bytes: bytes, Period: period}, err
}

func (f *capFlags) add(flags *pflag.FlagSet) {
	typedFlag(flags, &f.dataCap, parseDataCap, "data-cap", "", "advise cover on demand within this much `DATA`, such as 100GB/month")
	f.dayFlags.add(flags, "with --data-cap: ")
}

// goal returns the cap to advise for, without its days, or nil if the flags ask for another kind of advice.
func (f *capFlags) goal(flags *pflag.FlagSet) (*advise.CapGoal, error) {
	if *f == (capFlags{}) {
		return nil, nil
	}
	if err := f.check(); err != nil {
		return nil, err
	}
	if f.dataCap == nil || f.days == "" {
		return nil, errors.New("--data-cap and --days go together, since the cost of cover on demand depends on when you browse")
	}
	for _, name := range []string{"delay", "budget", "mtu", "no-pack"} {
		if flags.Changed(name) {
			return nil, fmt.Errorf("--%s does not go with --data-cap; leave one out", name)
		}
	}
	return f.dataCap, nil
}

func (f *capFlags) advise(ctx context.Context, s cli.Streams, goal advise.CapGoal, in inputs, out, picture string, asJSON bool) (err error) {
	const seed = 1
	goal.Background = f.background()
	if goal.Days, err = in.loadDays(f.days, seed); err != nil {
		return err
	}
	if err := checkAdviceOutputs(out, picture, in); err != nil {
		return cli.Usage(err)
	}
	if picture != "" && !advise.Labelled(in.traces) {
		return cli.Usagef("--plot shows how many pages are identified, so it needs a folder with several visits to each page, named PAGE-VISIT.tsv")
	}
	advice, err := advise.ForCap(ctx, in.traces, goal, func(step string) { fmt.Fprintln(s.Err, step) })
	if errors.Is(err, advise.ErrOutOfReach) {
		return cli.Usage(err)
	} else if err != nil {
		return err
	}
	advice.Warnings = append(advice.Warnings, in.warnings...)
	if err = printStudy(s, advice, advice.Warnings, asJSON); err == nil && out != "" {
		err = advice.Save(out)
	}
	if err != nil || picture == "" {
		return err
	}
	fmt.Fprintln(s.Err, "attacking Tamaraw and FRONT for the picture")
	figure, err := advice.Figure(ctx, in.traces, seed)
	if err != nil {
		return err
	}
	return figure.Save(picture)
}
