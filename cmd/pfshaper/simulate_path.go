package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/simulate"
	"pfshaper/policy"
)

// This file has the part of simulate that runs two paired ends over a modelled path.

// pathFlags describe that path. Any of them selects this kind of simulation.
type pathFlags struct {
	downBPS, upBPS       float64
	trace, plot          string
	rtt                  time.Duration
	rival                sim.Algorithm
	scale, loss, reorder float64
	buffer, mtu          int
}

// mobileTrace is the name under which --path-trace makes up a radio link's capacity.
const mobileTrace = "mobile"

func (f *pathFlags) add(flags *pflag.FlagSet) {
	rateFlag(flags, &f.downBPS, "path-down", "run two paired ends over a path that carries this `RATE` towards the client")
	rateFlag(flags, &f.upBPS, "path-up", "the `RATE` that the path carries towards the server (default: any)")
	flags.StringVar(&f.trace, "path-trace", "", "in place of --path-down, a `FILE` with the Mbit/s of each 100 ms, or 'mobile' for swings from 1 to 12")
	flags.Float64Var(&f.scale, "path-scale", 1, "multiply that trace by `FACTOR`")
	typedFlag(flags, &f.rtt, parsePositiveTime, "path-rtt", "40ms", "the path's round-trip `TIME` when nothing waits")
	flags.IntVar(&f.buffer, "path-buffer", path.DefaultBuffer, "the `BYTES` that may wait at its bottleneck")
	flags.Float64Var(&f.loss, "path-loss", 0, "the probability `P` that it loses a packet")
	flags.Float64Var(&f.reorder, "path-reorder", 0, "the probability `P` that it holds a packet back by 10 ms")
	flags.IntVar(&f.mtu, "path-mtu", 0, "it drops packets of more than so many `BYTES`, in silence")
	rivals := oneOf("cubic or bbr", map[string]sim.Algorithm{"cubic": sim.Cubic, "bbr": sim.BBR})
	typedFlag(flags, &f.rival, rivals, "path-rival", "", "a greedy TCP flow of this `KIND`, cubic or bbr, shares the way to the client")
	flags.StringVar(&f.plot, "path-plot", "", "also draw the rate and the capacity to `FILE`, an .svg or .png")
}

// overPath reports whether a flag of the path was given.
func (f *simulateFlags) overPath() (given bool) {
	f.VisitAll(func(flag *pflag.Flag) { given = given || flag.Changed && strings.HasPrefix(flag.Name, "path-") })
	return given
}

// paths returns the two directions that the flags describe.
func (f *simulateFlags) paths() (paths [2]path.Config, err error) {
	p := &f.path
	switch {
	case p.downBPS != 0 && p.trace != "":
		err = errors.New("--path-down does not go with --path-trace; leave one out")
	case f.Changed("path-scale") && (p.trace == "" || !(p.scale >= 1e-3 && p.scale <= 1e3)):
		err = errors.New("--path-scale goes with --path-trace, and is from 0.001 to 1000")
	case p.rtt > 4*time.Second:
		err = errors.New("--path-rtt must be at most 4s")
	case p.buffer < 1500 || p.buffer > 1e8:
		err = errors.New("--path-buffer must be from 1500 to 100000000 bytes")
	case !(p.loss >= 0 && p.loss <= 1 && p.reorder >= 0 && p.reorder <= 1):
		err = errors.New("--path-loss and --path-reorder are probabilities, from 0 to 1: write 2% as 0.02")
	case f.Changed("path-mtu") && p.mtu < 576:
		err = errors.New("--path-mtu must be at least 576 bytes")
	case p.rival != "" && p.downBPS == 0 && p.trace == "":
		err = errors.New("--path-rival needs a bottleneck to share: add --path-down or --path-trace")
	case p.plot != "":
		err = plot.CheckPath(p.plot)
	}
	if err != nil {
		return paths, err
	}
	both := path.Config{Delay: p.rtt / 2, Buffer: p.buffer, MTU: p.mtu, Loss: p.loss, Reorder: p.reorder}
	paths = [2]path.Config{both, both}
	paths[sim.Up].BPS, paths[sim.Down].BPS = p.upBPS, p.downBPS
	var capacity path.Trace
	if p.trace == mobileTrace {
		capacity = path.Mobile(1e6, 12e6, 10*time.Minute, f.seed)
	} else if p.trace != "" {
		capacity, err = path.LoadTrace(p.trace)
	}
	paths[sim.Down].Trace = capacity.Scaled(p.scale)
	return paths, err
}

// pairedEnd returns the end that a configuration describes, as one flow with the deadline of its last.
func (f *simulateFlags) pairedEnd(file string, overrides policy.Overrides) (end sim.EndConfig, warnings []string, err error) {
	if file == "" {
		overrides.Rate = cmp.Or(overrides.Rate, "20mbit")
	}
	f.device.Tunnel = true
	plan, err := f.planFile(file, overrides)
	switch {
	case err != nil:
		return end, nil, err
	case file != "" && !plan.Pairing.Enabled:
		return end, nil, fmt.Errorf("%s: a path is simulated for paired ends; add pair = true, and follow = false to keep the rate fixed", file)
	case plan.FrameSize < pairing.MinFrame:
		return end, nil, fmt.Errorf("paired ends need an MTU of at least %d bytes", pairing.MinFrame)
	case len(plan.Flows) > 1 || plan.Pairing.Cover == policy.OnDemand:
		warnings = []string{file + ": over a path, an end is simulated as one flow whose cover is always on"}
	}
	return sim.EndConfig{
		RateBPS: plan.RateBPS, RateInBPS: plan.Pairing.RateInBPS, Fixed: file != "" && !plan.Pairing.Follow,
		FrameSize: plan.FrameSize, Overhead: plan.WireSize - plan.FrameSize, Deadline: plan.Flows[len(plan.Flows)-1].MaxDelay,
	}, warnings, nil
}

func (f *simulateFlags) pathJob() (job simulate.PathJob, warnings []string, err error) {
	const others = "no-deadline one-end flow slot g tau block cover bernoulli poisson size out out-format on-demand days hold standby"
	for name := range strings.FieldsSeq(others) {
		if f.Changed(name) {
			return job, nil, fmt.Errorf("--%s does not go with a path; leave it out", name)
		}
	}
	job.Seed, job.Rival = f.seed, f.path.rival
	var errs [3]error
	job.Paths, errs[0] = f.paths()
	job.Length = f.duration
	near, far := &job.Ends[sim.Laptop], &job.Ends[sim.Server]
	*near, warnings, errs[1] = f.pairedEnd(f.config, f.overrides)
	near.RateInBPS = cmp.Or(f.onDemand.rateInBPS, near.RateInBPS)
	*far = *near
	far.RateBPS, far.RateInBPS = cmp.Or(near.RateInBPS, near.RateBPS), 0
	if f.farConfig != "" {
		var more []string
		f.device.Host = ""
		*far, more, errs[2] = f.pairedEnd(f.farConfig, policy.Overrides{})
		warnings = append(warnings, more...)
	}
	return job, warnings, cmp.Or(errs[:]...)
}

func (f *simulateFlags) simulateOverPath(ctx context.Context, s cli.Streams, input *inputFlags, args []string) error {
	job, warnings, err := f.pathJob()
	if err != nil {
		return cli.Usage(err)
	}
	in, err := input.load(ctx, s, args)
	if err != nil {
		return err
	}
	for _, file := range []string{f.config, f.farConfig, f.path.trace} {
		in.protect(file)
	}
	if picture, err := os.Stat(f.path.plot); err == nil && slices.ContainsFunc(in.files, func(read os.FileInfo) bool { return os.SameFile(read, picture) }) {
		return cli.Usagef("--path-plot would overwrite an input; name another file")
	}
	job.Traces = in.traces
	if err := job.Check(); err != nil {
		return cli.Usage(err)
	}
	report, err := job.Run(ctx)
	if err != nil {
		return err
	}
	report.Input, report.Warnings = in.readings, append(append(report.Warnings, warnings...), in.warnings...)
	if err := printStudy(s, report, report.Warnings, f.asJSON); err != nil || f.path.plot == "" {
		return err
	}
	return report.Figure().Save(f.path.plot)
}
