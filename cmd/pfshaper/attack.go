package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/cheggaaa/pb/v3"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/attack"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

func init() {
	commands["attack"] = command{
		group:   groupStudy,
		summary: "measure how well an eavesdropper identifies pages, with and without shaping",
		args:    "DIR|SET.npz [FLAGS]",
		help: `Plays an eavesdropper who has to name the page behind each recorded visit: undefended, under pfshaper
in several set-ups, and under the published defences Tamaraw and FRONT. Each row shows its cost.

DIR holds text traces or captures, one a visit: either named PAGE-VISIT.tsv, or in a folder for each
page; --label reads other names. SET.npz holds a row of signed times for each visit as X, and the
pages as y. Record ten visits or more to each.

  pfshaper attack traces/ --rate 5mbit
  pfshaper attack set.npz
  pfshaper attack commands/ --label '^(.*)_5_'`,
		setup: func(flags *pflag.FlagSet) action {
			var o attack.Options
			typedFlag(flags, &o.RateBPS, units.ParseRate, "rate", "10mbit", "the shaper's `RATE` in each direction")
			flags.Uint64Var(&o.Seed, "seed", 1, "`N` seeds the folds, the forest, Tamaraw and FRONT")
			asJSON := flags.Bool("json", false, "print JSON")
			input := newInputFlags(flags).withLabel()
			input.options.MaxTraces = attack.MaxTraces
			var onDemand holdFlags
			rateFlag(flags, &onDemand.rateInBPS, "rate-in", rateInUsage)
			onDemand.add(flags)
			return func(ctx context.Context, s cli.Streams, args []string) (err error) {
				if len(args) != 1 {
					return cli.Usagef("attack takes one folder of labelled traces, or one .npz file; " +
						"see 'pfshaper attack --help'")
				}
				settings, err := onDemand.over(sim.OnDemand{UpBPS: o.RateBPS})
				if err != nil {
					return cli.Usage(err)
				}
				o.RateInBPS, o.Hold, o.StandbyBPS = settings.DownBPS, settings.Hold, settings.StandbyBPS
				in, err := input.load(ctx, s, args)
				if err != nil {
					return err
				}
				var finish func()
				o.Progress, finish = attackProgress(s.Err)
				report, err := attack.Run(ctx, in.traces, o)
				finish()
				if err != nil {
					fmt.Fprint(s.Err, trace.Explain(in.readings))
					printWarnings(s, in.warnings) // files that were skipped may be the cause
					return fmt.Errorf("%s: %w", units.Text(args[0]), err)
				}
				report.Input, report.Warnings = in.readings, append(report.Warnings, in.warnings...)
				return printStudy(s, report, report.Warnings, *asJSON)
			}
		},
	}
}

// attackProgress shows a bar on a terminal, and elsewhere a line for each case.
func attackProgress(w io.Writer) (update func(title string, done float64), finish func()) {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		const steps = 1000
		bar := pb.ProgressBarTemplate(`{{string . "case"}} {{bar .}} {{percent . "%.0f%%"}} {{etime .}}`).New(steps)
		bar.SetWriter(w).SetMaxWidth(100).Set(pb.CleanOnFinish, true).Start()
		return func(title string, done float64) {
			bar.Set("case", fmt.Sprintf("%-30s", title)).SetCurrent(int64(done * steps))
		}, func() { bar.Finish() }
	}
	last := ""
	return func(title string, done float64) {
		if title != last {
			last = title
			fmt.Fprintf(w, "%3.0f%% %s\n", 100*done, title)
		}
	}, func() {}
}
