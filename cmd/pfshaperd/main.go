// Command pfshaperd shapes one interface, so that what leaves it says nothing of when or how much the host sends.
package main

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/rundir"
)

const help = `Usage: pfshaperd --iface NAME [FLAGS]

Hides when and how much this host sends on an interface. Each flow sends frames of one size on a
fixed schedule, real or dummy. It protects best inside a tunnel, with pfshaperd at both ends:

  sudo pfshaperd --iface wg0 --rate 10mbit

SIGINT and SIGTERM remove everything. SIGHUP reads the configuration again. SIGUSR2 exits for a
restart, and leaves private traffic blocked until then, as a crash does.`

func main() {
	runtime.GOMAXPROCS(rt.Processors)
	debug.SetGCPercent(200)

	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR2)
	signal.Ignore(syscall.SIGPIPE) // a reader of the log that leaves must not end the shaping
	s := cli.Streams{In: os.Stdin, Out: os.Stdout, Err: os.Stderr}
	os.Exit(cli.Finish("pfshaperd", s, run(s, os.Args[1:], signals)))
}

func run(s cli.Streams, args []string, signals <-chan os.Signal) error {
	var o daemon.Options
	flags := pflag.NewFlagSet("pfshaperd", pflag.ContinueOnError)
	flags.StringVar(&o.Iface, "iface", "", "the interface to shape, by its `NAME`")
	flags.StringVar(&o.Config, "config", "", "the configuration `FILE` (default /etc/pfshaper/NAME.toml, if it exists)")
	flags.StringVar(&o.Overrides.Rate, "rate", "", "the `RATE` that the flows share, such as 10mbit (default 20mbit; a tunnel has no default)")
	flags.StringVar(&o.Overrides.MaxDelay, "max-delay", "", "the deadline on the mean delay, a `TIME` such as 20ms (the default)")
	flags.BoolVar(&o.Overrides.Lockdown, "lockdown", false, "keep private traffic blocked after SIGINT or SIGTERM, and while the device is recreated, until 'pfshaper unload'")
	flags.StringVar(&o.Host, "host", "", "this host's `NAME` in a file that several hosts share (default: the host name)")
	flags.BoolVar(&o.Wait, "wait", false, "wait for an interface that does not exist yet")
	format := flags.String("log-format", "text", "the log's `FORMAT`: text or json")
	if err := cli.Parse(flags, help, args, s); err != nil {
		return err
	}
	switch {
	case flags.NArg() > 0:
		return cli.Usagef("unexpected argument %q; name the interface as in 'pfshaperd --iface eth0'", flags.Arg(0))
	case o.Iface == "":
		return cli.Usagef("name the interface to shape with --iface; %s", host.Choices())
	}
	if err := rundir.CheckName(o.Iface); err != nil {
		return cli.Usagef("%w; %s", err, host.Choices())
	}
	switch *format {
	case "text":
		o.Log = slog.New(slog.NewTextHandler(s.Err, nil)).With("iface", o.Iface)
		o.Notice = func(text string) { fmt.Fprintf(s.Err, "\n%s\n\n", text) }
	case "json":
		o.Log = slog.New(slog.NewJSONHandler(s.Err, nil)).With("iface", o.Iface)
		o.Notice = func(text string) { o.Log.Info("notice", "text", text) }
	default:
		return cli.Usagef("--log-format %q: use text or json", *format)
	}
	return daemon.Run(o, signals)
}
