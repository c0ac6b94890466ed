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
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/simulate"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// Generated arrivals last so many slots unless --duration is given, and may be at most so many.
const arrivalSlots, maxArrivals = 1e6, 20e6

func init() {
	commands["simulate"] = command{
		group:   groupStudy,
		summary: "show what shaping would do to your traffic",
		args:    "FILE|DIR... [FLAGS]",
		help: `Runs the daemon's own schedule and queue without a network. It has three uses.

Replay: sends traces, captures or generated arrivals through a constant cover, and reports delay, loss,
duration and overhead. Both ends shape alike unless you say otherwise. The shaper is a configuration,
or a bare --slot with --g slots in every --tau.

  pfshaper simulate visit.pcap --config /etc/pfshaper/wg0.toml --tunnel
  pfshaper simulate traces/ --rate 10mbit --no-deadline --out shaped/
  pfshaper simulate set.npz --rate 10mbit --no-deadline --out shaped.npz
  pfshaper simulate --bernoulli 0.3 --slot 1ms --g 50 --tau 100 --block

Cover on demand: replays page loads from standby, or whole days of them, and reports the wait and the
cost. --on-demand, --days or a configuration with that cover selects it.

  pfshaper simulate pages/ --days days.txt --rate 3mbit --rate-in 25mbit

A pair over a path: runs two paired ends over a modelled path, and reports how their rates follow it.
Any flag that begins with --path selects it.

  pfshaper simulate --rate 3mbit --rate-in 12mbit --path-down 5mbit`,
		setup: setupSimulate,
	}
}

type simulateFlags struct {
	*pflag.FlagSet
	config, farConfig string
	overrides         policy.Overrides
	device            sim.Device
	duration          time.Duration
	seed              uint64
	out, outFormat    string
	asJSON            bool

	replayFlags
	onDemand onDemandFlags
	path     pathFlags
}

// replayFlags are those that only a replay takes.
type replayFlags struct {
	oneEnd, noDeadline bool
	flow               string
	cover              float64

	slot   time.Duration
	g, tau uint32
	block  bool

	bernoulli, poisson float64
	size               int
}

func (f *replayFlags) add(flags *pflag.FlagSet) {
	flags.BoolVar(&f.noDeadline, "no-deadline", false, "drop nothing, to see how long the traffic takes")
	flags.BoolVar(&f.oneEnd, "one-end", false, "leave the far end unshaped")
	flags.StringVar(&f.flow, "flow", "", "put all packets in the flow `NAME`, whatever the selectors say")
	flags.Float64Var(&f.cover, "cover", 1, "fill an idle slot only with probability `Q`, and report the leak")
	timeFlag(flags, &f.slot, "slot", "use no configuration, but slots of this `TIME`")
	flags.Uint32Var(&f.g, "g", 1, "with --slot: send in `N` slots of every tau")
	flags.Uint32Var(&f.tau, "tau", 1, "with --slot: the cycle's length, `N` slots")
	flags.BoolVar(&f.block, "block", false, "with --slot: send the g slots in a row, as the paper does, and not spread out")
	flags.Float64Var(&f.bernoulli, "bernoulli", 0, "use no file, but a packet in each slot with probability `P`")
	flags.Float64Var(&f.poisson, "poisson", 0, "use no file, but Poisson arrivals of `P` packets a slot")
	flags.IntVar(&f.size, "size", 0, "the generated packets' size in `BYTES` (default: the MTU)")
}

// addShared declares the flags that more than one use takes.
func (f *simulateFlags) addShared() {
	f.StringVar(&f.config, "config", "", "shape as the configuration `FILE` says")
	f.StringVar(&f.farConfig, "far-config", "", "the far end's configuration `FILE`, if it differs")
	f.StringVar(&f.device.Host, "host", "", "be the host `NAME` of a shared configuration")
	f.BoolVar(&f.device.Tunnel, "tunnel", false, "shape inside WireGuard, as pack = true implies, and not on Ethernet")
	rateOverride(f.FlagSet, &f.overrides.Rate, "the `RATE` that the flows share (default 20mbit)")
	rateFlag(f.FlagSet, &f.onDemand.rateInBPS, "rate-in", "on demand, or over a path: "+rateInUsage)
	delayOverride(f.FlagSet, &f.overrides.MaxDelay, "not on demand: the deadline on the mean delay, a `TIME` (default 20ms; none with --slot)")
	f.IntVar(&f.device.MTU, "mtu", 0, "not on demand: the device's MTU in `BYTES` (default 1500, or 1420 in a tunnel)")
	timeFlag(f.FlagSet, &f.duration, "duration",
		"not on demand: run for exactly this `TIME` (default: until all is delivered; arrivals last a million slots)")
	f.StringVar(&f.out, "out", "",
		"not over a path: write the shaped traces below `DIR`, or all to one .npz file, or the only one to a .tsv, .cell or .log file")
	f.StringVar(&f.outFormat, "out-format", "", "write them as `FORMAT`: plain (.tsv, the default), wang (.cell), maybenot (.log) or npz")
	f.Uint64Var(&f.seed, "seed", 1, "`N` seeds all that is random")
	f.BoolVar(&f.asJSON, "json", false, "print JSON, with each trace's figures")
}

func setupSimulate(flags *pflag.FlagSet) action {
	f := &simulateFlags{FlagSet: flags}
	f.addShared()
	section(flags, "Replay", f.replayFlags.add)
	section(flags, "Cover on demand", f.onDemand.add)
	section(flags, "A pair over a path", f.path.add)
	var input *inputFlags
	section(flags, "Reading traces", func(flags *pflag.FlagSet) { input = newInputFlags(flags).withLabel() })
	return func(ctx context.Context, s cli.Streams, args []string) error {
		if f.overPath() {
			return f.simulateOverPath(ctx, s, input, args)
		}
		if settings, err := f.onDemandSettings(); err != nil {
			return cli.Usage(err)
		} else if settings != nil {
			in, err := input.load(ctx, s, args)
			if err != nil {
				return err
			}
			return f.simulateOnDemand(ctx, s, *settings, in)
		}
		job, warnings, err := f.job(len(args) > 0)
		if err != nil {
			return cli.Usage(err)
		}
		in, err := input.load(ctx, s, args)
		if err != nil {
			return err
		}
		if job.UpOnly {
			arrivals, err := f.arrivals(job)
			if err != nil {
				return cli.Usage(err)
			}
			in.traces, in.names = []*trace.Trace{arrivals}, []string{arrivals.Name}
		}
		in.protect(f.config)
		in.protect(f.farConfig)
		err = job.Check(in.traces)
		if err == nil && f.out != "" {
			job.Output, err = simulate.NewOutput(f.out, f.outFormat, in.names, in.files)
		}
		if err != nil {
			return cli.Usage(err)
		}
		report, err := job.Run(ctx, in.traces)
		if err != nil {
			return err
		}
		report.Input = in.readings
		report.Warnings = append(append(report.Warnings, warnings...), in.warnings...)
		return printStudy(s, report, report.Warnings, f.asJSON)
	}
}

// consistent refuses flags that contradict each other, or that would do nothing.
func (f *simulateFlags) consistent(files bool) error {
	for name, others := range map[string]string{
		"slot": "config rate far-config tunnel host flow", "no-deadline": "max-delay", "one-end": "far-config",
		"bernoulli": "poisson far-config client", "poisson": "far-config client",
	} {
		for other := range strings.FieldsSeq(others) {
			if f.Changed(name) && f.Changed(other) {
				return fmt.Errorf("--%s does not go with --%s; leave one out", name, other)
			}
		}
	}
	generated := f.Changed("bernoulli") || f.Changed("poisson")
	switch {
	case files == generated:
		return errors.New("simulate takes either traces, captures and folders, or --bernoulli P or --poisson P; see 'pfshaper simulate --help'")
	case f.outFormat != "" && f.out == "":
		return errors.New("--out-format needs --out, which says where to write")
	case f.slot == 0 && (f.Changed("g") || f.Changed("tau") || f.block):
		return errors.New("--g, --tau and --block need --slot, such as --slot 10ms")
	case f.g < 1 || f.g > f.tau:
		return fmt.Errorf("--g must be from 1 to --tau, which is %d", f.tau)
	case !(f.cover >= 0 && f.cover <= 1):
		return errors.New("--cover is a probability, from 0 to 1")
	case f.Changed("bernoulli") && !(f.bernoulli > 0 && f.bernoulli <= 1):
		return errors.New("--bernoulli is a probability, above 0 and at most 1")
	case f.Changed("poisson") && !(f.poisson > 0):
		return errors.New("--poisson is the mean number of packets a slot, above 0")
	case f.Changed("size") && (!generated || f.size < 1 || f.size > 65535):
		return errors.New("--size goes with --bernoulli or --poisson, and is from 1 to 65535 bytes")
	case f.Changed("mtu") && (f.device.MTU < 68 || f.device.MTU > policy.MaxMTU):
		return fmt.Errorf("--mtu must be from 68 to %d bytes", policy.MaxMTU)
	}
	return nil
}

func (f *simulateFlags) job(files bool) (job simulate.Job, warnings []string, err error) {
	if err := f.consistent(files); err != nil {
		return job, nil, err
	}
	job = simulate.Job{Flow: f.flow, Seed: f.seed, Bernoulli: f.bernoulli, UpOnly: !files, Window: f.duration}
	if job.Up, warnings, err = f.shaper(f.config, f.overrides); err != nil {
		return job, nil, err
	}
	switch {
	case f.oneEnd || job.UpOnly:
		job.Down = sim.Unshaped(job.Up.MTU, job.Up.Header+job.Up.WireSize-job.Up.FrameSize)
	case f.farConfig != "":
		f.device.Tunnel, f.device.Host = job.Up.Tunnel, ""
		var more []string
		job.Down, more, err = f.shaper(f.farConfig, policy.Overrides{})
		warnings = append(warnings, more...)
	default:
		job.Down, job.Mirror = job.Up, true
	}
	if err == nil && job.Up.Pack != job.Down.Pack && !job.UpOnly {
		job.Up.Pack, job.Down.Pack = false, false
		warnings = append(warnings, "only one end has pack = true, so neither packs, and packets longer than a frame are lost")
	}
	return job, warnings, err
}

func (f *simulateFlags) shaper(path string, overrides policy.Overrides) (s sim.Shaper, warnings []string, err error) {
	if f.slot != 0 {
		deadline, _ := units.ParseTime(overrides.MaxDelay) // 0 unless the flag was given, which has checked it
		s = sim.Bare(f.slot, f.g, f.tau).WithDeadline(deadline)
		s.Block, s.MTU = f.block, cmp.Or(f.device.MTU, s.MTU)
		s.FrameSize, s.WireSize = s.MTU+s.Header, s.MTU+s.Header
	} else {
		config, err := policy.Parse("", nil)
		if path != "" {
			config, err = policy.Load(path)
		}
		if f.noDeadline {
			overrides.MaxDelay = "1h" // a rate is not refused for a deadline that is not kept
			if path != "" {
				overrides.MaxDelay = "" // but a file's deadlines decide its shares
			}
		}
		if err == nil {
			config, err = config.With(overrides)
		}
		var plan *policy.Plan
		if err == nil {
			plan, s, err = f.device.Plan(config)
		}
		if err != nil {
			return s, nil, err
		}
		warnings = plan.Warnings
	}
	s.Silence = 1 - f.cover
	if f.noDeadline {
		s = s.WithDeadline(0)
	}
	return s, warnings, err
}

func (f *simulateFlags) arrivals(job simulate.Job) (*trace.Trace, error) {
	generate, name, p := sim.Bernoulli, "bernoulli", f.bernoulli
	if p == 0 {
		generate, name, p = sim.Poisson, "poisson", f.poisson
	}
	size := cmp.Or(f.size, job.Up.MTU)
	until := cmp.Or(job.Window, time.Duration(min(arrivalSlots*job.Up.SlotNS, 1e18)))
	if n := p * float64(until) / job.Up.SlotNS * float64((size-1)/job.Up.MTU+1); n > maxArrivals {
		return nil, fmt.Errorf("that makes %.3g packets, and at most %.0f fit; give a shorter --duration", n, maxArrivals)
	}
	return &trace.Trace{Name: name, Packets: generate(p, job.Up.SlotNS, until, size, f.seed)}, nil
}
