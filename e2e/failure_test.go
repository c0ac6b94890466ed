package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestCleanExitRestoresTheHost(t *testing.T) {
	onBothHooks(t, func(s *site) {
		probe := s.probe(netlab.Far4, privatePort)
		s.chatter(probe)
		before, objects := s.snapshot(), bpfObjects{}
		s.awaitState("off")
		for how, end := range map[string]func(*netlab.Daemon){
			"SIGINT":  func(d *netlab.Daemon) { d.Signal(syscall.SIGINT) },
			"SIGTERM": func(d *netlab.Daemon) { d.Signal(syscall.SIGTERM) },
			"unload":  func(*netlab.Daemon) { s.control("unload"); s.wantUnchanged("as soon as unload returns", before) },
		} {
			d := s.shape(threeModes)
			objects.note(d)
			s.wantSize("shaped", s.catch(5, isReal, func() {}), fullFrame)
			end(d)
			if result := labtest.Must(d.Wait(eventual))(s); result.Code != 0 {
				s.Errorf("exit code %d after %s", result.Code, how)
			}
			s.wantUnchanged("after "+how, before)
			s.awaitState("off")
			s.wantBare("after "+how, probe)
		}
		s.wantAtMost(0, objects)
		s.control("unload") // with nothing to do
	})
}

// fromPort reports whether near's TCP port answers far. The answers are the traffic under test.
func (s *site) fromPort(port uint16, limit time.Duration) error {
	conn, err := netlab.Dial(labtest.Context(s, limit), s.Far, s.Near, netlab.At(netlab.Near4, port))
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Download(s.deadline(), 100_000)
}

func TestDeathBlocksPrivateTrafficUntilARestart(t *testing.T) {
	onBothHooks(t, func(s *site) {
		private, private6 := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far6, privatePort)
		open, bypass := s.probe(netlab.Far4, openPort), s.probe(netlab.Far4, bypassPort)
		s.chatter(private)
		s.chatter(private6)
		s.wantBare("the control", private)
		before := s.snapshot()
		d := s.shape(threeModes)
		var reopening stopwatch
		frames := s.record(func() {
			// SIGABRT is how the watchdog ends a daemon, and the runtime treats it as it does a panic.
			for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2, syscall.SIGABRT} {
				if code := d.Stop(sig); (code == 0) != (sig == syscall.SIGUSR2) {
					s.Errorf("exit code %d after %v", code, sig)
				}
				reopening.time(func() { s.reach(open, bypass) })
				s.awaitState("blocked")
				s.wantSilence(fmt.Sprint("after ", sig))
				d = s.shape(threeModes)
				s.reach(private, private6, open, bypass)
			}
			s.stop(d, syscall.SIGKILL)
		})
		s.wantWithin("the open flow's return", time.Second, reopening)
		s.wantSize("through three deaths and restarts", frames.Where(notPublic), fullFrame)
		s.control("unload")
		s.wantUnchanged("after a crash and unload", before)
		s.wantBare("after a crash and unload", private)
	})
}

func TestRescuePorts(t *testing.T) {
	for _, c := range []struct {
		name, config string
		args         []string
		open, shut   uint16
	}{
		{"by default", "", nil, 22, 23},
		{"as configured", "rescue_ports = [2222]", nil, 2222, 22},
		{"under lockdown", "", []string{"--lockdown"}, 0, 22},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSite(t)
			d := s.shape(c.config, c.args...)
			s.wantSize("the same ports while shaping", s.record(func() {
				s.check(s.fromPort(c.shut, eventual))
				s.check(s.fromPort(max(c.open, 1), eventual))
			}), fullFrame)
			s.stop(d, syscall.SIGKILL)
			s.awaitState("blocked")
			if c.open != 0 {
				s.check(s.fromPort(c.open, eventual))
			}
			frames := s.record(func() {
				if s.fromPort(c.shut, 1200*time.Millisecond) == nil {
					t.Errorf("port %d answers", c.shut)
				}
				// Neither UDP from the port nor TCP to it is a way in.
				s.udp("192.0.2.1:"+strconv.Itoa(int(max(c.open, 22))), "192.0.2.2:7").send()
				if _, err := netlab.Dial(labtest.Context(t, 200*time.Millisecond), s.Near, s.Far, netlab.At(netlab.Far4, max(c.open, 22))); err == nil {
					t.Error("an outgoing connection passes")
				}
			})
			if leaked := frames.Where(func(f netlab.Frame) bool {
				return f.Headers().SrcPort != c.open || f.Headers().Proto != syscall.IPPROTO_TCP
			}); len(leaked) > 0 {
				t.Errorf("%d frames left, the first %+v", len(leaked), leaked[0].Headers())
			}
		})
	}
}

func TestRescuePortInsideATunnel(t *testing.T) {
	s := newSite(t)
	tunnel := labtest.Tunnel(t, s.Pair)
	private := s.probe(netlab.FarInner4, privatePort)
	d := labtest.Shape(t, s.Near, tunnel.Near.Name, "rate = '5mbit'")
	s.chatter(private)
	s.reach(private)
	s.stop(d, syscall.SIGKILL)
	s.check(d.AwaitState(t.Context(), "blocked"))
	inside := labtest.Record(t, s.Far, netlab.Tap{Iface: tunnel.Far.Name}, func() {
		for _, addr := range []string{netlab.NearInner4, netlab.NearInner6} {
			labtest.Must(netlab.Transfer(s.deadline(), s.Far, s.Near, netlab.At(addr, 22), 100_000))(t)
		}
		time.Sleep(200 * time.Millisecond)
	})
	if leaked := inside.ToPort(privatePort); len(leaked) > 0 || len(inside) == 0 {
		t.Errorf("%d of %d packets were private", len(leaked), len(inside))
	}
}

// A stopped process is to the daemon what a suspended machine is, but that traffic goes on.
func TestSuspendedDaemonBlocksAndResumesWithoutABurst(t *testing.T) {
	s := newSite(t)
	private, open := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, openPort)
	d := s.shape(threeModes)
	rate := s.privateRate()
	s.chatter(private)
	d.Signal(syscall.SIGSTOP)
	s.reach(open)
	s.awaitState("blocked")
	s.wantSilence("suspended")
	frames := s.record(func() {
		d.Signal(syscall.SIGCONT)
		s.awaitState("shaping")
		s.wantStream("resumed", fullFrame, rate)
	}).Where(notPublic)
	s.wantSize("resumed", frames, fullFrame)
	if first := frames.Between(frames[0].At, frames[0].At.Add(20*time.Millisecond)); float64(len(first)) > 0.025*rate+3 {
		t.Errorf("%d frames in the first 20 ms, at %.0f a second", len(first), rate)
	}
	s.reach(private)
	if s.status().MissedSlots == 0 {
		t.Error("the skipped slots were not counted")
	}
}

func TestUnloadEndsAHungDaemon(t *testing.T) {
	s := newSite(t)
	before := s.snapshot()
	d := s.shape("")
	d.Signal(syscall.SIGSTOP)
	s.control("unload")
	labtest.Must(d.Wait(eventual))(t)
	s.wantUnchanged("after unload", before)
}

func TestFailedStartLeavesTheGateItFound(t *testing.T) {
	onBothHooks(t, func(s *site) {
		private, bypass := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, bypassPort)
		s.chatter(private)
		s.stop(s.shape(threeModes), syscall.SIGUSR2)
		s.awaitState("blocked")
		frames := s.record(func() {
			s.wantRefusal(s.shaper("rate = 12"), 2)
			s.wantRefusal(s.shaper(noSuchCPU), 1)
			s.check(s.Near.SetMTU(netlab.Eth, 9001))
			s.wantRefusal(s.shaper(""), 2)
			s.awaitState("blocked")
			s.reach(bypass)
			time.Sleep(100 * time.Millisecond)
		})
		if leaked := frames.Where(notPublic).Where(func(f netlab.Frame) bool { return f.Len != fullFrame }); len(leaked) > 0 {
			s.Errorf("frames left unshaped: %v", leaked.Sizes())
		}
	})
}

func TestUnloadAfterAKillInMidStart(t *testing.T) {
	onBothHooks(t, func(s *site) {
		before, probe := s.snapshot(), s.probe(netlab.Far4, privatePort)
		for round := range 12 {
			d := labtest.Launch(s, s.shaper("", []string{"--lockdown", "--rate=10mbit"}[round%2]))
			// The helper device is the first sign of the set-up. The kills fall ever later after it.
			for end := time.Now().Add(eventual); round > 1 && time.Now().Before(end); time.Sleep(100 * time.Microsecond) {
				if links, _ := s.Near.Netlink.LinkList(); len(links) > 2 {
					break
				}
			}
			time.Sleep(time.Duration(round*round) * 500 * time.Microsecond)
			s.stop(d, syscall.SIGKILL)
			if round%3 == 2 { // a restart must cope with the same remains
				s.stop(s.shape(""), syscall.SIGTERM)
			} else {
				s.control("unload")
			}
			s.wantUnchanged(fmt.Sprint("after kill ", round), before)
		}
		s.wantBare("in the end", probe)
	})
}

func TestSecondDaemonIsRefused(t *testing.T) {
	s := newSite(t)
	s.shape(slotEachMS)
	s.wantRefusal(s.shaper(""), 1, "eth0", "already")
	s.wantStream("the first daemon", fullFrame, 1000)
	s.awaitState("shaping")
}

func TestDaemonsOnTwoInterfacesCoexist(t *testing.T) {
	s := newSite(t)
	other := newSite(t)
	s.check(netlab.Connect(netlab.End{Host: s.Near, Name: "eth1", Addrs: []string{"198.51.100.1/24"}}, netlab.End{Host: other.Far, Name: "eth1", Addrs: []string{"198.51.100.2/24"}}))
	probe := labtest.Must(netlab.NewProbe(s.Near, other.Far, netlab.At("198.51.100.2", privatePort)))(t)
	before := s.snapshot()
	first, second := s.shape(slotEachMS), labtest.Shape(t, s.Near, "eth1", "rate = '6056kbit'")
	s.chatter(probe)
	s.wantStream("eth0", fullFrame, 1000)
	other.wantStream("eth1", fullFrame, 500)
	if table := labtest.Must(s.Near.Run(first.Tool, "status"))(t); !strings.Contains(table.Out+table.Err, "eth0") || !strings.Contains(table.Out+table.Err, "eth1") {
		t.Errorf("status without --iface does not name both: %+v", table)
	}
	s.stop(first, syscall.SIGTERM)
	other.wantStream("eth1 after eth0's daemon has gone", fullFrame, 500)
	s.reach(probe)

	// The same name in another namespace is another device, which unload --all must leave alone.
	elsewhere := other.shape("")
	s.stop(s.shape(""), syscall.SIGKILL)
	if result := labtest.Must(s.Near.Run(first.Tool, "unload", "--all"))(t); result.Code != 0 {
		t.Fatalf("unload --all: %+v", result)
	}
	labtest.Must(second.Wait(eventual))(t)
	s.wantUnchanged("after unload --all", before)
	s.check(elsewhere.InState("shaping"))
}

func TestHundredRestartsLeaveNothing(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	s.chatter(probe)
	before, objects := s.snapshot(), bpfObjects{}
	d := s.shape("")
	objects.note(d)
	oneDaemon, helpers, files := len(objects), len(s.helpers()), labtest.Must(d.Usage())(t).Files
	frames := s.record(func() {
		for round := range 100 {
			s.stop(d, []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2}[round%2])
			d = labtest.Must(d.Shaper.Start(t.Context()))(t)
			objects.note(d)
		}
		s.reach(probe)
	})
	s.wantSize("through the restarts", frames, fullFrame)
	// The slack is for a client of the control socket that has not yet been closed.
	if now := labtest.Must(d.Usage())(t).Files; len(s.helpers()) != helpers || now > files+2 {
		t.Errorf("%d helper devices and %d descriptors, from %d and %d", len(s.helpers()), now, helpers, files)
	}
	s.wantAtMost(oneDaemon, objects)
	s.stop(d, syscall.SIGTERM)
	s.wantAtMost(0, objects)
	s.wantUnchanged("after the restarts", before)
}
