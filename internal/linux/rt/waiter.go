package rt

import (
	"os"
	"sync"
	"syscall"
)

// A waiter waits for a descriptor so that one event wakes one thread, once.
//
// An idle Go process wakes its monitor thread for each timer that expires and each system call that it is told of, and
// the monitor then polls every 20 µs for up to a millisecond. At standby that would be most of the daemon's work.
// So a waiter waits in Go's network poller, and its users call the kernel without telling the runtime.
type waiter struct {
	file  *os.File
	conn  syscall.RawConn
	ready func(fd uintptr) bool

	mu sync.Mutex // keeps close from freeing fd during another goroutine's call
	fd int        // -1 once it is closed
}

// open takes over a descriptor that is in non-blocking mode. ready takes its event, and reports whether there was one.
func (w *waiter) open(fd int, name string, ready func(fd uintptr) bool) {
	w.fd, w.file, w.ready = fd, os.NewFile(uintptr(fd), name), ready
	w.conn, _ = w.file.SyscallConn() // fails only for a nil file
}

// wait reports false once the waiter is closed.
func (w *waiter) wait() bool { return w.conn.Read(w.ready) == nil }

func (w *waiter) close() {
	w.mu.Lock()
	w.fd = -1
	w.mu.Unlock()
	w.file.Close()
}
