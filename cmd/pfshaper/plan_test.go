package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/status"
)

func runPlan(t *testing.T, config string, args ...string) (code int, out, errOut string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "plan.toml")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	var stdout, stderr strings.Builder
	code = run(t.Context(), cli.Streams{Out: &stdout, Err: &stderr}, append([]string{"plan", "--config", path}, args...))
	return code, stdout.String(), stderr.String()
}

// The paper's first example: a slot is 1 ms, and the deadlines are 5 and 10 slots.
func TestPlanWithEachSolver(t *testing.T) {
	const config = `rate = "12.112mbit"
		flow = [{name = "a", uid = "root", max_delay = "5ms"}, {name = "b", max_delay = "10ms"}]`
	for solver, want := range map[string][2]float64{"exact": {0.47381, 0.04784}, "miller": {0.47141, 0.05139}, "alternating": {0.47141, 0.05139}} {
		code, out, errOut := runPlan(t, config, "--solver", solver, "--json")
		var r status.Report
		if err := json.Unmarshal([]byte(out), &r); err != nil || code != 0 {
			t.Fatalf("%s: exit %d, %v, %s", solver, code, err, errOut)
		}
		f, wait := r.Flows[0], (1-want[0]-want[1])/(2*want[1])*1e6
		if math.Abs(f.P-want[0]) > 1e-5 || math.Abs(f.D-want[1]) > 1e-5 || math.Abs(float64(*f.QueueNS)/wait-1) > 1e-3 || *f.WaitNS != *f.QueueNS+5e5 {
			t.Errorf("%s: %+v waits %d, want %v and %v", solver, f, *f.WaitNS, want, wait)
		}
		if (r.Converged != nil && *r.Converged) != (solver == "alternating") || r.State != "" {
			t.Errorf("%s: %s", solver, out)
		}
	}
}

func TestPlanTable(t *testing.T) {
	const config = `flow = [{name = "a", host = "one.example"}, {name = "b", host = "two.example"}]`
	for args, want := range map[string]string{"--rate=10mbit": "108 GB a day", "--host=two.example": "one.example (elsewhere)", "--max-delay=1s": "1 s"} {
		if code, out, errOut := runPlan(t, config, args); code != 0 || !strings.Contains(out, want) {
			t.Errorf("%s: exit %d, want %q in %s%s", args, code, want, out, errOut)
		}
	}
}

func TestPlanRefusals(t *testing.T) {
	own, _ := os.Hostname()
	for _, c := range [][3]string{
		{"rate = 5", "--json", "plan.toml, line 1"},
		{"", "--rate=20mbps", "--rate"},
		{"", "--solver=best", "alternating"},
		{"", "--config=/nonexistent.toml", "/nonexistent.toml"},
		{"", "--iface=nonesuch0", "nonesuch0"},
		{"", "file.toml", "--config"},
		{"", "--peers=0", "from 1 to 4096"},
		{"", "--peers=100000000", "from 1 to 4096"},
		{"", "--online=5", "--peers"},
		{"", "--peers=5", "rate"},
		{`flow = [{name = "a", burst = 2}]`, "--solver=miller", "--solver exact"},
		{fmt.Sprintf(`flow = [{name = "a", host = %q, uid = "no-such-user"}]`, own), "--json", "no-such-user"},
	} {
		if code, out, errOut := runPlan(t, c[0], c[1]); code != cli.ExitUsage || out != "" || !strings.Contains(errOut, c[2]) {
			t.Errorf("%q: exit %d, %q, %q", c, code, out, errOut)
		}
	}
}

// A lone flow has every slot, and its packets still wait for the next one to begin.
func TestPlanCountsTheWaitForTheNextSlot(t *testing.T) {
	if code, out, errOut := runPlan(t, `rate = "60kbit"`); code != 0 || !strings.Contains(out, "every 201.9 ms") || !strings.Contains(out, "20 ms     100.9 ms") {
		t.Errorf("exit %d: %s%s", code, out, errOut)
	}
}

func TestPlanForAGateway(t *testing.T) {
	const named = `flow = [{name = "office", peer = "bm90IGEgcmVhbCBrZXksIGp1c3QgYW4gZXhhbXBsZSE=", weight = 4}]`
	for _, c := range []struct {
		config, online string
		least, most    float64
		warning        string
	}{
		{"max_delay = \"100ms\"", "5", 400e3, 400e3, `takes at least 50 s; set share = "online"`},
		{`peers = {share = "online"}`, "5", 20e6, 20e6, ""},
		{`peers = {share = "online"}`, "50", 2e6, 2e6, ""},
		{`peers = {share = "online"}`, "100", 1e6, 1e6, "raise rate to 200 Mbit/s"},
		{`peers = {share = "online", max_rate = "1mbit"}`, "5", 1e6, 1e6, "raise the max_rate"},
		{`peers = {share = "online"}` + "\n" + named, "2", 20.2e6, 79.8e6, ""},
	} {
		config := "rate = \"100mbit\"\n" + c.config
		code, out, errOut := runPlan(t, config, "--peers=250", "--online="+c.online, "--json")
		var r status.Report
		if err := json.Unmarshal([]byte(out), &r); err != nil || code != 0 {
			t.Fatalf("%+v: exit %d, %v, %s", c, code, err, errOut)
		}
		warnings := strings.Join(r.WarningLines(), "\n")
		if g := r.Gateway; g.Peers != 250 || math.Abs(g.LeastRateBPS/c.least-1) > 0.005 || math.Abs(g.MostRateBPS/c.most-1) > 0.005 ||
			strings.Contains(warnings, "too small to browse on") != (c.warning != "") || !strings.Contains(warnings, c.warning) {
			t.Errorf("%+v: got %+v and %s", c, g, warnings)
		}
		if _, table, _ := runPlan(t, config, "--peers=250", "--online="+c.online); !strings.Contains(table, "230 more flows") {
			t.Errorf("%+v: %s", c, table)
		}
	}
}
