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
	"pfshaper/internal/network/relay"
	"pfshaper/policy"
)

func main() {
	if os.Args[0] == relay.Name {
		os.Exit(cli.Finish(relay.Name, cli.Streams{Err: os.Stderr}, relay.Main()))
	}
	runtime.GOMAXPROCS(rt.Processors)
	debug.SetGCPercent(200)

	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR2)
	signal.Ignore(syscall.SIGPIPE) // a reader of the log that leaves must not end the shaping
	log := daemon.NewLogWriter(os.Stderr)
	s := cli.Streams{In: os.Stdin, Out: os.Stdout, Err: log}
	code := cli.Finish("pfshaperd", s, run(s, log, os.Args[1:], signals))
	log.Close()
	os.Exit(code)
}

func run(s cli.Streams, log *daemon.LogWriter, args []string, signals <-chan os.Signal) error {
	var given cli.DaemonFlags
	flags := pflag.NewFlagSet("pfshaperd", pflag.ContinueOnError)
	given.Declare(flags)
	if err := cli.Parse(flags, "Usage: "+cli.DaemonUsage+"\n\n"+cli.DaemonHelp, args, s); err != nil {
		return err
	}
	o := daemon.Options{Iface: given.Iface, Config: given.Config, Host: given.Host, Wait: given.Wait, LogWriter: log}
	o.Overrides = policy.Overrides{Rate: given.Rate, MaxDelay: given.MaxDelay, Lockdown: given.Lockdown, Batched: given.Batched}
	switch {
	case flags.NArg() > 0:
		return cli.Usagef("unexpected argument %q; name the interface as in 'pfshaperd --iface eth0'", flags.Arg(0))
	case o.Iface == "":
		return cli.Usagef("name the interface to shape with --iface; %s", host.Choices())
	}
	if err := rundir.CheckName(o.Iface); err != nil {
		return cli.Usagef("%w; %s", err, host.Choices())
	}
	switch given.LogFormat {
	case "text":
		o.Log = slog.New(slog.NewTextHandler(s.Err, nil)).With("iface", o.Iface)
		o.Notice = func(text string) { fmt.Fprintf(s.Err, "\n%s\n\n", text) }
	case "json":
		o.Log = slog.New(slog.NewJSONHandler(s.Err, nil)).With("iface", o.Iface)
		o.Notice = func(text string) { o.Log.Info("notice", "text", text) }
	default:
		return cli.Usagef("--log-format %q: use text or json", given.LogFormat)
	}
	return daemon.Run(o, signals)
}
