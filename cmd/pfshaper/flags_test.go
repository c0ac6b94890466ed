package main

import (
	"strings"
	"testing"

	"pfshaper/internal/cli"
)

func TestSimulatesHelpHasASectionForEachUse(t *testing.T) {
	_, help, _ := typed(t, "pfshaper simulate --help")
	for title, flag := range map[string]string{
		"Flags": "--config", "Replay": "--slot", "Cover on demand": "--hold", "A pair over a path": "--path-down", "Reading traces": "--columns",
	} {
		_, listed, _ := strings.Cut(help, "\n"+title+":\n")
		listed, _, _ = strings.Cut(listed, "\n\n")
		if declared := "  " + flag + " "; !strings.Contains(listed, "    "+declared) {
			t.Errorf("%q does not list %s:\n%s", title, flag, listed)
		}
	}
}

func TestABadValueIsRefusedWithItsFlagAndTheWayOut(t *testing.T) {
	for line, want := range map[string]string{
		"pfshaper simulate --slot 0ms":        `"--slot" flag: it must be above 0`,
		"pfshaper simulate --path-rival reno": `"--path-rival" flag: use cubic or bbr`,
		"pfshaper attack --standby 64":        `"--standby" flag`,
		"pfshaper advise --data-cap 100GB":    `"--data-cap" flag`,
	} {
		if code, _, stderr := typed(t, line); code != cli.ExitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, %q", line, code, stderr)
		}
	}
}
