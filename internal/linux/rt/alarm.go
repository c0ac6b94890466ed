package rt

import (
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An Alarm is a timer on CLOCK_MONOTONIC that costs an idle process far less than one of Go's.
// One goroutine may call Wait, and any may call the other methods.
type Alarm struct {
	waiter
	roused atomic.Bool
}

// NewAlarm returns an alarm that is not set.
func NewAlarm() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	a := new(Alarm)
	a.open(fd, "alarm", func(fd uintptr) bool {
		var rings uint64
		_, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&rings)), unsafe.Sizeof(rings))
		return errno == 0
	})
	return a, nil
}

// Set replaces the time at which the alarm rings. One that has passed rings at once, and 0 never.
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
func (a *Alarm) Wait() bool { return a.wait() }

// Rouse ends the sleep of a Thread that dozes on the alarm, or else its next one.
func (a *Alarm) Rouse() {
	a.roused.Store(true)
	a.Set(1)
}

func (a *Alarm) sleep(until int64) {
	if a.Set(until); !a.roused.Swap(false) {
		a.Wait()
	}
}

// Close frees the alarm.
func (a *Alarm) Close() { a.close() }
