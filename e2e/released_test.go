package e2e

// The promise of compatibility: what worked with the released version works with this one.

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// releasedConfigs returns the configurations in the released version's documents, by where they stand.
func releasedConfigs(t *testing.T) map[string]string {
	source := labtest.ReleasedSource(t)
	read := func(path string) string { return string(labtest.Must(os.ReadFile(path))(t)) }
	configs := map[string]string{"example.toml": read(source + "/scripts/system/example.toml")}
	for _, page := range labtest.Must(filepath.Glob(source + "/docs/*.md"))(t) {
		for i, listing := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(read(page), -1) {
			configs[fmt.Sprintf("%s-%d", filepath.Base(page), i+1)] = listing[1]
		}
	}
	if len(configs) != 8 {
		t.Fatalf("found %d configurations in the released documents, which have 8", len(configs))
	}
	// These keys are documented in tables only.
	configs["budget"] = "budget = '200GB/month'"
	configs["allocation"] = "rate = '40mbit'\n[[flow]]\nname = 'slow'\nproto = 'udp'\nlink_rate = '10mbit'\nburst = 3\nweight = 2"
	configs["hosts"] = "rate = '40mbit'\n[[flow]]\nname = 'dns'\ndst_port = 53\n[[flow]]\nname = 'a'\nhost = 'laptop'\n[[flow]]\nname = 'b'\nhost = 'desk'"
	return configs
}

// corrected names the keys whose released value was wrong, and where that value now stands.
var corrected = map[string]string{
	"wait_ns": "queue_ns", // it left out the wait for the next slot
}

// lostFrom lists what the JSON value now lacks, or has otherwise, of the value then. Objects may gain keys,
// and warnings may come and go.
func lostFrom(path string, then, now any) (lost []string) {
	switch then := then.(type) {
	case map[string]any:
		object, _ := now.(map[string]any)
		for key, value := range then {
			if _, kept := object[key]; !kept {
				lost = append(lost, path+"."+key+" is gone")
			} else if moved, ok := corrected[key]; ok {
				lost = append(lost, lostFrom(path+"."+moved, value, object[moved])...)
			} else if key != "warnings" {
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

func TestReleasedComparisonSeesLosses(t *testing.T) {
	parse := func(text string) (value any) {
		labtest.Check(t, json.Unmarshal([]byte(text), &value))
		return value
	}
	then := parse(`{"warnings": [], "flows": [{"name": "a", "g": 1}]}`)
	for now, want := range map[string]int{
		`{"warnings": ["new"], "flows": [{"name": "a", "g": 1, "new": 2}]}`: 0,
		`{"warnings": [], "flows": [{"name": "b", "g": 1.000001}]}`:         2,
		`{"flows": []}`: 2,
	} {
		if lost := lostFrom("", then, parse(now)); len(lost) != want {
			t.Errorf("%s: found %q, want %d losses", now, lost, want)
		}
	}
}

// wantSamePlans plans each released configuration with both versions. One that the released version refuses
// proves nothing, so at least the given number must pass.
func wantSamePlans(t *testing.T, atLeast int, plan func(tool, file string) (netlab.Result, error)) {
	t.Helper()
	released, current := labtest.Released(t).Tool, labtest.Binaries(t).Tool
	compared := 0
	for name, config := range releasedConfigs(t) {
		file := filepath.Join(t.TempDir(), "pfshaper.toml")
		labtest.Check(t, os.WriteFile(file, []byte(config), 0o600))
		then, now := labtest.Must(plan(released, file))(t), labtest.Must(plan(current, file))(t)
		if then.Code != 0 {
			t.Logf("%s: the released version refuses it here: %s", name, then.Err)
			continue
		}
		compared++
		var thenJSON, nowJSON any
		labtest.Check(t, json.Unmarshal([]byte(then.Out), &thenJSON))
		if err := json.Unmarshal([]byte(now.Out), &nowJSON); err != nil || now.Code != 0 {
			t.Errorf("%s: exit code %d, %v: %s", name, now.Code, err, now.Err)
		} else if lost := lostFrom("plan", thenJSON, nowJSON); len(lost) > 0 {
			t.Errorf("%s:\n%s", name, strings.Join(lost, "\n"))
		}
	}
	if compared < atLeast {
		t.Errorf("%d plans were compared, want %d", compared, atLeast)
	}
}

func TestReleasedConfigurationsPlanTheSame(t *testing.T) {
	t.Run("without a device", func(t *testing.T) {
		wantSamePlans(t, 11, func(tool, file string) (netlab.Result, error) {
			var out, errs strings.Builder
			cmd := exec.Command(tool, "plan", "--json", "--config", file)
			cmd.Stdout, cmd.Stderr = &out, &errs
			if err := cmd.Run(); cmd.ProcessState == nil {
				return netlab.Result{}, err
			}
			return netlab.Result{Code: cmd.ProcessState.ExitCode(), Out: out.String(), Err: errs.String()}, nil
		})
	})
	on := func(h *netlab.Host, iface string) func(tool, file string) (netlab.Result, error) {
		return func(tool, file string) (netlab.Result, error) {
			return h.Run(tool, "plan", "--json", "--config", file, "--iface", iface, "--host", "laptop")
		}
	}
	t.Run("on Ethernet", func(t *testing.T) { wantSamePlans(t, 9, on(labtest.Pair(t).Near, netlab.Eth)) }) // two need a tunnel
	t.Run("on WireGuard", func(t *testing.T) {
		pair := labtest.Pair(t)
		wantSamePlans(t, 11, on(pair.Near, labtest.Tunnel(t, pair).Near.Name))
	})
}

var flagInHelp = regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[\w-]+)`)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	released, current := labtest.Released(t), labtest.Binaries(t)
	help := func(program string, args ...string) string {
		return string(labtest.Must(exec.Command(program, append(args, "--help")...).Output())(t))
	}
	flags := 0
	compare := func(name, then, now string) {
		offered := map[string]bool{}
		for _, flag := range flagInHelp.FindAllStringSubmatch(now, -1) {
			offered[flag[1]] = true
		}
		for _, flag := range flagInHelp.FindAllStringSubmatch(then, -1) {
			if flags++; !offered[flag[1]] {
				t.Errorf("%s has lost %s", name, flag[1])
			}
		}
	}
	compare("pfshaperd", help(released.Daemon), help(current.Daemon))
	for _, command := range regexp.MustCompile(`(?m)^  ([a-z]+) `).FindAllStringSubmatch(help(released.Tool), -1) {
		compare("pfshaper "+command[1], help(released.Tool, command[1]), help(current.Tool, command[1]))
	}
	if flags < 100 {
		t.Errorf("only %d flags were found in the released help", flags)
	}
}

// asReleased has the released version's commands stand in for this one's.
func asReleased(t testing.TB, s netlab.Shaper) netlab.Shaper {
	t.Helper()
	s.Binaries = labtest.Released(t)
	return s
}

func TestReleasedGateIsTakenOver(t *testing.T) {
	for name, args := range map[string][]string{"plain": nil, "lockdown": {"--lockdown"}} {
		t.Run(name, func(t *testing.T) {
			onBothHooks(t, func(s *site) {
				private, open := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, openPort)
				s.chatter(private)
				s.wantBare("the control", private)
				before, objects := s.snapshot(), bpfObjects{}
				released := asReleased(s, s.shaper(threeModes, args...))

				old := labtest.Start(s, released)
				objects.note(old)
				var d *netlab.Daemon
				s.wantSize("through the upgrade", s.record(func() {
					s.reach(private)
					s.awaitState("shaping") // the new command asks the old daemon, as it does in mid-upgrade
					s.stop(old, syscall.SIGKILL)
					s.awaitState("blocked")
					s.wantSilence("between the daemons")
					d = s.shape(threeModes, args...)
					s.reach(private, open)
					s.wantStream("the new daemon", fullFrame, s.privateRate())
				}).Where(notPublic), fullFrame)
				s.control("unload")
				labtest.Must(d.Wait(eventual))(s)
				s.wantUnchanged("after the upgrade and unload", before)
				s.wantAtMost(0, objects)

				s.stop(labtest.Start(s, released), syscall.SIGKILL)
				s.control("unload")
				s.wantUnchanged("after unloading the released gate with no new daemon", before)
				s.wantBare("in the end", private)
			})
		})
	}
}

// In a tunnel the released daemon also leaves its re-timer on the outer device. The far end stays released.
func TestReleasedDaemonPacksWithThisOne(t *testing.T) {
	const frameSize = 256
	l := newPackLink(t, frameSize, 500)
	far := labtest.Start(t, asReleased(t, labtest.Shaper(t, l.Far, l.tunnel.Far.Name, l.config)))
	out := l.probe(5001)
	in := labtest.Must(netlab.NewProbe(l.Far, l.Near, netlab.At(netlab.NearInner4, 5002)))(t)
	bothWays := func(what string) {
		t.Helper()
		l.awaitPacking(l.near, true)
		l.awaitPacking(far, true)
		for _, size := range []int{40, 1300} { // only a packed packet can be larger than a frame
			l.expect(what+", to the released end", out, size, true)
			l.expect(what+", from the released end", in, size, true)
		}
	}
	l.ciphertext(frameSize, func() { bothWays("a new daemon") })

	current := l.near.Shaper
	l.near.Stop(syscall.SIGTERM)
	old := labtest.Start(t, asReleased(t, current))
	l.awaitPacking(old, true)
	l.ciphertext(frameSize, func() {
		old.Stop(syscall.SIGKILL)
		l.near = labtest.Start(t, current)
		bothWays("after an upgrade")
	})
}
