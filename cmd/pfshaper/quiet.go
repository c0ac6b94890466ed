package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/units"
)

func init() {
	commands["quiet"] = command{
		group:   groupChange,
		summary: "stay at standby whatever is sent, under cover on demand",
		args:    "[--iface NAME] [TIME | off]",
		help: `While the machine is quiet, no traffic begins a new run of holds, so updates and backups cost nothing
extra. They crawl at the standby rate, and stay covered. A run that has begun goes on while it is busy, and
'pfshaper hold' still works. Without a time, quiet lasts until you end it, also over restarts.

The daemon is quiet by itself while logind says that the screen is locked.

  sudo pfshaper quiet 8h
  sudo pfshaper quiet off`,
		setup: func(flags *pflag.FlagSet) action {
			iface := ifaceFlag(flags)
			return func(_ context.Context, s cli.Streams, args []string) error {
				length, err := quietLength(args)
				if err != nil {
					return err
				}
				if err := checkControl("quiet", *iface, nil); err != nil {
					return err
				}
				r, err := askForReport(*iface, admin.Request{Op: admin.Quiet, Quiet: length})
				if err == nil {
					_, err = fmt.Fprintln(s.Out, r.Holds.QuietResult())
				}
				return err
			}
		},
	}
}

// quietLength returns the arguments as admin.Request.Quiet has them.
func quietLength(args []string) (string, error) {
	text := strings.Join(args, " ") // "8 h" needs no quotes
	switch strings.ToLower(text) {
	case "", "on":
		return "", nil
	case "off", "0":
		return "0", nil
	}
	if _, err := units.ParseTime(text); err != nil {
		return "", cli.Usagef("%s is not a length of time; give one such as 8h, or off, or nothing for no end", units.Quote(text))
	}
	return text, nil
}
