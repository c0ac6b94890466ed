package daemon

import (
	"context"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/rate/demand"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

func (w *world) quiet(text string) admin.Answer {
	return w.ask(admin.Request{Op: admin.Quiet, Quiet: text})
}

func TestQuietLastsAsAsked(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		if w.quiet("").Code != cli.ExitUsage || w.quiet("0").Error != "" {
			t.Error("with cover always on, quiet was taken or its end refused")
		}
		w.reload(onDemand)
		want := func(when, why string) {
			t.Helper()
			if got := w.status().Holds.Quiet; got != why {
				t.Errorf("%s: quiet is %q, want %q", when, got, why)
			}
		}
		if w.quiet("soon").Code != cli.ExitUsage {
			t.Error("quiet for no time was taken")
		}
		w.quiet("")
		w.restart(syscall.SIGTERM)
		want("after a restart", status.QuietAsked)
		w.quiet("0")
		want("after its end", "")
		w.quiet("10s")
		want("within its time", status.QuietAsked)
		time.Sleep(11 * time.Second)
		want("after that", "")
	})
}

func TestOnlyAnEndOnDemandHeedsTheScreen(t *testing.T) {
	inWorld(t, policy.WireGuard, onDemand, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.stop(syscall.SIGTERM)
		sys := w.system()
		sys.watchLock = func(_ context.Context, report func(bool)) { report(true) }
		w.runWith(sys)
		for config, want := range map[string]string{onDemand: status.QuietLocked, strings.Replace(onDemand, "on-demand", "as-asked", 1): ""} {
			w.reload(config)
			time.Sleep(time.Second)
			if got := w.status().Holds.Quiet; got != want {
				t.Errorf("with %q, quiet is %q", config, got)
			}
		}
	})
}

func TestTheTimetableFollowsTheZoneAndASuspend(t *testing.T) {
	config, err := policy.Parse("", []byte(tunnelRate+"pair = true\nhours = '7-23'"))
	if err != nil {
		t.Fatal(err)
	}
	plan, err := config.Plan(policy.Facts{})
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) { // which begins at midnight UTC
		zone := time.UTC
		const now = int64(time.Hour) // the monotonic clock stands still, as in a suspend
		s := &supervisor{sys: system{now: func() int64 { return now }, zone: func() *time.Location { return zone }}}
		want := func(when string, inside bool, changesIn time.Duration) {
			if got := s.timetable(plan); got != (demand.Timetable{Inside: inside, Changes: now + int64(changesIn)}) {
				t.Errorf("%s: %+v", when, got)
			}
		}
		want("at midnight", false, 7*time.Hour)
		time.Sleep(8 * time.Hour)
		want("after a suspend", true, 15*time.Hour)
		zone = time.FixedZone("", -5*3600)
		want("after a flight", false, 4*time.Hour)
	})
}

func TestTheHoldLogCountsTodayAndKeepsTheLastRuns(t *testing.T) {
	var l holdLog
	p, now := &peer{Peer: &engine.Peer{}}, time.Date(2026, 1, 1, 23, 0, 0, 0, time.UTC)
	for run := uint32(1); run <= 8; run++ {
		for holds := 2*run - 1; holds <= 2*run; holds++ {
			l.add(map[*peer]demand.Decision{p: {Runs: run, Holds: holds, Asked: run == 8}}, now, true)
		}
	}
	if l.holds != 16 || l.runs != 8 || len(l.recent) != recentRuns || l.recent[0].Holds != 2 || !l.recent[0].Asked || l.recent[1].Asked {
		t.Errorf("%+v", l)
	}
	l.add(map[*peer]demand.Decision{p: {Runs: 8, Holds: 17}}, now.Add(time.Hour), true)
	if l.holds != 1 || l.runs != 1 || l.recent[0].Holds != 3 {
		t.Errorf("after midnight: %+v", l)
	}
	var server holdLog
	server.add(map[*peer]demand.Decision{p: {Runs: 1, Holds: 1}}, now, false)
	if server.holds != 1 || server.recent != nil {
		t.Errorf("a server has %+v", server)
	}
}
