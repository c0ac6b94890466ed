package rt

import (
	"encoding/binary"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Processors is the GOMAXPROCS of a process with a clock. The clock keeps one to itself, and must find
// one free whenever it has yielded. More would only give the collector more threads.
const Processors = 4

// otherPriority is below the kernel's interrupt threads, which run at 50.
const otherPriority = 10

// clockPriority is above the process's other threads, unless there is one CPU: Go's runtime
// sometimes spins until another thread has moved, which then could never run.
func clockPriority() uint32 {
	if runtime.NumCPU() == 1 {
		return otherPriority
	}
	return otherPriority + 1
}

// setPriorities makes the whole process real-time, since the clock waits for another thread whenever it yields, or
// gives it the highest ordinary priority. Threads that start later inherit that. The caller is the clock.
//
// The threads change class together. Go's collector spins until the clock has stopped for it, so a real-time
// collector would keep an ordinary clock from its CPU, and all else on that CPU too. For the same reason, nothing
// here allocates or enters Go's scheduler, which could wait for a thread that has not changed yet.
func setPriorities(realTime bool) bool {
	self := unix.Gettid()
	if !realTime {
		others := setOthers(self, 0)
		return setPriority(self, 0) == 0 && others
	}
	return setPriority(self, clockPriority()) == 0 && setOthers(self, otherPriority)
}

// setOthers goes over the threads until it meets the same ones twice, since one may start another meanwhile.
func setOthers(self int, priority uint32) bool {
	for before := -1; ; {
		sum, set := 0, true
		listed := eachThread(func(tid int) {
			if sum += tid; tid != self {
				errno := setPriority(tid, priority)
				set = set && (errno == 0 || errno == unix.ESRCH)
			}
		})
		if !listed || !set || sum == before {
			return listed && set
		}
		before = sum
	}
}

// setPriority gives a thread a real-time priority, or with 0 the highest ordinary one.
//
// The policy is round robin. Go's sweeper spins, without yielding, until every other thread has finished its
// span: under SCHED_FIFO on one CPU it would spin for ever, and starve the whole machine.
func setPriority(tid int, priority uint32) unix.Errno {
	attr := unix.SchedAttr{Size: unix.SizeofSchedAttr, Policy: unix.SCHED_RR, Priority: priority}
	if priority == 0 {
		attr.Policy, attr.Nice = unix.SCHED_NORMAL, -20
	}
	_, _, errno := unix.RawSyscall(unix.SYS_SCHED_SETATTR, uintptr(tid), uintptr(unsafe.Pointer(&attr)), 0)
	return errno
}

var taskDirectory = []byte("/proc/self/task\x00")

// eachThread calls f with the id of each of the process's threads, and reports whether it could list them all.
func eachThread(f func(tid int)) bool {
	fd, _, errno := unix.RawSyscall(unix.SYS_OPENAT, 0, uintptr(unsafe.Pointer(&taskDirectory[0])), unix.O_RDONLY|unix.O_CLOEXEC)
	if errno != 0 {
		return false
	}
	defer unix.RawSyscall(unix.SYS_CLOSE, fd, 0, 0)
	const lengthAt, nameAt = unsafe.Offsetof(unix.Dirent{}.Reclen), unsafe.Offsetof(unix.Dirent{}.Name)
	var entries [1024]byte
	for {
		n, _, errno := unix.RawSyscall(unix.SYS_GETDENTS64, fd, uintptr(unsafe.Pointer(&entries[0])), uintptr(len(entries)))
		if errno != 0 || n == 0 {
			return errno == 0
		}
		for b := entries[:n]; len(b) > 0; b = b[binary.NativeEndian.Uint16(b[lengthAt:]):] {
			tid := 0
			for name := b[nameAt:]; '0' <= name[0] && name[0] <= '9'; name = name[1:] {
				tid = 10*tid + int(name[0]-'0')
			}
			if tid != 0 { // neither "." nor ".."
				f(tid)
			}
		}
	}
}

// StayAwake keeps the CPUs out of the idle states that are slow to leave, until the file is closed.
// The kernel also has a setting for each CPU, but that one would outlast a crash.
func StayAwake() (*os.File, error) {
	f, err := os.OpenFile("/dev/cpu_dma_latency", os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	if err := binary.Write(f, binary.NativeEndian, int32(0)); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}
