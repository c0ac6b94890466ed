package main

import (
	"strings"
	"testing"

	"pfshaper/internal/cli"
)

func TestSelftestRefusesBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"--duration 30":                "--duration",
		"--duration 1s":                "2 s",
		"--load some":                  "off, on or both",
		"--far-end nic":                "drop or inline",
		"--rate 20":                    "--rate",
		"--config /nonexistent.toml":   "/nonexistent.toml",
		"--bottleneck 5":               "--bottleneck",
		"--bottleneck 0mbit":           "--bottleneck",
		"--standby --duration 5s":      "10 s",
		"--standby --bottleneck 5mbit": "one at a time",
		"--pair --far-end drop":        "must receive",
		"eth0":                         "no argument",
	} {
		var out, errs strings.Builder
		code := run(t.Context(), cli.Streams{Out: &out, Err: &errs}, strings.Fields("selftest "+args))
		if code != cli.ExitUsage || out.Len() > 0 || !strings.Contains(errs.String(), want) {
			t.Errorf("%s: exit code %d and %q, want 2 and %q", args, code, errs.String(), want)
		}
	}
}
