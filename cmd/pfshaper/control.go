package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/network"
	"pfshaper/internal/setup"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/loader"
)

// changeTime bounds the wait for a new policy, on the slowest of machines.
const changeTime = 30 * time.Second

func init() {
	commands["reload"] = command{
		group:   groupChange,
		summary: "read the configuration again",
		args:    "[--iface NAME]",
		help: `Has the daemon read its file again and swap the policy in one step. Flows that stay lose nothing.
A bad file is refused with exit code 2, and the old policy stays in force.

  sudo pfshaper reload --iface wg0`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			return func(_ context.Context, s cli.Streams, args []string) error {
				if err := checkControl("reload", *iface, args); err != nil {
					return err
				}
				return changePolicy(s, *iface, admin.Request{Op: admin.Reload})
			}
		},
	}
	commands["rate"] = command{
		group:   groupChange,
		summary: "change the rate of a running daemon",
		args:    "[--iface NAME] RATE",
		help: `Changes the rate in one step, for a slower network or from a timer at night. It holds until the daemon
restarts, or until a reload finds that the file's own rate has changed. Everyone on the path sees the
change, so do not make it because of what you are about to send.

  sudo pfshaper rate --iface wg0 2mbit`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			return func(_ context.Context, s cli.Streams, args []string) error {
				rate := strings.Join(args, " ") // "2 Mbit/s" needs no quotes
				if rate == "" {
					return cli.Usagef("give the new rate, as in 'pfshaper rate --iface wg0 2mbit'")
				}
				if _, err := units.ParseRate(rate); err != nil {
					return cli.Usage(err)
				}
				if err := checkControl("rate", *iface, nil); err != nil {
					return err
				}
				return changePolicy(s, *iface, admin.Request{Op: admin.Rate, Rate: rate})
			}
		},
	}
	commands["unload"] = command{
		group:   groupChange,
		summary: "stop shaping, and restore the host",
		args:    "[--iface NAME | --all]",
		help: `Ends the daemon, if one runs, and removes all that it put in the kernel, also after a crash or under
--lockdown. The interface's traffic then leaves unshaped.

  sudo pfshaper unload --iface wg0`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			all := flags.Bool("all", false, "every interface in this network namespace")
			return func(_ context.Context, s cli.Streams, args []string) error {
				if err := checkControl("unload", *iface, args); err != nil {
					return err
				}
				return unload(s, *iface, *all)
			}
		},
	}
	commands["lockdown"] = command{
		group:   groupChange,
		summary: "block an interface until a daemon shapes it",
		args:    "--iface NAME [--kill-switch]",
		help: `Sets the firewall rule of 'pfshaperd --lockdown' ahead of the daemon: no IP packet leaves by a device of
this name, which need not exist yet, until pfshaperd shapes it. That cuts SSH on it too. It is meant for
early in the boot; 'pfshaper unload' removes the rule.

  sudo pfshaper lockdown --iface wg0`,
		setup: func(flags *pflag.FlagSet) action {
			iface := flags.String("iface", "", "the interface's `NAME`")
			killSwitch := flags.Bool("kill-switch", false, "also load the kill switch of 'pfshaper join', which 'pfshaper leave' removes")
			return func(_ context.Context, s cli.Streams, args []string) error {
				if *iface == "" {
					return cli.Usagef("name the interface with --iface")
				}
				if err := checkControl("lockdown", *iface, args); err != nil {
					return err
				}
				return lockDown(s, *iface, *killSwitch)
			}
		},
	}
}

func ifaceFlag(flags *pflag.FlagSet) *string {
	return flags.String("iface", "", "the interface's `NAME` (default: the only one that pfshaper has touched)")
}

// checkControl refuses what no command that talks to a daemon can take.
func checkControl(name, iface string, args []string) error {
	if err := noArguments(name, args); err != nil {
		return err
	}
	if err := rundir.CheckName(iface); iface != "" && err != nil {
		return cli.Usage(err)
	}
	if !host.Privileged() {
		return fmt.Errorf("%s needs root: run 'sudo pfshaper %[1]s'", name)
	}
	return nil
}

func ambiguous(names []string) error {
	return cli.Usagef("choose an interface with --iface: %s", strings.Join(names, ", "))
}

// askDaemon makes a request of an interface's daemon or, without a name, of the only one.
func askDaemon(iface string, request admin.Request) (admin.Answer, error) {
	if iface == "" {
		reports, err := gatherStatus("")
		if err != nil {
			return admin.Answer{}, err
		} else if len(reports) > 1 {
			return admin.Answer{}, ambiguous(ifacesOf(reports))
		} else if iface = reports[0].Iface; iface == "" {
			return admin.Answer{}, fmt.Errorf("%w; start one with 'sudo pfshaperd --iface NAME'", admin.ErrNoDaemon)
		}
	}
	answer, err := admin.Ask(iface, request, changeTime)
	if errors.Is(err, admin.ErrNoDaemon) {
		err = status.WarningOf(err).Remedyf("start it with 'pfshaperd --iface %s'", iface).For(network.RoleAt(iface))
	}
	return answer, err
}

func changePolicy(s cli.Streams, iface string, request admin.Request) error {
	answer, err := askDaemon(iface, request)
	if err != nil {
		return err
	}
	if answer.Report == nil {
		err := fmt.Errorf("%s\nThe old policy stays in force", answer.Error)
		if answer.Code == cli.ExitUsage {
			return cli.Usage(err)
		}
		return err
	}
	if answer.Report.State == status.Shaping {
		fmt.Fprint(s.Out, "The new policy is in force.\n\n")
	} else {
		fmt.Fprint(s.Out, "The new policy is accepted, and runs once the interface can be shaped.\n\n")
	}
	return answer.Report.WriteTable(s.Out)
}

func unload(s cli.Streams, iface string, all bool) error {
	names := []string{iface}
	if iface != "" && all {
		return cli.Usagef("give --iface or --all, not both")
	}
	known, err := loader.Loaded()
	switch {
	case iface != "": // it is cleared even if the listing fails
	case err != nil:
		return err
	case len(known) > 1 && !all:
		return ambiguous(known)
	case len(known) == 0:
		fmt.Fprintln(s.Out, "Nothing is loaded.")
		return nil
	default:
		names = known
	}
	var errs []error
	for _, name := range names {
		if err := admin.Remove(name); err != nil {
			errs = append(errs, err)
			continue
		}
		fmt.Fprintf(s.Out, "%s: off; its traffic leaves unshaped.\n", name)
	}
	// A mistyped name must not pass for a cure.
	if left, _ := loader.Loaded(); len(left) > 0 && len(errs) == 0 {
		fmt.Fprintf(s.Out, "Still loaded: %s.\n", strings.Join(left, ", "))
	}
	return errors.Join(errs...)
}

func lockDown(s cli.Streams, iface string, killSwitch bool) error {
	lock, err := rundir.Claim(iface)
	if _, busy := errors.AsType[*rundir.BusyError](err); busy {
		fmt.Fprintf(s.Out, "%s: a daemon is in charge already; its own --lockdown decides.\n", iface)
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Release()
	if killSwitch {
		err := (&setup.Machine{System: setup.Linux{}, Out: s.Out}).CloseKillSwitch(iface)
		if errors.Is(err, setup.ErrDown) { // a failure would keep the network from starting
			fmt.Fprintf(s.Out, "%s: %v.\n", iface, err)
			return nil
		}
		if err != nil {
			return err
		}
	}
	if err := loader.Guard(iface, 0); err != nil {
		return err
	}
	fmt.Fprintf(s.Out, "%s: blocked until pfshaperd shapes it, or 'pfshaper unload --iface %[1]s'.\n", iface)
	return nil
}
