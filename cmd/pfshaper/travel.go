package main

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup"
	"pfshaper/internal/setup/portal"
)

// The commands for other networks and other days.
func init() {
	commands["down"] = command{
		group:   groupSetup,
		summary: "switch everything off, and keep the set-up",
		help: `Ends the tunnel, the cover and the kill switch, and has the server stop sending. Your traffic then shows.
That lasts across a reboot, until 'pfshaper up'.

  sudo pfshaper down`,
		setup: func(flags *pflag.FlagSet) action {
			machine := machineFlags(flags, "down")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("down", args); err != nil {
					return err
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Down(ctx) })
			}
		},
	}
	commands["up"] = command{
		group:   groupSetup,
		summary: "switch everything on again",
		help: `Starts the kill switch, the tunnel and the cover after 'pfshaper down', or a daemon that has stopped. If the server
cannot be reached it says why, and exits with code 3. The kill switch stays closed then, and the daemon keeps trying.

  sudo pfshaper up`,
		setup: func(flags *pflag.FlagSet) action {
			var timeout time.Duration
			timeoutFlag(flags, &timeout)
			machine := machineFlags(flags, "up")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("up", args); err != nil {
					return err
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Up(ctx, timeout) })
			}
		},
	}
	commands["switch"] = command{
		group:   groupSetup,
		summary: "choose among the servers that this machine has joined",
		args:    "[NAME | --forget NAME]",
		help: `Moves to a spare, with the kill switch closed throughout, and checks it as 'pfshaper join' does. If that fails, it
moves back. With no name it lists the servers. 'pfshaper join' with another invitation adds one.

  sudo pfshaper switch vpn2.example.org`,
		setup: setupSwitch,
	}
	commands["portal"] = command{
		group:   groupSetup,
		summary: "log in to a hotel's or a train's network",
		args:    "[-- COMMAND...]",
		help: `Opens the network's login page in your browser, with a fresh profile. That program alone reaches the local network
and its resolver, and its traffic shows. All else stays blocked. The opening ends when the tunnel is back, or when
the program ends. A command of your own runs in the browser's place, and finds the page in $PFSHAPER_LOGIN_PAGE.

  sudo pfshaper portal`,
		setup: func(flags *pflag.FlagSet) action {
			flags.SetInterspersed(false)
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := checkControl("portal", "", nil); err != nil {
					return err
				}
				return logIn(ctx, s, args)
			}
		},
	}
}

func setupSwitch(flags *pflag.FlagSet) action {
	forget := flags.Bool("forget", false, "drop that spare, and this machine's key for it")
	var timeout time.Duration
	timeoutFlag(flags, &timeout)
	machine := machineFlags(flags, "switch")
	return func(ctx context.Context, s cli.Streams, args []string) error {
		if len(args) > 1 || *forget && len(args) == 0 {
			return cli.Usagef("name one server, as in 'pfshaper switch vpn.example.org'; 'pfshaper switch' lists them")
		}
		return machine(s.Out, func(m *setup.Machine) error {
			switch {
			case len(args) == 0:
				return m.ListServers(ctx)
			case *forget:
				return m.Forget(ctx, args[0])
			}
			return m.Switch(ctx, args[0], timeout)
		})
	}
}

// logIn runs a command, or else the user's browser, outside the tunnel. Standard output is that program's alone.
func logIn(ctx context.Context, s cli.Streams, argv []string) error {
	program, err := portal.New(argv)
	if err != nil {
		return err
	}
	m := &setup.Machine{System: setup.Linux{}, Out: s.Err}
	return m.Portal(ctx, func(ctx context.Context, page string) error { return program.Run(ctx, s, page) })
}
