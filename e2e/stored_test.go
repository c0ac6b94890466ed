package e2e

// Version 1 of the configuration keeps its meaning. testdata/config1 holds files of that version and, for each kind of
// device, the plans that they must give.

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"strings"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

const storedConfigs = "testdata/config1/"

// lostFrom lists what the JSON value now lacks, or has otherwise, of the value then. Objects may gain keys.
func lostFrom(path string, then, now any) (lost []string) {
	switch then := then.(type) {
	case map[string]any:
		object, _ := now.(map[string]any)
		for key, value := range then {
			if _, kept := object[key]; !kept {
				lost = append(lost, path+"."+key+" is gone")
			} else {
				lost = append(lost, lostFrom(path+"."+key, value, object[key])...)
			}
		}
		return lost
	case []any:
		if list, ok := now.([]any); ok && len(list) == len(then) {
			for i := range then {
				lost = append(lost, lostFrom(fmt.Sprintf("%s[%d]", path, i), then[i], list[i])...)
			}
			return lost
		}
	case float64:
		if number, ok := now.(float64); ok && math.Abs(number-then) <= 1e-12*math.Abs(then) { // the order of a sum may change
			return nil
		}
	default:
		if then == now {
			return nil
		}
	}
	return []string{fmt.Sprintf("%s was %v and is %v", path, then, now)}
}

func TestPlanComparisonSeesLosses(t *testing.T) {
	parse := func(text string) (value any) {
		labtest.Check(t, json.Unmarshal([]byte(text), &value))
		return value
	}
	then := parse(`{"rate_bps": 1, "flows": [{"name": "a", "g": 1}]}`)
	for now, want := range map[string]int{
		`{"rate_bps": 1, "new": [], "flows": [{"name": "a", "g": 1, "new": 2}]}`: 0,
		`{"rate_bps": 1, "flows": [{"name": "b", "g": 1.000001}]}`:               2,
		`{"flows": []}`: 2,
	} {
		if lost := lostFrom("", then, parse(now)); len(lost) != want {
			t.Errorf("%s: found %q, want %d losses", now, lost, want)
		}
	}
}

// wantStoredPlans plans each configuration that a file of plans names.
func wantStoredPlans(t *testing.T, file string, plan func(tool, config string) (netlab.Result, error)) {
	t.Helper()
	var stored map[string]any
	labtest.Check(t, json.Unmarshal(labtest.Must(os.ReadFile(storedConfigs+file))(t), &stored))
	if len(stored) == 0 {
		t.Fatalf("%s holds no plan", file)
	}
	for name, want := range stored {
		result := labtest.Must(plan(labtest.Binaries(t).Tool, storedConfigs+name))(t)
		var got any
		if err := json.Unmarshal([]byte(result.Out), &got); err != nil || result.Code != 0 {
			t.Errorf("%s: exit code %d, %v: %s", name, result.Code, err, result.Err)
		} else if lost := lostFrom("plan", want, got); len(lost) > 0 {
			t.Errorf("%s:\n%s", name, strings.Join(lost, "\n"))
		}
	}
}

func TestStoredConfigurationsPlanTheSame(t *testing.T) {
	t.Run("without a device", func(t *testing.T) {
		wantStoredPlans(t, "no-device.json", func(tool, config string) (netlab.Result, error) {
			var out, errs strings.Builder
			cmd := exec.Command(tool, "plan", "--json", "--config", config)
			cmd.Stdout, cmd.Stderr = &out, &errs
			if err := cmd.Run(); cmd.ProcessState == nil {
				return netlab.Result{}, err
			}
			return netlab.Result{Code: cmd.ProcessState.ExitCode(), Out: out.String(), Err: errs.String()}, nil
		})
	})
	on := func(h *netlab.Host, iface string) func(tool, config string) (netlab.Result, error) {
		return func(tool, config string) (netlab.Result, error) {
			return h.Run(tool, "plan", "--json", "--config", config, "--iface", iface, "--host", "laptop")
		}
	}
	t.Run("on Ethernet", func(t *testing.T) {
		wantStoredPlans(t, "ethernet.json", on(labtest.Pair(t).Near, netlab.Eth))
	})
	t.Run("on WireGuard", func(t *testing.T) {
		pair := labtest.Pair(t)
		wantStoredPlans(t, "wireguard.json", on(pair.Near, labtest.Tunnel(t, pair).Near.Name))
	})
}
