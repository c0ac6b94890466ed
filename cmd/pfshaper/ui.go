package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup"
	"pfshaper/internal/status"
	"pfshaper/internal/ui"
)

func init() {
	commands["ui"] = command{
		group:   groupChange,
		summary: "serve a live page of what you send and what an observer sees",
		args:    "[--iface NAME] [--port PORT]",
		help: `Prints an address and serves a live page there, until interrupted. The page shows your traffic beside what an
observer sees, why nothing gets through, the data used, a household's devices and a server's members. Its buttons
hold the full rate, switch off and on, and open a network's login page. It listens on loopback only. Whoever has
the address sees the activity that the cover hides, and can switch the cover off, so keep it to yourself; it is
new at each start.

  sudo pfshaper ui`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			port := flags.Uint16("port", 0, "the TCP `PORT` on 127.0.0.1 (default: any that is free)")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := checkControl("ui", *iface, args); err != nil {
					return err
				}
				source := &daemonSource{iface: *iface, terminal: s.Err}
				if _, err := source.Status(); err != nil {
					return err
				}
				server, err := ui.Listen(*port, source)
				if err != nil {
					return err
				}
				fmt.Fprintln(s.Out, server.URL())
				fmt.Fprintln(s.Err, "Open that address in a browser on this machine, and keep it to yourself. Ctrl-C stops the page, and leaves the cover as it is.")
				return server.Serve(ctx)
			}
		},
	}
}

// A daemonSource feeds the page from an interface's daemon. Without a name it stays with the first interface that it finds.
type daemonSource struct {
	iface    string
	terminal io.Writer // gets what the commands behind the buttons say
}

func (d *daemonSource) Status() (*status.Report, error) {
	reports, err := gatherStatus(d.iface)
	if err != nil {
		return nil, err
	} else if len(reports) > 1 {
		return nil, ambiguous(ifacesOf(reports))
	}
	d.iface = reports[0].Iface
	return reports[0], nil
}

func (*daemonSource) Hold(iface, duration string) (*status.Report, error) {
	return hold(iface, duration)
}

func (d *daemonSource) machine() *setup.Machine {
	return &setup.Machine{System: setup.Linux{}, Out: d.terminal}
}

// Up does not wait long for the server, and takes its silence for no failure: the page says how the connection fares.
func (d *daemonSource) Up(ctx context.Context) error {
	err := d.machine().Up(ctx, 2*time.Second)
	if cli.Code(err) == cli.ExitNotShaping {
		return nil
	}
	return err
}

func (d *daemonSource) Down(ctx context.Context) error { return d.machine().Down(ctx) }

func (d *daemonSource) EndPause() error { return d.machine().Pause(0) }

func (d *daemonSource) LogIn(ctx context.Context) error {
	return logIn(ctx, cli.Streams{Out: d.terminal, Err: d.terminal}, nil)
}
