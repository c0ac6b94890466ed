package rt

import (
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The guard is the one thread that sets the priorities of all the others. It takes real-time priority away from the
// process while the clock never sleeps, or while any thread hogs a CPU, and gives it back afterwards.
//
// Nothing in the process can keep it from running. It outranks the clock, and it lives outside Go's scheduler: to the
// runtime it is one endless system call, so it runs on while the collector has stopped the world, or spins trying to.
// For that, all that it calls must be nosplit and norace, and may not allocate, write a pointer or use sync/atomic.
// The kernel's RLIMIT_RTTIME stands behind it.

const (
	// guardPriority is above the clock's, and below that of the kernel's interrupt threads, which is 50.
	guardPriority = otherPriority + 2
	// killAfter is how long a real-time thread may run without once sleeping before the kernel kills the process.
	// The gate then blocks, as after any crash.
	killAfter = 5 * time.Second

	futexWait, futexWake = 128, 129 // FUTEX_WAIT_PRIVATE and FUTEX_WAKE_PRIVATE
)

// orders is how the clock talks to the guard. The clock uses atomic operations, and then wakes the guard by a system
// call; the guard uses plain ones, between system calls.
var orders struct {
	clock      uint32 // the id of the clock's thread
	overloaded uint32 // 1 while the clock never sleeps
	given      uint32 // counts the orders, and is the futex on which the guard sleeps
	done       uint32 // the value of given that the guard has last acted on
}

// guard is the guard's own state.
var guard struct {
	threads threadList
	load    loadMeter
	oneCPU  bool
}

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

var (
	guardMu      sync.Mutex
	guardRunning bool
)

// startGuard starts the guard unless it runs already, and reports whether it does now.
func startGuard() bool {
	guardMu.Lock()
	defer guardMu.Unlock()
	if guardRunning || guard.threads.open() != nil {
		return guardRunning
	}
	guard.load.cpus, guard.oneCPU = int64(runtime.NumCPU()), runtime.NumCPU() == 1
	limit := uint64(killAfter.Microseconds())
	_ = unix.Setrlimit(unix.RLIMIT_RTTIME, &unix.Rlimit{Cur: limit, Max: limit}) // it fails only if there is a lower limit
	go func() {
		runtime.LockOSThread()
		runGuard()
	}()
	guardRunning = true
	return true
}

// tellGuard has the guard set the priorities anew, and returns the order's number.
func tellGuard(overloaded bool) uint32 {
	var value uint32
	if overloaded {
		value = 1
	}
	atomic.StoreUint32(&orders.overloaded, value)
	number := atomic.AddUint32(&orders.given, 1)
	syscall.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&orders.given)), futexWake, 1, 0, 0, 0)
	return number
}

// awaitGuard waits until an order has been carried out.
func awaitGuard(number uint32) {
	for int32(atomic.LoadUint32(&orders.done)-number) < 0 {
		time.Sleep(100 * time.Microsecond)
	}
}

//go:nosplit
//go:norace
func runGuard() {
	entersyscallblock()
	self, _, _ := syscall.RawSyscall6(unix.SYS_GETTID, 0, 0, 0, 0, 0, 0)
	// A process whose guard cannot outrank it is never made real-time.
	allowed := setPriority(int(self), guardPriority)
	for {
		given := orders.given
		if guard.load.review(&guard.threads) || given != orders.done {
			setPriorities(int(self), int(orders.clock), allowed && orders.overloaded == 0 && !guard.load.hogging)
			orders.done = given
		}
		period := unix.Timespec{Nsec: dutyWindow}
		if guard.load.idle && !guard.load.hogging {
			period.Nsec = idleWindow
		}
		syscall.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&orders.given)), futexWait, uintptr(given), uintptr(unsafe.Pointer(&period)), 0, 0)
	}
}

// setPriorities makes every thread but the guard real-time, or gives each the highest ordinary priority. Threads that
// start later inherit that. All are real-time, and not the clock alone, since it waits for another whenever it yields.
//
// They also change class together. Go's collector spins until the clock has stopped for it, so a real-time
// collector would keep an ordinary clock from its CPU, and all else on that CPU too.
//
//go:nosplit
//go:norace
func setPriorities(self, clock int, realTime bool) {
	// One thread may start another meanwhile, so the list is gone over until it is the same twice.
	for before, sum := -1, 0; sum != before; {
		before, sum = sum, 0
		guard.threads.rewind()
		for tid := guard.threads.next(); tid != 0; tid = guard.threads.next() {
			sum += tid
			switch {
			case tid == self:
			case !realTime:
				setPriority(tid, 0)
			// With one CPU the clock must not outrank the others: Go's runtime sometimes spins until another thread has moved.
			case tid == clock && !guard.oneCPU:
				setPriority(tid, otherPriority+1)
			default:
				setPriority(tid, otherPriority)
			}
		}
	}
}

// setPriority gives a thread a real-time priority, or with 0 the highest ordinary one, and reports whether it may.
//
// The policy is round robin. Go's sweeper spins, without yielding, until every other thread has finished its
// span: under SCHED_FIFO on one CPU it would spin for ever, and starve the whole machine.
//
//go:nosplit
//go:norace
func setPriority(tid int, priority uint32) bool {
	attr := unix.SchedAttr{Size: unix.SizeofSchedAttr, Policy: unix.SCHED_RR, Priority: priority}
	if priority == 0 {
		attr.Policy, attr.Nice = unix.SCHED_NORMAL, -20
	}
	_, _, errno := syscall.RawSyscall6(unix.SYS_SCHED_SETATTR, uintptr(tid), uintptr(unsafe.Pointer(&attr)), 0, 0, 0, 0)
	if errno != 0 && priority == 0 {
		// RLIMIT_RTPRIO can allow real time where a higher nice level is refused. This call keeps the level.
		var none int32
		_, _, errno = syscall.RawSyscall6(unix.SYS_SCHED_SETSCHEDULER, uintptr(tid), unix.SCHED_NORMAL, uintptr(unsafe.Pointer(&none)), 0, 0, 0)
	}
	return errno == 0
}
