//go:build vm

package e2e

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// Both ends ask for more than the guest can do, each with its clock on a CPU of its own, under greedy TCP in both
// directions. This process has ordinary priority, so it gets its turns only if the daemons give way.
func TestVMClockCPUCannotHangTheMachine(t *testing.T) {
	needGuest(t)
	if runtime.NumCPU() < 2 {
		t.Skip("needs CPUS=2")
	}
	p := labtest.Pair(t)
	const config = "rate = '%s'\nclock_cpu = %d\n"
	var conns []netlab.Conn
	for _, port := range []uint16{4001, 4002} {
		conns = append(conns, labtest.Must(netlab.Dial(labtest.Context(t, tunnelPatience), p.Near, p.Far, netlab.At(netlab.Far4, port)))(t))
	}
	var daemons []*netlab.Daemon
	for cpu, h := range []*netlab.Host{p.Near, p.Far} {
		d := labtest.Launch(t, labtest.Shaper(t, h, netlab.Eth, fmt.Sprintf(config, "1mbit", cpu)))
		awaitLogged(t, d, "state=shaping")
		daemons = append(daemons, d)
	}
	for cpu, d := range daemons {
		labtest.Check(t, os.WriteFile(d.ConfigFile, fmt.Appendf(nil, config, "400mbit", cpu), 0o600))
		d.Signal(syscall.SIGHUP)
	}
	for _, d := range daemons {
		awaitLogged(t, d, "400 Mbit/s")
	}
	const length = 15 * time.Second
	load := labtest.Context(t, length)
	go conns[0].Upload(load, 1<<40)
	go conns[1].Download(load, 1<<40)
	var longest time.Duration
	for turn := 0; load.Err() == nil; turn++ {
		if turn%100 == 0 { // a reload undoes a step down, and its garbage brings the collector in
			daemons[turn/100%2].Signal(syscall.SIGHUP)
		}
		before := time.Now()
		time.Sleep(10 * time.Millisecond)
		longest = max(longest, time.Since(before))
	}
	t.Logf("an ordinary process waited at most %v", longest)
	if longest > length/3 {
		t.Error("the machine hung")
	}
	for _, d := range daemons {
		if d.Exited() {
			t.Error("a daemon was killed")
		}
		d.Stop(syscall.SIGKILL)
	}
}

// awaitLogged reads the log and not the status, since a slow guest may step down and block before it can be asked.
func awaitLogged(t *testing.T, d *netlab.Daemon, words string) {
	t.Helper()
	labtest.Eventually(t, time.Minute, func() error {
		if !strings.Contains(d.Log(), words) {
			return fmt.Errorf("the log lacks %q", words)
		}
		return nil
	})
}
