package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func (s *site) awaitFlows(want ...string) {
	s.Helper()
	s.eventually(func() error {
		var names []string
		for _, flow := range s.status().Flows {
			names = append(names, flow.Name)
		}
		if !slices.Equal(names, want) {
			return fmt.Errorf("the flows are %q, want %q", names, want)
		}
		return nil
	})
}

func TestReloadsLoseAndReorderNothing(t *testing.T) {
	// The long deadline lets the flows that stay ride out a stall of the machine without a drop.
	const stays = "[[flow]]\nname = 'stays'\ndst_port = 5001\nmax_delay = '500ms'\n"
	const open = "[[flow]]\nname = 'open'\ndst_port = 5002\nmode = 'open'\n"
	const added = "[[flow]]\nname = 'added'\ndst_port = 6000\n"
	steps := []struct {
		config string
		flows  []string
	}{
		{"rate = '20mbit'\n" + added + open + stays, []string{"added", "open", "stays", "default"}},
		{"rate = '30mbit'\n" + stays + "weight = 3\n" + added + "max_delay = '5ms'\n" + open, []string{"stays", "added", "open", "default"}},
		{"rate = '15mbit'\n" + open + stays, []string{"open", "stays", "default"}},
	}
	onBothHooks(t, func(s *site) {
		private, public, comesAndGoes := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, openPort), s.probe(netlab.Far6, 6000)
		s.reach(private, public, comesAndGoes)
		d := s.shape(steps[2].config)
		objects := bpfObjects{}
		objects.note(d)
		atStart := len(objects)
		stopPrivate, stopPublic := private.Stream(250, 100), public.Stream(250, 100)
		s.chatter(comesAndGoes)
		var reloads stopwatch
		frames := s.record(func() {
			for round := range 24 {
				step := steps[round%len(steps)]
				s.rewrite(d, step.config)
				if round%2 == 0 {
					d.Signal(syscall.SIGHUP)
				} else {
					reloads.time(func() { s.control("reload") })
				}
				s.awaitFlows(step.flows...)
				objects.note(d)
				time.Sleep(30 * time.Millisecond)
			}
		})
		stopPrivate()
		stopPublic()
		s.wantSize("through the reloads", frames.Where(notPublic), fullFrame)
		s.wantWithin("a reload", 200*time.Millisecond, reloads)
		s.wantWhole("the private flow that stays", private)
		s.wantWhole("the open flow that stays", public)
		s.wantStream("the last policy", fullFrame, s.privateRate())
		s.wantAtMost(atStart, objects)
	})
}

func TestReloadKeepsWhatIsQueued(t *testing.T) {
	s := newSite(t)
	const flow = "[[flow]]\nname = 'slow'\ndst_port = 5001\nmax_delay = '2s'\n"
	probe := s.probe(netlab.Far4, privatePort)
	s.reach(probe)
	d := s.shape("rate = '1mbit'\n" + flow)
	for range 40 { // about a second's worth
		probe.Send(1000)
	}
	s.rewrite(d, "rate = '2mbit'\n[[flow]]\nname = 'first'\nproto = 'tcp'\nmax_delay = '1s'\n"+flow)
	s.control("reload")
	s.wantWhole("a queue across a reload", probe)
}

func TestReloadChangesAFlowsMode(t *testing.T) {
	s := newSite(t)
	const flow = "[[flow]]\nname = 'one'\ndst_port = 5001\n"
	s.chatter(s.probe(netlab.Far4, privatePort))
	d := s.shape(flow)
	for _, mode := range []string{"open", "private", "bypass", "private"} {
		s.rewrite(d, flow+"mode = '"+mode+"'")
		s.control("reload")
		size := 142
		if mode == "private" {
			size = fullFrame
		}
		frames := s.catch(20, isReal, func() {})
		if mode != "private" { // what was queued as private may still leave as such
			frames = frames[10:]
		}
		s.wantSize(mode, frames, size)
	}
}

func TestBadReloadLeavesTheOldPolicy(t *testing.T) {
	s := newSite(t)
	d := s.shape(slotEachMS)
	s.chatter(s.probe(netlab.Far4, privatePort))
	for config, word := range map[string]string{
		"rate = '20mbit'\nspeed = 3": "speed",
		"rate = '20mbit'\n[[flow":    d.ConfigFile,
		infeasible:                   "rate",
	} {
		s.rewrite(d, config)
		result := labtest.Must(d.Control("reload"))(t)
		if result.Code != 2 {
			t.Errorf("reload of %q: %+v, want exit code 2", config, result)
		}
		s.wantWords("reload's error", result.Err, word)
		d.Signal(syscall.SIGHUP)
	}
	for _, rate := range []string{"20", "20mbps", "0mbit", "20gbit"} {
		if result := labtest.Must(d.Control("rate", rate))(t); result.Code != 2 || result.Err == "" {
			t.Errorf("rate %s: %+v, want exit code 2 and a reason", rate, result)
		}
	}
	s.wantStream("after the bad reloads", fullFrame, 1000)
	s.awaitState("shaping")
}

func TestRateCommand(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	s.shape(slotEachMS, "--max-delay", "200ms")
	stop := s.chatter(probe)
	for rate, perSecond := range map[string]float64{"6056kbit": 500, "60.56 Mbit/s": 5000} {
		s.control("rate", rate)
		time.Sleep(200 * time.Millisecond) // as long as a change may take
		s.wantStream("at "+rate, fullFrame, perSecond)
	}
	stop()
	s.wantWhole("through the changes of rate", probe)
}
