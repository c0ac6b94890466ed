package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/check/selftest"
	"pfshaper/internal/cli"
	"pfshaper/internal/units"
)

func init() {
	commands["selftest"] = command{
		group:   groupTry,
		summary: "measure what this machine's clock leaks, by attacking it",
		args:    "[FLAGS]",
		help: `Runs pfshaperd between two namespaces, hides random bits in the traffic, and attacks a capture
of it. Reports how many bits the attack reads, beside an unshaped control. It touches no real
interface. Leave the machine idle meanwhile. The exit code is 0 whatever the verdict.

Example: sudo pfshaper selftest --rate 100mbit --duration 5m
Example: sudo pfshaper selftest --bottleneck 5mbit`,
		setup: setupSelftest,
	}
}

func setupSelftest(flags *pflag.FlagSet) action {
	var o selftest.Options
	config := flags.String("config", "", "test the flows and settings of this `FILE`")
	flags.StringVar(&o.Rate, "rate", "", "shape at this `RATE` (default: the file's, or 20mbit)")
	flags.StringVar(&o.Host, "host", "", "run the flows of the host `NAME`, in a file that several hosts share")
	duration := flags.String("duration", "30s", "the `TIME` of each shaped case; longer gives a tighter bound (2m with --standby)")
	load := flags.String("load", "both", "whether the secret also busies every core: `off|on|both`")
	flags.BoolVar(&o.Batched, "batched", false, "allow a rate that pfshaperd would refuse, to measure what it leaks")
	flags.BoolVar(&o.Tunnel, "tunnel", false, "shape inside WireGuard, and attack the ciphertext")
	flags.BoolVar(&o.Pair, "pair", false, "run the daemon at both ends of the tunnel, paired")
	bottleneck := flags.String("bottleneck", "", "pair over a path that carries only this `RATE`, which the ends must follow")
	flags.BoolVar(&o.Standby, "standby", false, "pair with cover on demand, and attack the standby level")
	farEnd := flags.String("far-end", "drop", "`drop|inline`: the far end discards frames, or receives them on the sender's CPU")
	asJSON := flags.Bool("json", false, "print JSON")
	return func(ctx context.Context, s cli.Streams, args []string) (err error) {
		if err := noArguments("selftest", args); err != nil {
			return err
		}
		least := selftest.MinDuration
		if o.Standby {
			if least = selftest.MinStandbyDuration; !flags.Changed("duration") {
				*duration = "2m"
			}
		}
		if o.Duration, err = units.ParseTime(*duration); err != nil {
			return cli.Usagef("--duration: %w", err)
		}
		if o.Duration < least || o.Duration > selftest.MaxDuration {
			return cli.Usagef("--duration must be from %s to %s", units.FormatTime(least), units.FormatTime(selftest.MaxDuration))
		}
		if o.Loads = map[string][]bool{"off": {false}, "on": {true}, "both": {false, true}}[*load]; o.Loads == nil {
			return cli.Usagef("--load is off, on or both, not %s", units.Quote(*load))
		}
		if o.Inline = *farEnd == "inline"; !o.Inline && *farEnd != "drop" {
			return cli.Usagef("--far-end is drop or inline, not %s", units.Quote(*farEnd))
		}
		if _, err := units.ParseRate(o.Rate); err != nil && flags.Changed("rate") {
			return cli.Usagef("--rate: %w", err)
		}
		if flags.Changed("bottleneck") {
			if o.BottleneckBPS, err = units.ParseRate(*bottleneck); err != nil {
				return cli.Usagef("--bottleneck: %w", err)
			}
			if o.Standby {
				return cli.Usagef("--standby and --bottleneck are two tests; run one at a time")
			}
		}
		if flags.Changed("far-end") && !o.Inline && (o.Pair || o.Standby || o.BottleneckBPS > 0) {
			return cli.Usagef("a paired far end must receive its frames; leave out --far-end drop")
		}
		if flags.Changed("config") {
			if o.Config, err = selftest.LoadConfig(*config); err != nil {
				return cli.Usage(err)
			}
		}
		if o.Binaries, err = labBinaries("selftest"); err != nil {
			return err
		}
		// A line and no progress bar, whose redrawing would be load on the machine under test.
		o.Begin = func(name string, length time.Duration) {
			fmt.Fprintf(s.Err, "Measuring for %s, until %s: %s\n", units.FormatTime(length), time.Now().Add(length).Format(time.TimeOnly), name)
		}
		report, err := selftest.Run(ctx, o)
		if err != nil {
			return err
		}
		return printStudy(s, report, nil, *asJSON)
	}
}
