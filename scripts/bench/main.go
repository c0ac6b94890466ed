// Command bench measures pfshaper beside what it competes with, in one run, in namespaces of its own.
// It needs root and an otherwise idle machine; 'make bench' runs it. docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/cli"
)

// A part is one group of measurements, which gets a fresh pair of hosts.
type part struct {
	name    string
	measure func(*rig) error
}

var parts = []part{
	{"link", (*rig).link}, {"dummies", (*rig).dummies}, {"flows", (*rig).flows}, {"connections", (*rig).connections},
	{"wireguard", (*rig).wireGuard}, {"cost", (*rig).cost}, {"reload", (*rig).reload}, {"clock", (*rig).clock},
	{"paired", (*rig).paired}, {"distance", (*rig).distance}, {"ping", (*rig).ping}, {"page", (*rig).page},
	{"standby", (*rig).standby}, {"shares", (*rig).shares}, {"crowd", (*rig).crowd},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	s := cli.Streams{In: os.Stdin, Out: os.Stdout, Err: os.Stderr}
	code := cli.Finish("bench", s, run(ctx, s))
	stop()
	os.Exit(code)
}

func run(ctx context.Context, s cli.Streams) error {
	var names []string
	for _, p := range parts {
		names = append(names, p.name)
	}
	flags := pflag.NewFlagSet("bench", pflag.ContinueOnError)
	runs := flags.Int("runs", 5, "take the median of this many runs")
	only := flags.StringSlice("only", names, "the parts to run")
	limit := flags.Float64("paired-limit", 0, "keep the part 'paired' and its baseline under this many `Mbit/s`")
	child := flags.String("clock-child", "", "")
	_ = flags.MarkHidden("clock-child")
	if err := cli.Parse(flags, "Usage: bench [FLAGS]\n\nPFSHAPER_BIN names the folder that holds pfshaperd and pfshaper.", os.Args[1:], s); err != nil {
		return err
	}
	if *child != "" {
		return clockChild(*child)
	}
	dir := os.Getenv("PFSHAPER_BIN")
	if dir == "" || os.Geteuid() != 0 {
		return cli.Usagef("run 'sudo make bench'")
	}
	if *runs < 1 || slices.ContainsFunc(*only, func(name string) bool { return !slices.Contains(names, name) }) {
		return cli.Usagef("--runs takes 1 or more, and --only any of %s", strings.Join(names, ", "))
	}
	binaries := netlab.Binaries{Daemon: filepath.Join(dir, "pfshaperd"), Tool: filepath.Join(dir, "pfshaper")}
	var all results
	for i := range *runs {
		for _, p := range parts {
			if !slices.Contains(*only, p.name) {
				continue
			}
			fmt.Fprintf(s.Err, "run %d of %d: %s\n", i+1, *runs, p.name)
			if err := (rig{results: &all, ctx: ctx, binaries: binaries, pairedLimit: *limit * mbit}).on((*netlab.Lab).Pair, p.measure); err != nil {
				return errors.Join(fmt.Errorf("%s: %w", p.name, err), all.write(s.Out)) // what was measured so far
			}
		}
	}
	return all.write(s.Out)
}
