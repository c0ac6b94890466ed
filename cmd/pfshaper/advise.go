package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/advise"
	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/simulate"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

func init() {
	commands["advise"] = command{
		group:   groupStudy,
		summary: "find the cheapest settings for your traffic",
		args:    "FILE|DIR... --delay TIME | --budget DATA | --data-cap DATA --days FILE [FLAGS]",
		help: `Searches, with the simulator, for the settings of both ends of a WireGuard tunnel, with and without
packing. For --delay it finds the cheapest that keep to it and lose at most 1% of the packets; for
--budget, those with the least delay. It prints a configuration for each end, with cost and slowdown.
For --data-cap it finds the rates and the hold of cover on demand, from page loads and the --days on
which they happen.

Record typical use inside the tunnel, while it is not shaped:

  sudo tcpdump -i wg0 -s 128 -w day.pcap
  pfshaper advise day.pcap --delay 30ms --plot trade-off.svg
  pfshaper advise day.pcap --budget 500GB/month --out configs/
  pfshaper advise pages/ --data-cap 100GB/month --days days.txt`,
		setup: func(flags *pflag.FlagSet) action {
			var goal advise.Goal
			timeFlag(flags, &goal.Delay, "delay", "the mean delay that each end may add, a `TIME` such as 30ms")
			typedFlag(flags, &goal.Budget, units.ParseBudget, "budget", "", "the `DATA` that both ends may send together, such as 500GB/month")
			flags.IntVar(&goal.MTU, "mtu", sim.TunnelMTU, "the tunnel's MTU in `BYTES`")
			flags.BoolVar(&goal.NoPack, "no-pack", false, "do not consider packing")
			out := flags.String("out", "", "also write client.toml and server.toml to `DIR`")
			picture := flags.String("plot", "", "also draw the trade-off to `FILE`, an .svg or .png")
			asJSON := flags.Bool("json", false, "print JSON")
			input := newInputFlags(flags)
			var capped capFlags
			capped.add(flags)
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if len(args) == 0 {
					return cli.Usagef("advise takes traces, captures or folders of them; see 'pfshaper advise --help'")
				}
				capGoal, err := capped.goal(flags)
				if err == nil && capGoal == nil {
					err = checkGoal(goal)
				}
				if err != nil {
					return cli.Usage(err)
				}
				in, err := input.load(ctx, s, args)
				if err != nil {
					return err
				}
				if capGoal != nil {
					return capped.advise(ctx, s, *capGoal, in, *out, *picture, *asJSON)
				}
				if err := checkAdviceOutputs(*out, *picture, in); err != nil {
					return cli.Usage(err)
				}
				advice, err := advise.Run(ctx, in.traces, goal, func(step string) { fmt.Fprintln(s.Err, step) })
				if err != nil {
					printWarnings(s, in.warnings) // A file that was misread may be the cause.
				}
				if errors.Is(err, advise.ErrOutOfReach) {
					return cli.Usage(err)
				} else if err != nil {
					return err
				}
				advice.Input, advice.Warnings = in.readings, append(advice.Warnings, in.warnings...)
				if err = printStudy(s, advice, advice.Warnings, *asJSON); err == nil && *out != "" {
					err = advice.Save(*out)
				}
				if err != nil || *picture == "" {
					return err
				}
				return advice.Figure().Save(*picture)
			}
		},
	}
}

func checkGoal(goal advise.Goal) error {
	switch {
	case (goal.Delay == 0) == (goal.Budget == 0):
		return errors.New("advise needs one goal: --delay, such as 30ms, or --budget or --data-cap, such as 500GB/month")
	case goal.MTU < 68 || goal.MTU > policy.MaxMTU:
		return fmt.Errorf("--mtu must be from 68 to %d bytes", policy.MaxMTU)
	case goal.Budget > 0:
	case goal.Delay < advise.MinDelay || goal.Delay > time.Minute:
		return fmt.Errorf("--delay must be from %s, most of which the clock and the re-timer take, to a minute", units.FormatTime(advise.MinDelay))
	}
	return nil
}

// checkAdviceOutputs refuses, before the search, what could not be written without harm.
func checkAdviceOutputs(out, picture string, in inputs) error {
	for _, path := range advise.Files(out) {
		if _, err := os.Lstat(path); out != "" && err == nil {
			return fmt.Errorf("%s exists, and advise replaces no configuration; remove it, or name another folder", units.Text(path))
		}
	}
	switch {
	case picture == "":
		return nil
	case simulate.IsInput(picture, in.files):
		return errors.New("--plot would overwrite the input; name another file")
	}
	return plot.CheckPath(picture)
}
