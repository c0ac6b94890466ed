package doctor

import (
	"cmp"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/units"
)

const (
	tick    = time.Millisecond
	wakeUps = 500
	// The daemon makes up for 2 ms of a stall, and warns above 1% of missed slots.
	stall = 2 * time.Millisecond
	// It wakes this long before a slot, so a later wake-up shows in the frame's timing.
	spin = 100 * time.Microsecond
)

func checkClock() []Check {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	var resolution unix.Timespec
	_ = unix.ClockGetres(unix.CLOCK_MONOTONIC, &resolution) // this clock always exists
	checks := []Check{judgeSource(strings.TrimSpace(string(source)), time.Duration(resolution.Nano()))}

	cpus := passed("cpus", "%d", runtime.NumCPU())
	if runtime.NumCPU() < 2 {
		cpus = cpus.but(Warn, "the clock shares its only CPU with the traffic that it hides", "give the machine a second CPU, or check the leak with 'pfshaper selftest'")
	}
	awake := passed("idle states", "the CPU can be kept awake")
	if file, err := rt.StayAwake(); err == nil {
		defer file.Close()
	} else {
		awake = passed("idle states", "%v", err).but(Warn, "a CPU that sleeps deeply wakes late, and sooner under load",
			"give the daemon write access to /dev/cpu_dma_latency (in a container, pass the device in)")
	}
	late, realTime := measureWakeUps()
	priority := passed("real time", "SCHED_FIFO is allowed")
	if !realTime {
		priority = passed("real time", "SCHED_FIFO is refused").but(Warn, "at normal priority the host's load shows on the wire, so pfshaperd refuses to run unless power_save = true accepts that",
			"grant CAP_SYS_NICE; in a container or a cgroup with a real-time budget, raise cpu.rt_runtime_us")
	}
	checks = append(checks, cpus)
	for _, c := range []Check{awake, priority, judgeWakeUps(late)} {
		if c.Verdict != OK && !host.Privileged() {
			c = c.but(Skipped, "", useSudo)
		}
		checks = append(checks, c)
	}
	return checks
}

func judgeSource(source string, resolution time.Duration) Check {
	c := passed("clock source", "%s, in steps of %s", cmp.Or(source, "unknown"), units.FormatTime(resolution))
	switch {
	case resolution > time.Microsecond:
		return c.but(Fail, "slots need high-resolution timers", "use a kernel with CONFIG_HIGH_RES_TIMERS, and boot without highres=off")
	case source == "hpet" || source == "acpi_pm" || source == "pit":
		return c.but(Warn, "reading this clock takes microseconds, which blurs each slot and costs CPU",
			"see why the kernel gave up the TSC ('dmesg | grep -i clocksource'), and boot with clocksource=tsc if it is stable")
	}
	return c
}

// measureWakeUps sleeps as the daemon's clock does, and returns how late it woke each time.
func measureWakeUps() (late []time.Duration, realTime bool) {
	late = make([]time.Duration, wakeUps)
	aside(func() {
		realTime = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0) == nil
		_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // at worst the figures are 50 µs higher
		for i := range late {
			due := rt.Now() + int64(tick)
			until := unix.NsecToTimespec(due)
			for rt.Now() < due {
				unix.RawSyscall6(unix.SYS_CLOCK_NANOSLEEP, unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&until)), 0, 0, 0)
			}
			late[i] = time.Duration(rt.Now() - due)
		}
	})
	return late, realTime
}

func judgeWakeUps(late []time.Duration) Check {
	slices.Sort(late)
	median, most := late[len(late)/2], late[len(late)*99/100]
	c := passed("wake-up", "late by %s at the median, %s at the 99th percentile", units.FormatTime(median), units.FormatTime(most))
	const fix = "stop other real-time work, or give the clock a quiet CPU with clock_cpu; on a virtual machine, choose one with dedicated cores"
	switch {
	case most > stall:
		return c.but(Warn, "slots that are over "+units.FormatTime(stall)+" late are missed", fix)
	case median > spin:
		return c.but(Warn, "a wake-up that is over "+units.FormatTime(spin)+" late shows in the frame's timing", fix)
	}
	return c
}
