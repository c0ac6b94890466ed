package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// wantRefusal starts a daemon that must exit with the code, and say the words on standard error.
func (s *site) wantRefusal(shaper netlab.Shaper, code int, words ...string) {
	s.Helper()
	result := labtest.Must(labtest.Must(shaper.Launch())(s).Wait(eventual))(s)
	if result.Code != code || result.Out != "" || result.Err == "" || strings.Contains(result.Err, "goroutine ") {
		s.Errorf("%q with %.80q: %+v, want exit code %d and only an error", shaper.Args, shaper.Config, result, code)
	}
	s.wantWords("the error", result.Err, words...)
}

func TestAClockThatMayNotBeRealTimeIsRefused(t *testing.T) {
	s := newSite(t)
	shaper := s.shaper(slotEachMS)
	shaper.Daemon = wrapped(t, shaper.Daemon, "%s --rtprio=0 %s --inh-caps=-sys_nice --bounding-set=-sys_nice",
		labtest.Program(t, "prlimit"), labtest.Program(t, "setpriv"))
	s.wantRefusal(shaper, 2, "CAP_SYS_NICE", "power_save")
	shaper.Config = "power_save = true\nrate = '1mbit'"
	awaitWarning(t, labtest.Start(t, shaper), "no real-time priority", true)
}

// noSuchCPU is a configuration that is valid, and with which the start fails all the same.
const noSuchCPU = "clock_cpu = 1023"

func TestATakenMetricsPortStopsNothing(t *testing.T) {
	s := newSite(t)
	var taken net.Listener
	s.check(s.Near.Do(func() (err error) { taken, err = net.Listen("tcp", "127.0.0.1:9464"); return err }))
	d := s.shape(slotEachMS + "metrics = '127.0.0.1:9464'")
	awaitWarning(t, d, "metrics", true)
	s.wantStream("without metrics", fullFrame, 1000)
	taken.Close()
	awaitWarning(t, d, "metrics", false)
	s.wantWords("the metrics", s.scrape(), "pfshaper_")
}

// flowPerPort configures n flows, on the ports from 10001; the last takes everything else.
func flowPerPort(n int) string {
	var text strings.Builder
	text.WriteString("rate = '100mbit'\n")
	for i := 1; i <= n; i++ {
		fmt.Fprintf(&text, "[[flow]]\nname = 'f%d'\nmax_delay = '5s'\n", i)
		if i < n {
			fmt.Fprintf(&text, "dst_port = %d\n", 10000+i)
		}
	}
	return text.String()
}

func TestRefusedStartNamesTheWayOutAndChangesNothing(t *testing.T) {
	s := newSite(t)
	before := s.snapshot()
	misspelt := s.shaper("")
	misspelt.Iface = "eht0"
	s.wantRefusal(misspelt, 2, "eht0", "eth0")
	s.wantRefusal(s.shaper("", "--rate", "20"), 2, "mbit")
	s.wantRefusal(s.shaper("", "--rate", "20gbit"), 2, "10 Gbit/s")
	s.wantRefusal(s.shaper(infeasible), 2, "Mbit/s")
	s.wantRefusal(s.shaper("", "--speed", "1"), 2, "--help")
	s.wantRefusal(s.shaper("", "--config", "/nonexistent.toml"), 2, "/nonexistent.toml")
	s.wantRefusal(s.shaper("\n\n[[flow]]\nname = 'a'\nmax_dealy = '5ms'"), 2, "pfshaper.toml, line 5", "max_dealy", "max_delay")
	s.wantRefusal(s.shaper(flowPerPort(4097)), 2, "4096")
	s.wantRefusal(s.shaper("#"+strings.Repeat(" ", 1<<20)), 2, "1 MiB")
	s.wantUnchanged("after bad input", before)

	s.wantRefusal(s.shaper(noSuchCPU, "--lockdown"), 1, "clock_cpu")
	s.wantUnchanged("after a start that failed late", before)

	s.check(s.Near.SetMTU(netlab.Eth, 9001))
	s.wantRefusal(s.shaper(""), 2, "9001", "mtu 1500")
	s.check(s.Near.SetMTU(netlab.Eth, 1500))
	s.wantUnchanged("after an MTU that is too large", before)

	for _, command := range [][]string{{"reload"}, {"rate", "5mbit"}} {
		if result := labtest.Must(s.shaper("").Control(command[0], command[1:]...))(t); result.Code != 1 || !strings.Contains(result.Err, "eth0") {
			t.Errorf("%s with no daemon: %+v", command[0], result)
		}
	}
}

// asNobody runs a program on near without privileges.
func (s *site) asNobody(program string, args ...string) netlab.Result {
	s.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	return labtest.Must(labtest.Must(s.Near.Start(cmd))(s).Wait(eventual))(s)
}

func TestOnlyRootSeesOrControlsTheDaemon(t *testing.T) {
	s := newSite(t)
	// The binaries may lie where only root can reach them.
	dir := labtest.Must(os.MkdirTemp("", "pfshaper-nobody-"))(t)
	defer os.RemoveAll(dir)
	s.check(os.Chmod(dir, 0o755))
	for from, to := range map[string]string{labtest.Binaries(t).Daemon: "/pfshaperd", labtest.Binaries(t).Tool: "/pfshaper"} {
		s.check(os.WriteFile(dir+to, labtest.Must(os.ReadFile(from))(t), 0o755))
	}
	refused := func(program string, args ...string) {
		if result := s.asNobody(dir+program, args...); result.Code != 1 || result.Out != "" || !strings.Contains(result.Err, "sudo") {
			t.Errorf("%s %q without root: %+v, want exit code 1 and a hint at sudo", program, args, result)
		}
	}
	refused("/pfshaperd", "--iface", netlab.Eth)
	refused("/pfshaper", "demo")
	refused("/pfshaper", "selftest")
	s.shape(slotEachMS)
	for _, args := range [][]string{{"status"}, {"status", "--json"}, {"reload"}, {"rate", "5mbit"}, {"unload"}, {"lockdown"}} {
		refused("/pfshaper", append(args, "--iface", netlab.Eth)...)
	}
	s.wantStream("afterwards", fullFrame, 1000)
	if mode := labtest.Must(os.Stat("/run/pfshaper"))(t).Mode(); mode.Perm() != 0o700 {
		t.Errorf("/run/pfshaper has the mode %v", mode)
	}
}

func TestTheLastOf4096FlowsWorks(t *testing.T) {
	s := newSite(t)
	s.shape(flowPerPort(4096))
	s.wantSize("4096 flows", s.record(func() {
		for _, port := range []uint16{10001, 14095, 9} {
			probe := s.probe(netlab.Far4, port)
			probe.Send(100)
			s.wantWhole(fmt.Sprint("port ", port), probe)
		}
		s.control("reload")
	}), fullFrame)
	s.eventually(func() error {
		for i, flow := range s.status().Flows {
			if used := i == 0 || i >= 4094; used != (flow.Real > 0) {
				return fmt.Errorf("flow %s counts %d real frames", flow.Name, flow.Real)
			}
		}
		return nil
	})
}

func TestRateThatTheMachineCannotHoldIsAWarning(t *testing.T) {
	s := newSite(t)
	// Frames of 90 bytes at this rate are 7 million a second.
	s.check(s.Near.SetMTU(netlab.Eth, 76))
	s.wantRefusal(s.shaper("rate = '5gbit'"), 2, "when this host is busy", "--batched")
	d := s.shape("rate = '5gbit'\nbatched = true")
	s.eventually(func() error {
		if warnings := s.status().Warnings; !slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, "missed") }) || !strings.Contains(d.Log(), "missed") {
			return fmt.Errorf("status or the log does not warn of missed slots: %q", warnings)
		}
		return nil
	})
	s.stop(d, syscall.SIGTERM)
}

func TestMemoryIsBoundedUnderAFlood(t *testing.T) {
	s := newSite(t)
	d := s.shape("")
	conn := labtest.Must(s.Near.UDP(netlab.At("0.0.0.0", 0)))(t)
	data := make([]byte, 20_000)
	frames := s.record(func() {
		// Ever new connections, in all sizes, with fragments among them.
		for i, end := 0, time.Now().Add(3*time.Second); time.Now().Before(end); i++ {
			size := i * 37 % 1473
			if i%100 == 0 {
				size = len(data)
			}
			_, _ = conn.WriteToUDPAddrPort(data[:size], netlab.At("203.0.113.1", uint16(1024+i%60000)))
		}
	})
	s.wantSize("under the flood", frames, fullFrame)
	if usage := labtest.Must(d.Usage())(t); usage.Resident > 64<<20 {
		t.Errorf("the daemon holds %d MiB, want under 64", usage.Resident>>20)
	}
	if flow := s.status().Flows[0]; flow.Dropped < 1000 {
		t.Errorf("the flood was not counted as dropped: %+v", flow)
	}
	s.reach(s.probe(netlab.Far4, privatePort))
}

func (s *site) scrape() string {
	s.Helper()
	client := http.Client{Timeout: eventual, Transport: &http.Transport{DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = s.Near.Do(func() error { conn, err = net.Dial(network, address); return err })
			return conn, err
		}}}
	response := labtest.Must(client.Get("http://127.0.0.1:9464/metrics"))(s)
	defer response.Body.Close()
	return string(labtest.Must(io.ReadAll(response.Body))(s))
}

func TestMetricsRevealActivityOnlyOnRequest(t *testing.T) {
	s := newSite(t)
	const metrics = "metrics = '127.0.0.1:9464'\n"
	// The CPU time and the memory of the process follow the traffic too.
	revealing := regexp.MustCompile(`(?m)^(process_|go_|[^#\n]*(real|dummy|dropped)).*`)
	d := s.shape(metrics + "[[flow]]\nname = 'say \"hi\"'")
	s.reach(s.probe(netlab.Far4, privatePort))
	text := s.scrape()
	s.wantWords("the metrics", text, "pfshaper_", `say \"hi\"`)
	if found := revealing.FindAllString(text, -1); found != nil {
		t.Errorf("the metrics reveal activity: %q", found)
	}
	s.stop(d, syscall.SIGTERM)
	s.shape(metrics + "metrics_activity = true")
	if text := s.scrape(); !revealing.MatchString(text) {
		t.Errorf("the metrics lack the activity that was asked for:\n%s", text)
	}
}
