//go:build leak

package e2e

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/check/selftest"
)

// TestLeak fails if the self-test finds a leak under default settings. It needs an idle machine.
func TestLeak(t *testing.T) {
	labtest.New(t)
	duration := cmp.Or(os.Getenv("LEAK_TIME"), "30s")
	for _, c := range []struct {
		name, flags string
		leaks       bool
	}{
		{"20mbit", "--rate 20mbit", false},
		{"100mbit", "--rate 100mbit", false},
		{"top", "--rate 150mbit", false},
		{"tunnel", "--rate 10mbit --tunnel", false},
		{"tunnel-af_packet", "--rate 10mbit --tunnel", false},
		{"paired", "--rate 60mbit --pair", false},
		{"narrow", "--bottleneck 5mbit", false},
		{"standby", "--standby", false},
		{"tls", "--rate 10mbit --tls", false},
		{"control", "--rate 400mbit --batched --load on", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			if strings.HasSuffix(c.name, "af_packet") {
				t.Setenv("PFSHAPER_AF_PACKET", "1")
			}
			args := append([]string{"selftest", "--json", "--duration", duration}, strings.Fields(c.flags)...)
			cmd := exec.CommandContext(t.Context(), labtest.Binaries(t).Tool, args...)
			cmd.Stderr = t.Output()
			var report selftest.Report
			labtest.Check(t, json.Unmarshal(labtest.Must(cmd.Output())(t), &report))
			for _, shaped := range report.Shaped {
				t.Logf("%s: %.1f%% (%.1f to %.1f) of %d bits; the strongest feature is %+v; %.0f%% of a core",
					shaped.Name, 100*shaped.Accuracy, 100*shaped.Low, 100*shaped.High, shaped.Bits, shaped.Features[0], 100*shaped.Clock.CPU)
			}
			if report.Leak != c.leaks {
				t.Errorf("the self-test finds a leak: %v, want %v", report.Leak, c.leaks)
			}
		})
	}
}
