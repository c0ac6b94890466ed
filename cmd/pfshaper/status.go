package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/report"
	"pfshaper/loader"
)

func init() {
	commands["status"] = command{
		group:   groupLook,
		summary: "show whether an interface is shaped, and how its flows fare",
		args:    "[--iface NAME] [--json] [--watch]",
		help: `Shows an interface's state (shaping, waiting, blocked or off), its warnings and its flows. The counts
reveal the hidden activity, so it needs root. The exit code is 3 unless the state is shaping.

  sudo pfshaper status --watch`,
		setup: func(flags *pflag.FlagSet) action {
			iface := flags.String("iface", "", "the interface's `NAME` (default: all that pfshaper has touched)")
			asJSON := flags.Bool("json", false, "print JSON; with --watch, an object a line")
			watch := flags.Bool("watch", false, "show it again every second, until interrupted")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := checkControl("status", *iface, args); err != nil {
					return err
				}
				if *watch {
					return watchStatus(ctx, s, *iface, *asJSON)
				}
				return showStatus(s, *iface, *asJSON, false)
			}
		},
	}
}

func showStatus(s cli.Streams, iface string, asJSON, oneLine bool) error {
	reports, err := gatherStatus(iface)
	if err != nil {
		return err
	}
	if asJSON && len(reports) > 1 {
		return ambiguous(ifacesOf(reports))
	}
	var outcome error
	for i, r := range reports {
		switch {
		case asJSON && oneLine:
			var pretty, line bytes.Buffer
			if err = r.WriteJSON(&pretty); err == nil {
				err = json.Compact(&line, pretty.Bytes())
				fmt.Fprintln(s.Out, line.String())
			}
		case asJSON:
			err = r.WriteJSON(s.Out)
		case r.Iface == "":
			_, err = fmt.Fprintln(s.Out, "off: no interface is shaped. Start with 'sudo pfshaperd --iface NAME'.")
		default:
			if i > 0 {
				fmt.Fprintln(s.Out)
			}
			err = r.WriteTable(s.Out)
		}
		if err != nil {
			return err
		}
		if r.State != report.Shaping {
			outcome = cli.Exit(cli.ExitNotShaping)
		}
	}
	return outcome
}

// gatherStatus returns at least one report. Without a name it leaves out the interfaces that are off.
func gatherStatus(iface string) (reports []*report.Report, err error) {
	if iface != "" {
		r, err := admin.Look(iface)
		if _, exists := host.Ifindex(iface); err == nil && r.State == report.Off && !exists {
			r.Warnings = append(r.Warnings, fmt.Sprintf("there is no interface %s; %s", iface, host.Choices()))
		}
		return []*report.Report{r}, err
	}
	names, err := loader.Loaded()
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		r, err := admin.Look(name)
		if err != nil {
			return nil, err
		}
		if r.State != report.Off || r.Live != nil {
			reports = append(reports, r)
		}
	}
	if len(reports) == 0 {
		reports = append(reports, &report.Report{State: report.Off})
	}
	return reports, nil
}

func ifacesOf(reports []*report.Report) (names []string) {
	for _, r := range reports {
		names = append(names, r.Iface)
	}
	return names
}

// watchStatus redraws a terminal, and appends to anything else. It ends with the last state's exit code.
func watchStatus(ctx context.Context, s cli.Streams, iface string, asJSON bool) error {
	file, isFile := s.Out.(*os.File)
	redraw := isFile && !asJSON && term.IsTerminal(int(file.Fd()))
	for {
		var screen bytes.Buffer
		if redraw {
			screen.WriteString("\x1b[H\x1b[2J")
		}
		outcome := showStatus(cli.Streams{Out: &screen}, iface, asJSON, true)
		if code := cli.Code(outcome); code != 0 && code != cli.ExitNotShaping {
			return outcome
		}
		if !asJSON {
			screen.WriteString("\n")
		}
		if _, err := screen.WriteTo(s.Out); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return outcome
		case <-time.After(time.Second):
		}
	}
}
