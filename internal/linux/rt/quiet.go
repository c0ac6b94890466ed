package rt

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An idle Go process wakes its monitor thread for each timer that expires and each system call that it is told of, and
// the monitor then polls every 20 µs for up to a millisecond. At standby that would be most of the daemon's work. The
// types here wait in Go's network poller and call the kernel directly, so that one event wakes one thread, once.

// busyReads is how many reads in a row make a QuietReader hand the network poller to another thread.
const busyReads = 16

// A QuietReader reads a file that never blocks. One goroutine may call Read, and any may call Close.
type QuietReader struct {
	file *os.File
	conn syscall.RawConn
	try  func(fd uintptr) (done bool) // made once, so that Read does not allocate

	buffer []byte
	n      int
	errno  syscall.Errno
	streak int // reads since the last wait
}

// NewQuietReader takes over a file that is in non-blocking mode.
func NewQuietReader(file *os.File) *QuietReader {
	r := &QuietReader{file: file}
	r.conn, _ = file.SyscallConn() // fails only for a nil file
	r.try = func(fd uintptr) bool {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&r.buffer[0])), uintptr(len(r.buffer)))
		if r.n, r.errno = int(n), errno; errno == unix.EAGAIN {
			r.streak = 0
		}
		return errno != unix.EAGAIN
	}
	return r
}

// Read waits for data. After Close it returns os.ErrClosed.
func (r *QuietReader) Read(b []byte) (int, error) {
	// This thread left the poller to run us, and with the monitor asleep nobody else would serve an Alarm.
	if r.streak++; r.streak == busyReads {
		runtime.Gosched()
	}
	r.buffer = b
	switch err := r.conn.Read(r.try); {
	case err != nil:
		return 0, os.ErrClosed
	case r.errno != 0:
		return 0, r.errno
	}
	return r.n, nil
}

// Close closes the file, and ends a Read that waits.
func (r *QuietReader) Close() error { return r.file.Close() }

// An Alarm is a timer on CLOCK_MONOTONIC, exact to the microsecond.
type Alarm struct {
	mu     sync.Mutex // keeps Close from freeing fd during a call
	fd     int        // -1 once it is closed
	reader *QuietReader
	count  [8]byte
}

// NewAlarm returns an alarm that is not set.
func NewAlarm() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	return &Alarm{fd: fd, reader: NewQuietReader(os.NewFile(uintptr(fd), "alarm"))}, nil
}

// Set replaces the time at which the alarm rings. One that has passed rings at once, and 0 never. Any goroutine may call it.
func (a *Alarm) Set(at int64) { a.set(at, 0) }

// Repeat makes the alarm ring once in each period.
func (a *Alarm) Repeat(period time.Duration) { a.set(Now()+int64(period), period) }

func (a *Alarm) set(at int64, period time.Duration) {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(at), Interval: unix.NsecToTimespec(int64(period))}
	a.mu.Lock()
	defer a.mu.Unlock()
	unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(a.fd), unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
}

// Wait waits for the alarm to ring. It reports false once the alarm is closed.
func (a *Alarm) Wait() bool {
	_, err := a.reader.Read(a.count[:])
	return err == nil
}

// Close frees the alarm.
func (a *Alarm) Close() {
	a.mu.Lock()
	a.fd = -1
	a.mu.Unlock()
	a.reader.Close()
}
