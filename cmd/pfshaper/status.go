package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/loader"
)

func init() {
	commands["status"] = command{
		group:   groupLook,
		summary: "show whether an interface is shaped, and how its flows fare",
		args:    "[--iface NAME] [--json] [--watch] [--all] [--bar]",
		help: `Shows an interface's state (shaping, waiting, blocked, exposed or off), the data used, what limits each
peer's rate, the flows and the warnings. After 'pfshaper join' it also says whether the server is reached, and
if not, why. The counts reveal the hidden activity, so it needs root. The exit code is 3 unless the state is
shaping and a joined machine is connected.

  sudo pfshaper status --watch
  sudo pfshaper status --bar --json --watch     # for waybar`,
		setup: func(flags *pflag.FlagSet) action {
			iface := flags.String("iface", "", "the interface's `NAME` (default: all that pfshaper has touched)")
			var f statusFormat
			flags.BoolVar(&f.json, "json", false, "print JSON; with --watch, an object a line")
			flags.BoolVar(&f.watch, "watch", false, "show it again every second, until interrupted")
			flags.BoolVar(&f.all, "all", false, "list every peer and flow of a gateway")
			flags.BoolVar(&f.bar, "bar", false, "print one short line for a status bar; with --json, as waybar reads it")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := checkControl("status", *iface, args); err != nil {
					return err
				}
				if f.watch {
					return watchStatus(ctx, s, *iface, f)
				}
				return showStatus(s, *iface, f)
			}
		},
	}
}

// statusFormat holds the flags that say how to print.
type statusFormat struct{ json, watch, all, bar bool }

func showStatus(s cli.Streams, iface string, f statusFormat) error {
	reports, err := gatherStatus(iface)
	if err != nil {
		return err
	}
	if f.bar {
		err = writeBar(s.Out, reports, f.json)
	} else {
		err = writeStatus(s.Out, reports, f)
	}
	if err == nil && slices.ContainsFunc(reports, func(r *status.Report) bool { return !r.Works() }) {
		return cli.Exit(cli.ExitNotShaping)
	}
	return err
}

func writeStatus(w io.Writer, reports []*status.Report, f statusFormat) (err error) {
	if f.json && len(reports) > 1 {
		return ambiguous(ifacesOf(reports))
	}
	for i, r := range reports {
		if i > 0 {
			fmt.Fprintln(w)
		}
		switch {
		case f.json && f.watch:
			var pretty, line bytes.Buffer
			if err = r.WriteJSON(&pretty); err == nil {
				err = json.Compact(&line, pretty.Bytes())
				fmt.Fprintln(w, line.String())
			}
		case f.json:
			err = r.WriteJSON(w)
		case r.Iface == "":
			_, err = fmt.Fprintln(w, "off: no interface is shaped. Start with 'sudo pfshaperd --iface NAME'.")
		case f.all:
			err = r.WriteFullTable(w)
		default:
			err = r.WriteTable(w)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// writeBar writes one line for all the interfaces. In JSON the texts are Pango markup, which is what waybar expects.
func writeBar(w io.Writer, reports []*status.Report, asJSON bool) error {
	var texts, tooltip []string
	tone := status.Good
	for _, r := range reports {
		verdict := r.Verdict()
		texts, tone = append(texts, r.Bar()), tone.Worse(verdict.Tone)
		tooltip = append(tooltip, verdict.Title+". "+verdict.Detail)
		for _, warning := range r.WarningLines() {
			tooltip = append(tooltip, "warning: "+units.Text(warning))
		}
	}
	text := strings.Join(texts, " | ")
	if !asJSON {
		_, err := fmt.Fprintln(w, text)
		return err
	}
	return json.NewEncoder(w).Encode(map[string]string{
		"text": html.EscapeString(text), "tooltip": html.EscapeString(strings.Join(tooltip, "\n")), "class": string(tone), "alt": string(tone),
	})
}

// gatherStatus returns at least one report. Without a name it leaves out the interfaces that are off.
func gatherStatus(iface string) (reports []*status.Report, err error) {
	if iface != "" {
		r, err := admin.Look(iface)
		if _, exists := host.Ifindex(iface); err == nil && r.State == status.Off && r.Role == "" && !exists {
			r.Warn(status.Warnf("there is no interface %s", iface).Remedyf("%s", host.Choices()))
		}
		return []*status.Report{r}, err
	}
	names, err := loader.Loaded()
	if err != nil {
		return nil, err
	}
	if r, _ := (record.Store{}).Find(record.Namespace()); r != nil && !slices.Contains(names, r.Iface) { // it is down
		names = append(names, r.Iface)
	}
	for _, name := range names {
		r, err := admin.Look(name)
		if err != nil {
			return nil, err
		}
		if r.State != status.Off || r.Live != nil || r.Role != "" {
			reports = append(reports, r)
		}
	}
	if len(reports) == 0 {
		reports = append(reports, &status.Report{State: status.Off})
	}
	return reports, nil
}

func ifacesOf(reports []*status.Report) (names []string) {
	for _, r := range reports {
		names = append(names, r.Iface)
	}
	return names
}

// watchStatus redraws a terminal, and appends to anything else. It ends with the last state's exit code.
func watchStatus(ctx context.Context, s cli.Streams, iface string, f statusFormat) error {
	file, isFile := s.Out.(*os.File)
	table := !f.json && !f.bar
	redraw := isFile && table && term.IsTerminal(int(file.Fd()))
	for {
		var screen bytes.Buffer
		if redraw {
			screen.WriteString("\x1b[H\x1b[2J")
		}
		outcome := showStatus(cli.Streams{Out: &screen}, iface, f)
		if code := cli.Code(outcome); code != 0 && code != cli.ExitNotShaping {
			return outcome
		}
		if table {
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
