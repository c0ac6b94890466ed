package rt

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// busyReads is how many reads in a row make an Inbox hand the network poller to another thread.
const busyReads = 16

// An Inbox reads the packets of a socket, at little cost to an idle process or to a busy one: a packet wakes a thread
// only while the reader is in Wait. One goroutine reads, and any may call Close.
type Inbox struct {
	waiter     // on an epoll instance that holds the socket
	socket int // under waiter.mu; -1 once it is closed
	reads  int // since the last wait
}

// NewInbox closes the file, and goes on with a copy of its descriptor that Go's poller does not watch.
func NewInbox(file *os.File) (*Inbox, error) {
	defer file.Close()
	socket, err1 := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	poll, err2 := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err := errors.Join(err1, err2, unix.SetNonblock(poll, true),
		unix.EpollCtl(poll, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLONESHOT})); err != nil {
		unix.Close(socket)
		unix.Close(poll)
		return nil, fmt.Errorf("watch the %s: %w", file.Name(), err)
	}
	in := &Inbox{socket: socket}
	in.open(poll, file.Name(), func(fd uintptr) bool {
		var event unix.EpollEvent
		n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&event)), 1, 0, 0, 0)
		return n == 1
	})
	return in, nil
}

// Wait waits for a packet, or for an error on the socket. It reports false once the inbox is closed.
func (in *Inbox) Wait() bool {
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
	in.mu.Lock()
	unix.RawSyscall6(unix.SYS_EPOLL_CTL, uintptr(in.fd), unix.EPOLL_CTL_MOD, uintptr(in.socket), uintptr(unsafe.Pointer(&event)), 0, 0)
	in.mu.Unlock()
	in.reads = 0
	return in.wait()
}

// Pause sleeps for a moment, whatever arrives. Go's own sleep would last a millisecond at least.
func (in *Inbox) Pause(d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&ts)), 0, 0)
}

// Take copies the next packet to b and returns its length, or 0 if none waits. It discards an error, such as that
// the device went down, since the socket works again when that is back.
func (in *Inbox) Take(b []byte) int {
	// This thread left the poller to run us, and with Go's monitor asleep nobody else would serve an Alarm.
	if in.reads++; in.reads == busyReads {
		runtime.Gosched()
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(in.socket), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// Close closes the socket, and ends a Wait. It may be called more than once.
func (in *Inbox) Close() {
	in.close()
	in.mu.Lock()
	defer in.mu.Unlock()
	unix.Close(in.socket)
	in.socket = -1
}
