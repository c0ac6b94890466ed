package rundir

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A BusyError says that another process is in charge of the interface.
type BusyError struct {
	Iface string
	PID   int // 0 if the process is in another PID namespace
}

func (e *BusyError) Error() string {
	return fmt.Sprintf("another pfshaperd (process %d) is already shaping %s; see 'pfshaper status --iface %[2]s', "+
		"change it with 'pfshaper reload', or stop it with 'pfshaper unload'", e.PID, e.Iface)
}

// A Lock puts one process in charge of an interface, until it is released or the process ends.
//
// It has two halves, and either may be missing. An abstract socket needs no room in /run, but any user could take its
// name first. A locked file is root's alone, but needs room there.
type Lock struct {
	socket net.Listener
	file   *os.File
}

// Claim takes the interface's lock. It fails only with a *BusyError: a lock that cannot be made must not stop the shaping.
func Claim(iface string) (*Lock, error) {
	l := &Lock{}
	pid, busy := l.claimSocket(iface)
	if !busy {
		pid, busy = l.claimFile(Path(iface, "lock"))
	}
	if busy {
		l.Release()
		return nil, &BusyError{iface, pid}
	}
	return l, nil
}

func (l *Lock) claimSocket(iface string) (holder int, busy bool) {
	// The tries outlast a holder that is just arriving or leaving, whose name is taken while nobody listens.
	for range 10 {
		listener, err := net.Listen("unix", Abstract(iface, "lock"))
		if err == nil {
			l.socket = listener
			go drain(listener)
		}
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
		if holder, busy = socketHolder(iface); busy {
			return holder, true
		}
		time.Sleep(5 * time.Millisecond)
	}
	return 0, false
}

// socketHolder returns the process that holds an interface's lock socket, if it is one to trust.
func socketHolder(iface string) (pid int, held bool) {
	conn, err := net.Dial("unix", Abstract(iface, "lock"))
	if err != nil {
		return 0, false
	}
	defer conn.Close()
	return Trusted(conn)
}

// drain keeps the socket's backlog free for the next process that asks who holds it.
func drain(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			conn.Close()
		}
		time.Sleep(StrangerPause)
	}
}

func (l *Lock) claimFile(path string) (holder int, busy bool) {
	_ = makeDir() // opening the file tells whether it matters
	for {
		kind := int16(unix.F_WRLCK)
		file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil { // on a read-only /run, a read lock still meets a holder's write lock
			kind = unix.F_RDLCK
			if file, err = os.Open(path); err != nil {
				return 0, false
			}
		}
		err = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: kind})
		if err == nil && isAt(file, path) {
			l.file = file
			return 0, false
		}
		other := unix.Flock_t{Type: unix.F_UNLCK}
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			other.Type = kind
			err = unix.FcntlFlock(file.Fd(), unix.F_GETLK, &other)
		}
		file.Close()
		if err != nil || other.Type != unix.F_UNLCK {
			return int(other.Pid), err == nil
		}
		// The holder left, and took the file with it: try again.
	}
}

func isAt(file *os.File, path string) bool {
	held, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(path)
	return err == nil && os.SameFile(held, named)
}

// Release gives the interface up.
func (l *Lock) Release() {
	if l.file != nil {
		os.Remove(l.file.Name())
		l.file.Close()
	}
	if l.socket != nil {
		l.socket.Close()
	}
}
