//go:build vm

package e2e

import (
	"runtime"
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
	daemons := []*netlab.Daemon{
		labtest.Shape(t, p.Near, netlab.Eth, "rate = '400mbit'\nclock_cpu = 0\n"),
		labtest.Shape(t, p.Far, netlab.Eth, "rate = '400mbit'\nclock_cpu = 1\n"),
	}
	const length = 15 * time.Second
	load := labtest.Context(t, length)
	go netlab.Transfer(load, p.Near, p.Far, netlab.At(netlab.Far4, 4001), 1<<40)
	go netlab.Transfer(load, p.Far, p.Near, netlab.At(netlab.Near4, 4001), 1<<40)
	var longest time.Duration
	for turn := 0; load.Err() == nil; turn++ {
		if turn%100 == 0 { // a reload makes garbage, and so brings the collector in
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
		if code := d.Stop(syscall.SIGTERM); code != 0 {
			t.Errorf("exit code %d after SIGTERM", code)
		}
	}
}
