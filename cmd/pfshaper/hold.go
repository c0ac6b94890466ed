package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

func init() {
	commands["hold"] = command{
		group:   groupChange,
		summary: "keep the full rate for a time, under cover on demand",
		args:    "[--iface NAME] TIME",
		help: `Under cover on demand, an observer sees when the full rate begins and ends. This keeps the full rate
for a time of your choosing, so that the start and end of the work inside it do not show. A new time
replaces the old one, and 0 ends it once the present hold has run its course. The data cap still applies.
It works outside the hours of a timetable too, and while the machine is quiet.

  sudo pfshaper hold 20m
  sudo pfshaper hold 0`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			return func(_ context.Context, s cli.Streams, args []string) error {
				duration := strings.Join(args, " ") // "20 min" needs no quotes
				if duration == "" {
					return cli.Usagef("give the time, as in 'pfshaper hold 20m', or 0 to end a hold")
				} else if duration == "0" { // the one number that needs no unit
					duration = "0s"
				}
				if _, err := units.ParseTime(duration); err != nil {
					return cli.Usage(err)
				}
				if err := checkControl("hold", *iface, nil); err != nil {
					return err
				}
				r, err := hold(*iface, duration)
				if err == nil {
					_, err = fmt.Fprintln(s.Out, r.HoldResult())
				}
				return err
			}
		},
	}
}

// hold asks a daemon to keep the full rate, and returns its status after that.
func hold(iface, duration string) (*status.Report, error) {
	return askForReport(iface, admin.Request{Op: admin.Hold, Hold: duration})
}

// askForReport makes a request that the daemon may refuse, and returns its status after that.
func askForReport(iface string, request admin.Request) (*status.Report, error) {
	answer, err := askDaemon(iface, request)
	switch {
	case err != nil:
		return nil, err
	case answer.Report != nil:
		return answer.Report, nil
	case answer.Code == cli.ExitUsage:
		return nil, cli.Usage(errors.New(answer.Error))
	}
	return nil, errors.New(answer.Error)
}
