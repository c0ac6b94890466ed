package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// startTool starts pfshaper on near, with a temporary folder of its own.
func (s *site) startTool(args ...string) (p *netlab.Process, tmp string) {
	tmp = s.TempDir()
	cmd := exec.Command(labtest.Binaries(s).Tool, args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+tmp)
	return labtest.Must(s.Near.Start(cmd))(s), tmp
}

// runTool runs pfshaper, which must succeed and leave nothing behind.
func (s *site) runTool(args ...string) string {
	s.Helper()
	before := s.snapshot()
	p, tmp := s.startTool(args...)
	result := labtest.Must(p.Wait(2 * time.Minute))(s)
	if result.Code != 0 {
		s.Fatalf("pfshaper %q: %+v", args, result)
	}
	s.wantUnchanged("after "+args[0], before)
	s.wantTidy(tmp)
	return result.Out
}

// daemonsUsing counts the processes whose configuration lies in a folder.
func daemonsUsing(tmp string) (n int) {
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, file := range files {
		if line, _ := os.ReadFile(file); strings.Contains(string(line), tmp) {
			n++
		}
	}
	return n
}

func (s *site) wantTidy(tmp string) {
	s.Helper()
	if files := labtest.Must(os.ReadDir(tmp))(s); len(files) > 0 || daemonsUsing(tmp) > 0 {
		s.Errorf("left behind: the files %v and %d daemons", files, daemonsUsing(tmp))
	}
}

func TestDemo(t *testing.T) {
	s := newSite(t)
	unshaped, shaped, _ := strings.Cut(s.runTool("demo"), "WITH pfshaper")
	s.wantWords("the unshaped half", unshaped, "to the server", "to the laptop", "█", " to 1494 bytes")
	s.wantWords("the shaped half", shaped, "█", "always 1494 bytes up, always 1494 bytes down", "GB a day")
	if strings.Contains(unshaped+shaped, "\x1b") {
		t.Error("escape codes went to a pipe")
	}
}

func TestInterruptedSelftestCleansUp(t *testing.T) {
	s := newSite(t)
	p, tmp := s.startTool("selftest", "--tunnel")
	s.eventually(func() error {
		if !strings.Contains(p.Log(), "Measuring") || daemonsUsing(tmp) == 0 {
			return os.ErrNotExist
		}
		return nil
	})
	if code := p.Stop(syscall.SIGINT); code != 1 || !strings.Contains(p.Log(), "interrupted") {
		t.Errorf("exit code %d: %s", code, p.Log())
	}
	s.wantTidy(tmp)
}

// Whether the clock leaks a little is a matter of timing, which TestLeak judges on an idle machine. Sizes or counts that
// followed the traffic would be read as well as the control.
func TestSelftest(t *testing.T) {
	// Guessing reads more than 70% of 90 bits once in 20,000 runs.
	const bits, mostRead = 90, 0.7
	s := newSite(t)
	config := filepath.Join(t.TempDir(), "mine.toml")
	s.check(os.WriteFile(config, []byte("\ufeffrate = '8mbit'\r\n[[flow]]\r\nname = 'vpn'\r\ndst = '203.0.113.7'\r\nproto = 'tcp'\r\n[[flow]]\r\nname = 'rest'\r\nmode = 'bypass'\r\n"), 0o600))
	for _, args := range [][]string{
		{"--config", config, "--load", "on"},
		{"--rate", "8mbit", "--tunnel", "--far-end", "inline", "--load", "off"},
		{"--rate", "8mbit", "--bottleneck", "3mbit", "--load", "off"},
	} {
		type result struct {
			Bits                int
			Accuracy, Delivered float64
			High                float64 `json:"accuracy_high"`
			Leak                bool
		}
		var report struct {
			Rate    float64 `json:"rate_bps"`
			Control result
			Shaped  []result
		}
		s.check(json.Unmarshal([]byte(s.runTool(append([]string{"selftest", "--json", "--duration", "5s"}, args...)...)), &report))
		if report.Rate != 8e6 || !report.Control.Leak || len(report.Shaped) != 1 {
			t.Fatalf("%q: %+v", args, report)
		}
		shaped := report.Shaped[0]
		if shaped.Bits != bits || shaped.High <= shaped.Accuracy || shaped.Delivered < 0.5 {
			t.Errorf("%q: %+v", args, report)
		}
		if shaped.Accuracy > mostRead {
			t.Errorf("%q: the attack read %.0f%% of the shaped bits, want at most %.0f%%", args, 100*shaped.Accuracy, 100*mostRead)
		}
	}
}
