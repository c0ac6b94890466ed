package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/figures"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

func init() {
	commands["figures"] = command{
		group:   groupStudy,
		summary: "redraw the figures of the paper behind pfshaper",
		args:    "--out DIR [--traces DIR] [--format svg|png] [--json]",
		help: `Draws figures 2 to 7 of Feghhi, Leith and Karzand, "Proportional Fair Rate Allocation for Private
Shared Networks", as figure2.svg and so on, with the numbers in figure2.csv. Files of those names
are replaced.

The paper does not give its traces, so figures 3 to 5 use one visit to each of the first ten pages
in --traces, or else synthetic page loads, and say so. Figure 2 leaves out Newell's curve, whose
formula the paper does not state.

  pfshaper figures --out figures --traces my-pages --format png`,
		setup: func(flags *pflag.FlagSet) action {
			out := flags.String("out", "", "write to `DIR`, which is created if need be")
			traces := flags.String("traces", "", "take page loads from `DIR`: files named PAGE-VISIT.tsv, or a folder for each page")
			format := flags.String("format", "svg", "the pictures' `FORMAT`: svg or png")
			asJSON := flags.Bool("json", false, "list the files as JSON")
			input := newInputFlags(flags).withLabel()
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("figures", args); err != nil {
					return err
				}
				extension := strings.ToLower(strings.TrimPrefix(*format, "."))
				switch {
				case *out == "":
					return cli.Usagef("figures needs a folder to write to, such as --out figures")
				case extension != "svg" && extension != "png":
					return cli.Usagef("--format must be svg or png, not %s", units.Quote(*format))
				case flags.Changed("traces") && *traces == "":
					return cli.Usagef("--traces is empty; name a folder, or leave it out for synthetic page loads")
				}
				pages, readings, err := figurePages(ctx, s, input, *traces, *out)
				if err != nil {
					return err
				}
				files, err := figures.Write(ctx, *out, extension, pages)
				if err != nil {
					return err
				}
				if *asJSON {
					return json.NewEncoder(s.Out).Encode(map[string]any{"figures": files, "synthetic": *traces == "", "input": readings})
				}
				fmt.Fprint(s.Out, trace.Explain(readings))
				table := tabwriter.NewWriter(s.Out, 0, 0, 2, ' ', 0)
				fmt.Fprintln(table, "PICTURE\tNUMBERS\tSHOWS")
				for _, f := range files {
					fmt.Fprintf(table, "%s\t%s\t%s\n", units.Text(f.Picture), units.Text(f.CSV), f.Title)
				}
				return table.Flush()
			}
		},
	}
}

// figurePages returns the page loads in dir and how they were read, or synthetic ones if dir is "".
func figurePages(ctx context.Context, s cli.Streams, input *inputFlags, dir, out string) (figures.Pages, []trace.Reading, error) {
	if dir == "" {
		fmt.Fprintln(s.Err, "note: figures 3 to 5 show synthetic page loads; give --traces DIR for real ones")
		return figures.Synthetic(), []trace.Reading{}, nil
	}
	from, _ := os.Stat(dir) // SameFile is false if either is missing
	if to, _ := os.Stat(out); os.SameFile(from, to) {
		return figures.Pages{}, nil, cli.Usagef("--out is the folder of the traces, where its CSV files would pass for traces; name another")
	}
	in, err := input.load(ctx, s, []string{dir})
	if err != nil {
		return figures.Pages{}, nil, err
	}
	pages, more, err := figures.Choose(in.traces)
	printWarnings(s, append(in.warnings, more...))
	if err != nil {
		return pages, nil, fmt.Errorf("%s: %w", units.Text(dir), err)
	}
	return pages, in.readings, nil
}
