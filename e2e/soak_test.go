//go:build soak

package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A soaker is one site under mixed traffic, with a capture that judges every frame as it comes.
type soaker struct {
	*site
	daemon   *netlab.Daemon
	program  string // the daemon, confined
	log      logPipe
	probes   []*netlab.Probe
	capture  *netlab.Capture
	stopTCP  func()
	shaped   int
	unshaped netlab.Frames
	upcoming []int // the rest of a round, in which each event comes once
	events   map[string]int
}

// soakConfig is threeModes at a random rate, with up to four more private flows in front.
func soakConfig() string {
	var text strings.Builder
	fmt.Fprintf(&text, "rate = '%dkbit'\nmax_delay = '%dms'\n", 3000+rand.N(3000), 50+rand.N(50))
	for _, i := range rand.Perm(4)[:rand.N(5)] {
		fmt.Fprintf(&text, "[[flow]]\nname = 'extra%d'\ndst_port = %d\nweight = %d\n", i, 6000+i, 1+rand.N(3))
	}
	return text.String() + strings.TrimPrefix(threeModes, slotEachMS)
}

func newSoaker(t *testing.T) *soaker {
	s := &soaker{site: newSite(t), events: map[string]int{}}
	s.check(s.Near.Sysctl("net/ipv6/conf/eth0/keep_addr_on_down", "1"))
	for i, port := range []uint16{privatePort, openPort, bypassPort, 6000, 6001} {
		probe := s.probe([]string{netlab.Far4, netlab.Far6}[i%2], port)
		s.probes = append(s.probes, probe)
		// The fourth is fragmented, into pieces shorter than a frame.
		t.Cleanup(probe.Stream(20, []int{100, 300, 300, 2000, 40}[i]))
	}
	s.confine()
	s.start()
	s.capture = labtest.Must(s.Far.Capture(netlab.Tap{Each: func(f netlab.Frame) {
		switch {
		case f.Upkeep() || !notPublic(f):
		case f.Len == fullFrame:
			s.shaped++
		default:
			f.Data = slices.Clone(f.Data)
			s.unshaped = append(s.unshaped, f)
		}
	}}))(t)
	s.stopTCP = s.trickle()
	return s
}

// trickle keeps one checked TCP connection going, which must survive everything.
func (s *soaker) trickle() (stop func()) {
	const segment = 1200 // a full segment would look shaped even if it were not
	conn := labtest.Must(netlab.Dial(s.deadline(), s.Near, s.Far, netlab.At(netlab.Far4, 80), netlab.IntOption(syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, segment)))(s)
	quit, result := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			err := conn.Upload(s.Context(), rand.Int64N(200_000))
			select {
			case <-quit:
			case <-time.After(rand.N(time.Second)):
				if err == nil {
					continue
				}
			}
			result <- err
			return
		}
	}()
	return func() {
		close(quit)
		select {
		case err := <-result:
			s.check(err)
		case <-time.After(3 * time.Minute): // TCP may have backed off that far
			s.Error("the TCP connection hangs")
		}
	}
}

func soakPause() { time.Sleep(rand.N(800 * time.Millisecond)) }

func (s *soaker) restart(sig syscall.Signal) {
	s.stop(s.daemon, sig)
	soakPause()
	s.start()
}

func (s *soaker) flap(h *netlab.Host) {
	s.check(h.SetUp(netlab.Eth, false))
	soakPause()
	s.check(h.SetUp(netlab.Eth, true))
	s.check(s.Far.AddAddrs(netlab.Eth, netlab.Far6+"/64"))
	s.check(s.Near.Route("0.0.0.0/0", netlab.Far4, netlab.Eth))
}

// The daemon outlives all but the last three.
var soakEvents = []struct {
	name string
	do   func(*soaker)
}{
	{"reload", func(s *soaker) { s.rewrite(s.daemon, soakConfig()); s.control("reload") }},
	{"SIGHUP", func(s *soaker) { s.rewrite(s.daemon, soakConfig()); s.daemon.Signal(syscall.SIGHUP); soakPause() }},
	{"bad reload", func(s *soaker) {
		s.rewrite(s.daemon, "rate = 5")
		s.daemon.Signal(syscall.SIGHUP)
		soakPause()
		s.rewrite(s.daemon, soakConfig())
	}},
	{"rate", func(s *soaker) { s.control("rate", fmt.Sprint(3000+rand.N(3000), "kbit")) }},
	{"link down", func(s *soaker) { s.flap(s.Near) }},
	{"carrier lost", func(s *soaker) { s.flap(s.Far) }},
	{"suspend", func(s *soaker) { s.daemon.Signal(syscall.SIGSTOP); soakPause(); s.daemon.Signal(syscall.SIGCONT) }},
	{"helper deleted", func(s *soaker) { s.check(s.Near.Netlink.LinkDel(s.helpers()[0])) }},
	{"no descriptors", (*soaker).withoutDescriptors},
	{"full /run", (*soaker).withFullRun},
	{"full log", (*soaker).withFullLog},
	{"empty file", (*soaker).reloadEmptyFile},
	{"gate displaced", (*soaker).displaceGate},
	{"CPU quota", (*soaker).rationCPU},
	{"SIGKILL", func(s *soaker) { s.restart(syscall.SIGKILL) }},
	{"SIGUSR2", func(s *soaker) { s.restart(syscall.SIGUSR2) }},
	{"SIGKILL twice", func(s *soaker) {
		s.stop(s.daemon, syscall.SIGKILL)
		s.daemon = labtest.Launch(s, s.daemon.Shaper)
		time.Sleep(rand.N(150 * time.Millisecond)) // somewhere in its start
		s.restart(syscall.SIGKILL)
	}},
}

// disturb causes one of the first n events, and waits until every flow delivers again.
func (s *soaker) disturb(n int) {
	if len(s.upcoming) == 0 {
		s.upcoming = rand.Perm(n)
	}
	event := soakEvents[s.upcoming[0]]
	s.upcoming = s.upcoming[1:]
	defer func() {
		if s.Failed() {
			s.Log("the last event was", event.name)
		}
	}()
	s.events[event.name]++
	event.do(s)
	s.awaitState("shaping")
	s.reach(s.probes...)
}

func (s *soaker) finish(name string) {
	s.stopTCP()
	// The control: without the daemon, the same capture must count frames as unshaped.
	end := time.Now()
	s.control("unload")
	time.Sleep(time.Second)
	labtest.Must(s.capture.Stop())(s)
	all := len(s.unshaped)
	if s.unshaped = s.unshaped.Between(time.Time{}, end); len(s.unshaped) == all {
		s.Errorf("%s: the capture saw no unshaped frame even after unload", name)
	}
	s.Logf("%s: %d shaped and %d unshaped private frames, through %v", name, s.shaped, len(s.unshaped), s.events)
	if len(s.unshaped) > 0 {
		s.Errorf("%s: the first unshaped frame is %+v", name, s.unshaped[0].Headers())
	}
	for _, probe := range s.probes {
		if tally := probe.Tally(); tally.Damaged > 0 || tally.Received == 0 {
			s.Errorf("%s: %+v", name, tally)
		}
	}
}

// TestSoak disturbs two sites for SOAK_TIME. A restart would hide growth in memory, so one daemon is never killed.
func TestSoak(t *testing.T) {
	t.Parallel()
	length := labtest.Must(time.ParseDuration(cmp.Or(os.Getenv("SOAK_TIME"), "10m")))(t)
	mortal, lasting := newSoaker(t), newSoaker(t)
	var resident, files []int64
	for end := time.Now().Add(length); time.Now().Before(end) || len(files) < 8; soakPause() {
		mortal.disturb(len(soakEvents))
		lasting.disturb(len(soakEvents) - 3)
		usage := labtest.Must(lasting.daemon.Usage())(t)
		resident, files = append(resident, usage.Resident), append(files, int64(usage.Files))
	}
	mortal.finish("with kills")
	lasting.finish("one daemon throughout")

	// The first quarter is the warm-up.
	quarter := func(values []int64, i int) int64 {
		part := slices.Sorted(slices.Values(values[i*len(values)/4 : (i+1)*len(values)/4]))
		return part[len(part)/2]
	}
	const mib = 1 << 20
	t.Logf("resident: %.1f MiB in the second quarter, %.1f MiB in the last, %.1f MiB at most; descriptors: %d and %d",
		float64(quarter(resident, 1))/mib, float64(quarter(resident, 3))/mib, float64(slices.Max(resident))/mib, quarter(files, 1), quarter(files, 3))
	if quarter(resident, 3) > quarter(resident, 1)+4*mib || slices.Max(resident) > 64*mib || quarter(files, 3) > quarter(files, 1)+1 {
		t.Error("the daemon grows")
	}
}
