package e2e

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A site is the network of most tests: near is shaped, and far listens.
//
//	near eth0 ─────── eth0 far (near's gateway)
type site struct {
	*testing.T
	netlab.Pair
	lab *netlab.Lab
	env []string // for the daemon
}

const (
	privatePort, openPort, bypassPort = 5001, 5002, 5003

	fullFrame = 1514
	// At this rate a slot takes 1 ms.
	slotEachMS = "rate = \"12112kbit\"\n"
	threeModes = slotEachMS + `
[[flow]]
name = "open"
dst_port = 5002
mode = "open"

[[flow]]
name = "bypass"
dst_port = 5003
mode = "bypass"

[[flow]]
name = "private"
`
	infeasible = "rate = '100kbit'\nmax_delay = '1ms'\n[[flow]]\nname = 'a'\nproto = 'udp'\n[[flow]]\nname = 'b'"
	// eventual bounds what should take a second or two. It tells a fault from a slow machine, not fast from slow.
	eventual = 15 * time.Second
)

func newSite(t *testing.T) *site {
	t.Helper()
	lab := labtest.New(t)
	return &site{T: t, lab: lab, Pair: labtest.Must(lab.Pair())(t)}
}

// onBothHooks runs a test with the gate on the kernel's best hook, and again on clsact.
func onBothHooks(t *testing.T, test func(s *site)) {
	for _, hook := range []struct {
		name string
		env  []string
	}{{"default", nil}, {"clsact", []string{"PFSHAPER_CLSACT=1"}}} {
		t.Run(hook.name, func(t *testing.T) {
			s := newSite(t)
			s.env = hook.env
			test(s)
		})
	}
}

func (s *site) check(err error) { s.Helper(); labtest.Check(s, err) }

func (s *site) eventually(check func() error) { s.Helper(); labtest.Eventually(s, eventual, check) }

func (s *site) deadline() context.Context { return labtest.Context(s, 2*eventual) }

func (s *site) shaper(config string, args ...string) netlab.Shaper {
	s.Helper()
	shaper := labtest.Shaper(s, s.Near, netlab.Eth, config, args...)
	shaper.Env = s.env
	return shaper
}

func (s *site) shape(config string, args ...string) *netlab.Daemon {
	s.Helper()
	return labtest.Start(s, s.shaper(config, args...))
}

// control runs a pfshaper command on eth0, which must succeed.
func (s *site) control(command string, args ...string) netlab.Result {
	s.Helper()
	result := labtest.Must(s.shaper("").Control(command, args...))(s)
	if result.Code != 0 {
		s.Fatalf("pfshaper %s %q: exit code %d: %s", command, args, result.Code, result.Err)
	}
	return result
}

func (s *site) rewrite(d *netlab.Daemon, config string) {
	s.Helper()
	// In one step, since an earlier SIGHUP may be making the daemon read the file right now.
	s.check(os.WriteFile(d.ConfigFile+".new", []byte(config), 0o600))
	s.check(os.Rename(d.ConfigFile+".new", d.ConfigFile))
}

func (s *site) status() netlab.Status { s.Helper(); return labtest.Must(s.shaper("").Status())(s) }

// awaitState also checks the exit code that goes with the state.
func (s *site) awaitState(want string) {
	s.Helper()
	code := 3
	if want == "shaping" {
		code = 0
	}
	s.eventually(func() error {
		if status := s.status(); status.State != want || status.Code != code {
			return fmt.Errorf("status says %s with exit code %d, want %s and %d (warnings: %q)", status.State, status.Code, want, code, status.Warnings)
		}
		return nil
	})
}

func (s *site) stop(d *netlab.Daemon, sig syscall.Signal) {
	s.Helper()
	if code := d.Stop(sig); code != 0 && sig != syscall.SIGKILL {
		s.Fatalf("exit code %d after %v", code, sig)
	}
}

func (s *site) probe(addr string, port uint16, options ...netlab.SocketOption) *netlab.Probe {
	s.Helper()
	return labtest.Must(netlab.NewProbe(s.Near, s.Far, netlab.At(addr, port), options...))(s)
}

// chatter sends small datagrams until the test ends, or stop is called.
func (s *site) chatter(p *netlab.Probe) (stop func()) {
	stop = p.Stream(200, 100)
	s.Cleanup(stop)
	return stop
}

func (s *site) reach(probes ...*netlab.Probe) {
	s.Helper()
	for _, p := range probes {
		s.check(p.Reach(s.Context(), eventual))
	}
}

// record returns what reaches far on any device while during runs, but for the link's upkeep.
func (s *site) record(during func()) netlab.Frames {
	s.Helper()
	return labtest.Record(s, s.Far, netlab.Tap{}, during).Traffic()
}

func (s *site) listen(d time.Duration) netlab.Frames {
	s.Helper()
	return s.record(func() { time.Sleep(d) })
}

// catch calls send, and waits for at least n whole frames that keep accepts.
func (s *site) catch(n int, keep func(netlab.Frame) bool, send func()) netlab.Frames {
	s.Helper()
	var mu sync.Mutex
	var caught netlab.Frames
	labtest.Record(s, s.Far, netlab.Tap{Snap: 4096, Each: func(f netlab.Frame) {
		mu.Lock()
		defer mu.Unlock()
		if keep(f) {
			f.Data = bytes.Clone(f.Data)
			caught = append(caught, f)
		}
	}}, func() {
		s.Helper()
		send()
		s.eventually(func() error {
			mu.Lock()
			defer mu.Unlock()
			if len(caught) < n {
				return fmt.Errorf("%d of %d frames arrived", len(caught), n)
			}
			return nil
		})
	})
	return caught
}

// notPublic leaves out the frames of the open and the bypass flow.
func notPublic(f netlab.Frame) bool {
	port := f.Headers().DstPort
	return port != openPort && port != bypassPort
}

func isReal(f netlab.Frame) bool { return !f.Dummy() && !f.Upkeep() }

// wantSize fails unless there are frames, and all have the size.
func (s *site) wantSize(what string, frames netlab.Frames, size int) {
	s.Helper()
	if sizes := frames.Sizes(); len(sizes) != 1 || sizes[size] == 0 {
		s.Errorf("%s: frames by size are %v, want only %d bytes", what, sizes, size)
	}
}

// wantBare is the control: chatter to the private port shows as it is.
func (s *site) wantBare(what string, p *netlab.Probe) {
	s.Helper()
	frames := s.record(func() { s.reach(p); time.Sleep(100 * time.Millisecond) })
	if len(frames.ToPort(privatePort)) == 0 || frames.Sizes()[fullFrame] > 0 {
		s.Errorf("%s: frames by size are %v, want the probe's own and no full frame", what, frames.Sizes())
	}
}

// wantSilence fails if anything but open and bypass traffic arrives for a while.
func (s *site) wantSilence(what string) {
	s.Helper()
	if frames := s.listen(400 * time.Millisecond).Where(notPublic); len(frames) > 0 {
		s.Errorf("%s: frames by size are %v, want none", what, frames.Sizes())
	}
}

var errTooFast = errors.New("too fast")

// rateError compares frames with a rate. A stall of the machine loses slots, and never adds any. So no
// interval may have too many frames, which gives errTooFast, while only the better half must have enough.
func rateError(frames netlab.Frames, perSecond float64) error {
	const interval = 100 * time.Millisecond
	counts, want := frames.Counts(interval), perSecond*interval.Seconds()
	sorted := slices.Sorted(slices.Values(counts))
	err := fmt.Errorf("frames in each %v: %v, want %.1f", interval, counts, want)
	switch {
	case len(counts) > 0 && float64(slices.Max(counts)) > 1.04*want+3:
		return fmt.Errorf("%w: %w", errTooFast, err)
	case len(counts) < 3 || float64(sorted[len(sorted)/2]) < 0.93*want-1:
		return err
	}
	return nil
}

// wantRate waits until listen returns a private flow's frames at their rate. Only too few earn another try.
func (s *site) wantRate(what string, perSecond float64, listen func() netlab.Frames) {
	s.Helper()
	s.eventually(func() error {
		switch err := rateError(listen(), perSecond); {
		case errors.Is(err, errTooFast):
			s.Errorf("%s: %v", what, err)
		case err != nil:
			return fmt.Errorf("%s: %w", what, err)
		}
		return nil
	})
}

// wantStream waits for a steady stream of private frames, and fails on any of another size meanwhile.
func (s *site) wantStream(what string, size int, perSecond float64) {
	s.Helper()
	s.wantRate(what, perSecond, func() netlab.Frames {
		frames := s.listen(650 * time.Millisecond).Where(notPublic)
		if len(frames) > 0 {
			s.wantSize(what, frames, size)
		}
		return frames
	})
}

// privateRate is the frames a second that the running plan gives its private flows.
func (s *site) privateRate() (perSecond float64) {
	s.Helper()
	status := s.status()
	for _, flow := range status.Flows {
		if flow.Mode == "private" {
			perSecond += float64(flow.G) / float64(flow.Tau) * 1e9 / status.SlotNS
		}
	}
	return perSecond
}

// A stopwatch holds the times of several tries at one thing.
type stopwatch []time.Duration

func (w *stopwatch) time(try func()) {
	start := time.Now()
	try()
	*w = append(*w, time.Since(start))
}

var idleMachine = flag.Bool("idle", false, "the machine is idle, so also check how long reloads and recoveries take")

// wantWithin holds the best try against a promised time, if the machine is idle. A busy one can slow every try.
func (s *site) wantWithin(what string, promised time.Duration, tries stopwatch) {
	s.Helper()
	s.Logf("%s took %v", what, tries)
	if *idleMachine && slices.Min(tries) > promised {
		s.Errorf("%s took %v, want under %v", what, tries, promised)
	}
}

// wantWhole fails unless all of a probe's datagrams arrive, intact and in order.
func (s *site) wantWhole(what string, p *netlab.Probe) {
	s.Helper()
	if tally := p.Settle(5 * time.Second); tally.Sent == 0 || tally.Lost() != 0 || tally.Reordered != 0 || tally.Damaged != 0 {
		s.Errorf("%s: %+v, want all delivered in order", what, tally)
	}
}
