package carrier

import (
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// stallTime ends a connection whose segments go unacknowledged, so that a new one can be tried.
	stallTime = 10 * time.Second
	// bufferBytes holds a tenth of a second at the highest rate that is spaced.
	bufferBytes = 2 << 20
)

var errTooMuch = errors.New("a stranger has sent too much")

// A socket is a TCP connection on which each write is a segment of its own.
type socket struct {
	net.Conn
	raw syscall.RawConn
	// allowance is how many more bytes may be read. It counts only while trusted is false.
	allowance int
	trusted   atomic.Bool
}

func newSocket(conn *net.TCPConn, allowance int) (*socket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	return &socket{Conn: conn, raw: raw, allowance: allowance}, nil
}

// prepare sets the options of a socket that has not connected yet. A listener's connections inherit them.
func prepare(_, _ string, raw syscall.RawConn) error {
	return control(raw, func(fd int) error {
		// BBR would pace the segments, and pause every ten seconds. Any kernel has Reno.
		if unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") != nil {
			_ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		}
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(stallTime.Milliseconds()))
	})
}

func control(raw syscall.RawConn, do func(fd int) error) (err error) {
	closed := raw.Control(func(fd uintptr) { err = do(int(fd)) })
	return errors.Join(closed, err)
}

func (s *socket) control(do func(fd int) error) error { return control(s.raw, do) }

// enlarge gives a socket room for what arrives while its reader waits for a CPU. Without the privilege it keeps what it has.
func enlarge(conn syscall.Conn) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 2*bufferBytes) })
}

// trust lifts a stranger's bounds.
func (s *socket) trust() {
	s.trusted.Store(true)
	enlarge(s.Conn.(syscall.Conn))
	_ = s.control(func(fd int) error {
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_WINDOW_CLAMP, bufferBytes)
	})
	_ = s.SetDeadline(time.Time{}) // fails only once it is closed
}

func (s *socket) Read(p []byte) (int, error) {
	if s.trusted.Load() {
		return s.Conn.Read(p)
	}
	if s.allowance <= 0 {
		return 0, errTooMuch
	}
	n, err := s.Conn.Read(p[:min(len(p), s.allowance)])
	s.allowance -= max(n, leastReadBytes)
	return n, err
}

// Write ends a segment with p. MSG_EOR keeps the kernel from joining it to the next, also in a retransmission.
func (s *socket) Write(p []byte) (written int, err error) {
	closed := s.raw.Write(func(fd uintptr) bool {
		for written < len(p) && (err == nil || err == unix.EINTR || err == unix.EAGAIN) {
			var n int
			n, err = unix.SendmsgN(int(fd), p[written:], nil, nil, unix.MSG_EOR|unix.MSG_NOSIGNAL)
			if err == unix.EAGAIN {
				return false
			}
			written += max(n, 0)
		}
		return true
	})
	return written, errors.Join(closed, err)
}

// unsent returns how many bytes wait to be sent for the first time.
func (s *socket) unsent() (unsent int) {
	_ = s.control(func(fd int) (err error) { // the next write finds out if it is closed
		unsent, err = unix.IoctlGetInt(fd, unix.SIOCOUTQNSD)
		return err
	})
	return unsent
}

// mtu returns the longest IP packet that TCP would send.
func (s *socket) mtu() (mtu int, err error) {
	const ipv4, ipv6, tcp, timestamps, hasTimestamps = 20, 40, 20, 12, 1
	var info *unix.TCPInfo
	err = s.control(func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	if err != nil {
		return 0, err
	}
	mtu = int(info.Snd_mss) + tcp + ipv4
	if addrPort(s.RemoteAddr()).Addr().Is6() {
		mtu += ipv6 - ipv4
	}
	if info.Options&hasTimestamps != 0 {
		mtu += timestamps
	}
	return mtu, nil
}
