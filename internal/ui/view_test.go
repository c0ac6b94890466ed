package ui

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

func namesOf(buttons []*button) string {
	var names []string
	for _, b := range buttons {
		names = append(names, b.Name)
	}
	return strings.Join(names, " ")
}

func TestEachStateHasItsWordsAndButtons(t *testing.T) {
	type report = status.Report
	connection := func(c string) func(*report) { return func(r *report) { r.Connection = c } }
	const holds = "down hold-10m hold-1h"
	for name, c := range map[string]struct {
		change        func(*report)
		buttons, says string
		charts        bool
	}{
		"connected":   {func(*report) {}, holds, "Covered in both directions", true},
		"connecting":  {connection(status.Connecting), "down", "traffic is held", false},
		"unreachable": {connection(status.Unreachable), "down", "traffic is held", false},
		"no network":  {connection(status.NoNetwork), "", "traffic is held", false},
		"portal":      {connection(status.Portal), "login down", "wants a login", false},
		"logging in":  {func(r *report) { r.Connection, r.Network.PortalOpen = status.Portal, true }, "down", "all that the login window does", false},
		"no cover":    {func(r *report) { r.Connection, r.Network.Cause = status.Unreachable, status.NoCover }, "down", "all that comes back", true},
		"paused": {
			func(r *report) { r.State, r.Paused, r.Connection = status.Paused, true, status.Paused },
			"end-pause down", "Visible now: the sites that you visit, the names that you look up", false,
		},
		"down":        {goDown, "up", "Visible now: the sites", false},
		"frozen":      {func(r *report) { r.State, r.Live, r.Connection = status.Blocked, nil, status.Unreachable }, "up down", "traffic is held", false},
		"way round":   {func(r *report) { r.State, r.Network.WayRound = status.Exposed, true }, "down", "another router", false},
		"server down": {func(r *report) { *r = report{Role: status.RoleServer, State: status.Off} }, "up", "covers nobody", false},
		"always on":   {func(r *report) { r.Peers[0].Level = status.LevelAlways }, "down", "Always on", true},
		"cap spent":   {func(r *report) { r.CapSpent = true }, "down", "allows no more holds", true},
		"far cap":     {func(r *report) { r.Peers[0].CapSpent = true }, "down", "data cap is spent", true},
		"quiet":       {func(r *report) { r.Peers[0].Quiet, r.Holds.Quiet = true, status.QuietAsked }, holds, "'sudo pfshaper quiet off'", true},
		"quiet there": {func(r *report) { r.Peers[0].Quiet = true }, "down", "keeps the pair at standby", true},
		"after hours": {
			func(r *report) { r.Holds.Timetable = &status.Timetable{Hours: "23:00-07:00", Changes: evening} },
			holds, "Standby until 23:00", true,
		},
	} {
		d := joined()
		s := listen(t, d)
		s.look(true)
		d.change(c.change)
		s.look(true)
		v := s.current()
		words := string(labtest.Must(json.Marshal(v))(t))
		if got := namesOf(v.Buttons); got != c.buttons {
			t.Errorf("%s: the buttons are %q, want %q", name, got, c.buttons)
		}
		if drawn := v.Out.Wire != (series{}); drawn != c.charts {
			t.Errorf("%s: the observer's chart is drawn: %v", name, drawn)
		}
		if !strings.Contains(words, c.says) || strings.Contains(words, "pfshaperd") || status.WithSudo(v.Verdict.Detail) != v.Verdict.Detail {
			t.Errorf("%s: want %q, and only a joined machine's commands, in %s", name, c.says, strings.ReplaceAll(words, "null,", ""))
		}
	}
}

func TestALoneMemberIsListedWithItsDataAndWhyItIsAtStandby(t *testing.T) {
	for want, data := range map[string]status.PeerData{
		"being idle; 3 GB; ": {BytesThisMonth: 3e9},
		"its data cap, spent until 2027-02-01; 3 GB; of 3 GB": {
			BytesThisMonth: 3e9, BytesInPeriod: 3e9, CapBytes: 3e9, CapPeriod: "month", OwnCap: true, Spent: true, PeriodEnds: "2027-02-01",
		},
		"its part of the server's data, spent until 2027-01-15; 3 GB; 1 GB of 1 GB today": {
			BytesThisMonth: 3e9, BytesInPeriod: 1e9, CapBytes: 1e9, CapPeriod: "day", Spent: true, PeriodEnds: "2027-01-15",
		},
	} {
		r := &joined().status
		r.Role, r.Connection, r.Peers[0].Data = status.RoleServer, "", &data
		v := newView(r, nil, new(history))
		cells := v.Peers.Rows[0].Cells
		if got := cells[4].Text + "; " + cells[5].Text + "; " + cells[5].Note; got != want || cells[1].Text != "online, standby" {
			t.Errorf("got %+v, want %q", cells, want)
		}
		if canHold(r) == data.Spent {
			t.Errorf("%s: the buttons are %q", want, namesOf(v.Buttons))
		}
	}
}

func TestWarningsComeInPlainWords(t *testing.T) {
	for _, c := range []struct {
		warning    status.Warning
		says       string
		hasDetails bool
	}{
		{missed(3), "lower the rate with 'sudo pfshaper join --up RATE --down RATE'", true},
		{status.Warning{Problem: "the re-timer is lost", Remedy: "set retime_lag"}, "'sudo pfshaper doctor'", true},
		{status.Warning{Problem: `the data is spent for "my_slots were missed"`, Remedy: "raise its cap"}, "my_slots were missed", false},
	} {
		n := newNotice(&joined().status, c.warning)
		if plain := n.Problem + " " + n.Remedy; hasJargon(plain) || !strings.Contains(plain, c.says) {
			t.Errorf("%q became %q", c.warning, plain)
		}
		if c.hasDetails != strings.Contains(n.Detail, c.warning.Remedy) {
			t.Errorf("%q has the details %q", c.warning, n.Detail)
		}
	}
}

// A warning that is reworded in the daemon would otherwise lose its plain words unnoticed.
func TestThePlainWordsAreForWarningsThatExist(t *testing.T) {
	var source strings.Builder
	for _, root := range []string{"../daemon", "../../policy"} {
		labtest.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				source.Write(labtest.Must(os.ReadFile(path))(t))
			}
			return err
		}))
	}
	for _, plain := range plainWarnings {
		missing := slices.DeleteFunc(slices.Clone(plain.phrases), func(phrase string) bool { return strings.Contains(source.String(), phrase) })
		if len(missing) > 0 {
			t.Errorf("no warning says %q any more; mend plainWarnings in plain.go", missing)
		}
		if hasJargon(plain.problem + " " + plain.remedy) {
			t.Errorf("%q is not plain", plain.problem)
		}
	}
}
