package rt

import (
	"os"
	"regexp"
	"time"

	"golang.org/x/sys/unix"
)

// Go reads the same clock without a system call, but hides its origin; find that once.
var base, baseNS = calibrate()

func calibrate() (time.Time, int64) {
	var best time.Time
	var bestNS int64
	narrowest := time.Duration(1<<63 - 1)
	for range 16 {
		var ts unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail for this clock
		if width := time.Since(before); width < narrowest {
			narrowest, best, bestNS = width, before.Add(width/2), ts.Nano()
		}
	}
	return best, bestNS
}

// Now returns the nanoseconds on CLOCK_MONOTONIC, the clock that the daemon and its BPF programs share.
func Now() int64 { return baseNS + int64(time.Since(base)) }

// SharedWithKernel reports whether the clock reads the same here as in a BPF program. A time namespace can shift it.
func SharedWithKernel() bool {
	offsets, err := os.ReadFile("/proc/self/timens_offsets")
	return err != nil || regexp.MustCompile(`monotonic\s+0\s+0\n`).Match(offsets)
}
