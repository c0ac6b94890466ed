package rt

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// idleSample is how long the CPUs are watched. The kernel counts their time in steps of 10 ms.
const idleSample = 60 * time.Millisecond

// allowedCPUs is read before any thread is pinned.
var allowedCPUs = func() (set unix.CPUSet) {
	_ = unix.SchedGetaffinity(0, &set) // an empty set leaves IdlestCPU with CPU 0
	return set
}()

// IdlestCPU returns the CPU that is idle most just now, of those that the process may use. Of equal ones it takes the
// last, since the first serves most interrupts.
func IdlestCPU() int {
	before := idleTimes()
	time.Sleep(idleSample)
	return idlest(&allowedCPUs, before, idleTimes())
}

func idlest(allowed *unix.CPUSet, before, after map[int]int64) (best int) {
	most := int64(-1)
	for cpu, left := 0, allowed.Count(); left > 0; cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		left--
		if idle := after[cpu] - before[cpu]; idle >= most {
			best, most = cpu, idle
		}
	}
	return best
}

// idleTimes returns how long each CPU has been idle, or nothing if the kernel does not tell.
func idleTimes() map[int]int64 {
	text, _ := os.ReadFile("/proc/stat")
	times := map[int]int64{}
	for line := range strings.Lines(string(text)) {
		var cpu int
		var user, nice, system, idle int64
		if strings.HasPrefix(line, "cpu ") { // the sum of all
			continue
		}
		if _, err := fmt.Sscanf(line, "cpu%d %d %d %d %d", &cpu, &user, &nice, &system, &idle); err == nil {
			times[cpu] = idle
		}
	}
	return times
}

// MayBeRealTime reports whether this process may give its threads the priorities that a clock needs.
func MayBeRealTime() bool {
	allowed := make(chan bool)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		before, err := unix.SchedGetAttr(0, 0)
		ok := err == nil && setPriority(0, guardPriority)
		if ok {
			_ = unix.SchedSetAttr(0, before, 0) // a thread may always go back to what it was
		}
		allowed <- ok
	}()
	return <-allowed
}
