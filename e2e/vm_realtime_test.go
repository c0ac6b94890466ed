//go:build vm

package e2e

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// Both ends ask for more than the guest can do, under greedy TCP in both directions. This process has ordinary
// priority, so it gets its turns only if the daemons give way.
func TestVMClockCPUCannotHangTheMachine(t *testing.T) {
	needGuest(t)
	if runtime.NumCPU() < 2 {
		t.Skip("needs CPUS=2")
	}
	overload(t, "400", "batched = true\nclock_cpu = 0", "batched = true\nclock_cpu = 1")
}

// overload runs a daemon at each end of a cable, each with its own setting.
func overload(t *testing.T, megabits string, settings ...string) {
	p := labtest.Pair(t)
	const config = "rate = '%smbit'\n%s\n"
	var conns []netlab.Conn
	for _, port := range []uint16{4001, 4002} {
		conns = append(conns, labtest.Must(netlab.Dial(labtest.Context(t, tunnelPatience), p.Near, p.Far, netlab.At(netlab.Far4, port)))(t))
	}
	var daemons []*netlab.Daemon
	for i, h := range []*netlab.Host{p.Near, p.Far} {
		d := labtest.Launch(t, labtest.Shaper(t, h, netlab.Eth, fmt.Sprintf(config, "1", settings[i])))
		awaitLogged(t, d, "state=shaping")
		daemons = append(daemons, d)
	}
	const length = 15 * time.Second
	for i, d := range daemons {
		labtest.Check(t, os.WriteFile(d.ConfigFile, fmt.Appendf(nil, config, megabits, settings[i]), 0o600))
		d.Signal(syscall.SIGHUP)
	}
	load := labtest.Context(t, length)
	go conns[0].Upload(load, 1<<40)
	go conns[1].Download(load, 1<<40)
	var waits sync.WaitGroup
	for cpu := range 2 {
		waits.Go(func() {
			longest, err := longestWait(load, cpu)
			t.Logf("an ordinary thread waited at most %v for CPU %d", longest, cpu)
			if err != nil || longest > length/3 {
				t.Errorf("CPU %d hung: %v", cpu, err)
			}
		})
	}
	pinned, turn := make([]int, len(daemons)), 0
	for ; load.Err() == nil; turn++ {
		if turn%50 == 49 { // a reload undoes a step down, and its garbage brings the collector in
			daemons[turn/50%2].Signal(syscall.SIGHUP)
		}
		for i, d := range daemons {
			if hasPinnedRealTimeThread(d.PID()) {
				pinned[i]++
			}
		}
		time.Sleep(20 * time.Millisecond)
	}
	waits.Wait()
	t.Logf("in %v of %d looks, the clocks had a CPU of their own and real-time priority", pinned, turn)
	if slices.Max(pinned) == 0 {
		t.Error("no clock took a CPU, so nothing was tried")
	}
	for _, d := range daemons {
		awaitLogged(t, d, megabits+" Mbit/s")
		if d.Exited() {
			t.Errorf("a daemon was killed:\n%s", d.Log())
		}
		d.Stop(syscall.SIGKILL)
	}
}

// longestWait sleeps in short turns on one CPU, and returns the longest turn. Its thread ends with the goroutine.
func longestWait(ctx context.Context, cpu int) (longest time.Duration, err error) {
	runtime.LockOSThread()
	var set unix.CPUSet
	set.Set(cpu)
	before := time.Now()
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return 0, err
	}
	for {
		time.Sleep(10 * time.Millisecond)
		longest, before = max(longest, time.Since(before)), time.Now()
		if ctx.Err() != nil {
			return longest, nil
		}
	}
}

func hasPinnedRealTimeThread(pid int) bool {
	threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	return slices.ContainsFunc(threads, func(thread os.DirEntry) bool {
		tid, _ := strconv.Atoi(thread.Name())
		var set unix.CPUSet
		if unix.SchedGetaffinity(tid, &set) != nil || set.Count() != 1 {
			return false
		}
		attr, err := unix.SchedGetAttr(tid, 0)
		return err == nil && attr.Priority > 0
	})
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
