package rt

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file runs on the guard's thread, under the rules in guard.go.

// hogWindows is how many windows in a row must show a hog before the process is demoted, and how many must show none
// before it is restored. A new plan, which keeps one thread busy for a moment, is over sooner.
const hogWindows = 5

// A process that takes under 1/idlePart of a CPU, as at standby, is looked at only every idleWindow.
const idlePart, idleWindow = 50, 500e6

// A loadMeter reads from the kernel how much CPU time the process's threads take. So it also sees a clock that is
// stuck in Go's runtime, and can no longer judge its own duty.
type loadMeter struct {
	cpus       int64
	since      int64 // when this window began
	processCPU int64 // the process's CPU time then
	samples    [256]threadSample
	against    int // windows in a row that contradict hogging
	hogging    bool
	idle       bool // the last window had next to no load
}

// A threadSample is a thread's CPU time at the start of a window. Its place in the table is the thread's in the list.
type threadSample struct {
	tid     int
	at, cpu int64
}

// review reports whether hogging has changed.
//
//go:nosplit
//go:norace
func (m *loadMeter) review(threads *threadList) bool {
	now := readClock(unix.CLOCK_MONOTONIC)
	span := now - m.since
	if span < dutyWindow {
		return false
	}
	cpu := readClock(unix.CLOCK_PROCESS_CPUTIME_ID)
	used, most := cpu-m.processCPU, span*(demoteAbove*100)/100
	hog := used > most*m.cpus
	if used > most { // otherwise no single thread can be over, and the window has cost two system calls
		threads.rewind()
		for i := range m.samples {
			tid := threads.next()
			if tid == 0 {
				break
			}
			s, cpu := &m.samples[i], readClock(^tid<<3|6) // the kernel's number for a thread's CPU clock
			hog = hog || s.tid == tid && s.at == m.since && cpu-s.cpu > most
			s.tid, s.at, s.cpu = tid, now, cpu
		}
	}
	m.since, m.processCPU, m.idle = now, cpu, used < span/idlePart
	return m.count(hog)
}

// count takes one window's verdict, and reports whether hogging has changed.
//
//go:nosplit
//go:norace
func (m *loadMeter) count(hog bool) bool {
	if m.against++; hog == m.hogging {
		m.against = 0
	}
	if m.against < hogWindows {
		return false
	}
	m.hogging, m.against = hog, 0
	return true
}

// readClock returns 0 for the clock of a thread that has ended.
//
//go:nosplit
//go:norace
func readClock(id int) int64 {
	var ts unix.Timespec
	syscall.RawSyscall6(unix.SYS_CLOCK_GETTIME, uintptr(id), uintptr(unsafe.Pointer(&ts)), 0, 0, 0, 0)
	return int64(ts.Sec)*1e9 + int64(ts.Nsec)
}

// A threadList reads the ids of the process's threads. It keeps its directory open, so it works when descriptors run out.
type threadList struct {
	fd       int
	at, size int // what is left of entries
	entries  [1024]byte
}

func (l *threadList) open() (err error) {
	l.fd, err = unix.Open("/proc/self/task", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return err
}

//go:nosplit
//go:norace
func (l *threadList) rewind() {
	syscall.RawSyscall6(unix.SYS_LSEEK, uintptr(l.fd), 0, 0, 0, 0, 0)
	l.at, l.size = 0, 0
}

// next returns 0 after the last thread.
//
//go:nosplit
//go:norace
func (l *threadList) next() (tid int) {
	const lengthAt, nameAt = int(unsafe.Offsetof(unix.Dirent{}.Reclen)), int(unsafe.Offsetof(unix.Dirent{}.Name))
	for tid == 0 { // "." and ".." come to 0
		if l.at >= l.size {
			n, _, errno := syscall.RawSyscall6(unix.SYS_GETDENTS64, uintptr(l.fd), uintptr(unsafe.Pointer(&l.entries)), uintptr(len(l.entries)), 0, 0, 0)
			if errno != 0 || n == 0 {
				return 0
			}
			l.at, l.size = 0, int(n)
		}
		for i := l.at + nameAt; '0' <= l.entries[i] && l.entries[i] <= '9'; i++ {
			tid = 10*tid + int(l.entries[i]-'0')
		}
		l.at += int(*(*uint16)(unsafe.Pointer(&l.entries[l.at+lengthAt])))
	}
	return tid
}
