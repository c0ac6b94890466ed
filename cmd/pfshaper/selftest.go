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
	rateOverride(flags, &o.Rate, "shape at this `RATE` (default: the file's, or 20mbit)")
	flags.StringVar(&o.Host, "host", "", "run the flows of the host `NAME`, in a file that several hosts share")
	typedFlag(flags, &o.Duration, units.ParseTime, "duration", "30s",
		"the `TIME` of each shaped case; longer gives a tighter bound (2m with --standby)")
	loads := oneOf("off, on or both", map[string][]bool{"off": {false}, "on": {true}, "both": {false, true}})
	typedFlag(flags, &o.Loads, loads, "load", "both", "whether the secret also busies every core: `off|on|both`")
	flags.BoolVar(&o.Batched, "batched", false, "allow a rate that pfshaperd would refuse, to measure what it leaks")
	flags.BoolVar(&o.Tunnel, "tunnel", false, "shape inside WireGuard, and attack the ciphertext")
	flags.BoolVar(&o.Pair, "pair", false, "run the daemon at both ends of the tunnel, paired")
	rateFlag(flags, &o.BottleneckBPS, "bottleneck", "pair over a path that carries only this `RATE`, which the ends must follow")
	flags.BoolVar(&o.Standby, "standby", false, "pair with cover on demand, and attack the standby level")
	flags.BoolVar(&o.TLS, "tls", false, "pair with the tunnel in TLS on TCP, as where UDP is blocked")
	isInline := oneOf("drop or inline", map[string]bool{"drop": false, "inline": true})
	typedFlag(flags, &o.Inline, isInline, "far-end", "drop",
		"`drop|inline`: the far end discards frames, or receives them on the sender's CPU")
	asJSON := flags.Bool("json", false, "print JSON")
	return func(ctx context.Context, s cli.Streams, args []string) (err error) {
		if err := noArguments("selftest", args); err != nil {
			return err
		}
		least := selftest.MinDuration
		if o.Standby {
			least = selftest.MinStandbyDuration
			if !flags.Changed("duration") {
				o.Duration = 2 * time.Minute
			}
		}
		if o.Duration < least || o.Duration > selftest.MaxDuration {
			return cli.Usagef("--duration must be from %s to %s", units.FormatTime(least), units.FormatTime(selftest.MaxDuration))
		}
		if o.Standby && o.BottleneckBPS > 0 {
			return cli.Usagef("--standby and --bottleneck are two tests; run one at a time")
		}
		paired := o.Pair || o.Standby || o.TLS || o.BottleneckBPS > 0
		if flags.Changed("far-end") && !o.Inline && paired {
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
