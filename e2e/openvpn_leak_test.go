//go:build leak

package e2e

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/check/selftest"
)

// TestLeakInOpenVPN attacks OpenVPN's ciphertext as the self-test does WireGuard's. It needs an idle machine.
func TestLeakInOpenVPN(t *testing.T) {
	for name, c := range map[string]struct {
		config string
		leaks  bool
	}{"default": {"", false}, "control": {"retime = false\n", true}} {
		t.Run(name, func(t *testing.T) {
			labtest.New(t)
			file := filepath.Join(t.TempDir(), "tun0.toml")
			labtest.Check(t, os.WriteFile(file, []byte(c.config), 0o600))
			report := labtest.Must(selftest.Run(t.Context(), selftest.Options{
				Binaries: labtest.Binaries(t), Config: labtest.Must(selftest.LoadConfig(file))(t), Rate: "10mbit", Tunnel: true,
				Duration: labtest.Must(time.ParseDuration(cmp.Or(os.Getenv("LEAK_TIME"), "30s")))(t), Loads: []bool{false, true},
				Begin: func(string, time.Duration) {},
				VPN: func(p netlab.Pair) string {
					connectOpenVPN(t, p, "")
					return "tun0"
				},
			}))(t)
			for _, shaped := range report.Shaped {
				t.Logf("%s: %.1f%% (%.1f to %.1f) of %d bits; the strongest feature is %+v",
					shaped.Name, 100*shaped.Accuracy, 100*shaped.Low, 100*shaped.High, shaped.Bits, shaped.Features[0])
			}
			if report.Leak != c.leaks {
				t.Errorf("the attack finds a leak: %v, want %v", report.Leak, c.leaks)
			}
		})
	}
}
