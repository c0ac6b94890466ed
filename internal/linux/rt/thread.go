// Package rt gives the slot clock a thread that keeps time: real-time priority, an awake CPU,
// and sleeps that go past Go's timers, which round up to a millisecond.
package rt

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// Go preempts a goroutine that has run for 10 ms, wherever it is. Yielding before that, between ticks, forestalls it.
	yieldAfter = 7.5e6
	yieldBy    = 8.5e6
	yieldTime  = 100e3
)

// A Thread is a slotclock.Timer. Only the goroutine that called Enter may use it, except for RealTime and in Doze.
type Thread struct {
	tid      int
	yielded  int64
	alarm    *Alarm // on which it sleeps, while it dozes
	duty     duty
	unpinned *unix.CPUSet // the CPUs that the thread had before Pin, while it is pinned
}

// Enter locks the calling goroutine to its thread for good, and makes the process real-time if it may.
// A process has one clock at a time.
func Enter() *Thread {
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // cannot fail
	t := &Thread{tid: unix.Gettid()}
	if startGuard() {
		atomic.StoreUint32(&orders.clock, uint32(t.tid))
		awaitGuard(tellGuard(false))
	}
	t.duty.since = Now()
	return t
}

// RealTime asks the kernel whether the thread has real-time priority now. Any goroutine may call it.
func (t *Thread) RealTime() bool {
	attr, err := unix.SchedGetAttr(t.tid, 0)
	return err == nil && attr.Priority > 0
}

// Pin keeps the thread to one CPU, or with -1 gives it back those that it had.
// The process cannot be asked for them: it answers for its first thread, which may be this one.
func (t *Thread) Pin(cpu int) error {
	unpinned := t.unpinned
	if unpinned == nil {
		unpinned = new(unix.CPUSet)
		if err := unix.SchedGetaffinity(0, unpinned); err != nil {
			return err
		}
	}
	set := unpinned
	if cpu >= 0 {
		set = new(unix.CPUSet)
		set.Set(cpu)
	}
	if err := unix.SchedSetaffinity(0, set); err != nil {
		return fmt.Errorf("clock_cpu = %d is not a CPU that this process may use: %w", cpu, err)
	}
	if t.unpinned = nil; cpu >= 0 {
		t.unpinned = unpinned
	}
	return nil
}

// Now returns the time on CLOCK_MONOTONIC.
func (t *Thread) Now() int64 { return Now() }

// Doze runs work in the thread's place, on a goroutine that any thread may run, and has it sleep on an alarm. Its
// wake-ups are then less exact and far cheaper. work may not call Pin.
func (t *Thread) Doze(alarm *Alarm, work func()) {
	t.alarm = alarm
	var done sync.WaitGroup
	done.Go(work)
	done.Wait()
	t.alarm, t.yielded = nil, Now()
}

// Sleep does not tell Go's scheduler, so the thread keeps its right to run and needs no other thread to wake.
func (t *Thread) Sleep(until int64) {
	t.duty.slept += until - Now()
	if t.alarm != nil {
		t.alarm.sleep(until)
		return
	}
	for ts := unix.NsecToTimespec(until); ; {
		if _, _, errno := unix.RawSyscall6(unix.SYS_CLOCK_NANOSLEEP, unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&ts)), 0, 0, 0); errno != unix.EINTR {
			return
		}
		runtime.Gosched() // the signal may be the collector's, which stops every other thread until we answer
	}
}

// Spin waits without giving up the CPU.
func (t *Thread) Spin(until int64) {
	for Now() < until {
	}
}

// Rest yields to Go's scheduler if that is due, and tells the guard when the thread has stopped sleeping or sleeps again.
func (t *Thread) Rest(until int64) {
	now := Now()
	if t.alarm == nil && (now-t.yielded > yieldBy || until-t.yielded > yieldAfter && until-now > yieldTime) {
		runtime.Gosched()
		t.yielded = now
	}
	if t.duty.review(now) {
		tellGuard(t.duty.excessive)
	}
}
