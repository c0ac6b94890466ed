// Package admin is the socket between pfshaper and a daemon: one JSON request and one answer on each connection.
package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/status"
)

// The requests.
const (
	Status = "status"
	Reload = "reload"
	Rate   = "rate"
	Unload = "unload"
	Hold   = "hold"
	Quiet  = "quiet"
	// These are for a machine that has a record. Refresh reads that again, and mends the network.
	Refresh = "refresh"
	Pause   = "pause"
	Portal  = "portal"
)

// A Request asks a daemon for one thing.
type Request struct {
	Op   string `json:"op"`
	Rate string `json:"rate,omitempty"`
	Hold string `json:"hold,omitempty"` // a time such as "10m", or "0"
	// Quiet is such a time too, or "" for no end.
	Quiet string `json:"quiet,omitempty"`

	Pause time.Duration `json:"pause,omitempty"`
	Open  bool          `json:"open,omitempty"` // for Portal
	// KeepLimits leaves the steps down in force over a Reload, so that one for a new member disturbs no other stream.
	KeepLimits bool `json:"keep_limits,omitempty"`
}

// An Answer has an error or a report.
type Answer struct {
	Error  string         `json:"error,omitempty"`
	Code   int            `json:"code,omitempty"` // the exit code that goes with Error
	Report *status.Report `json:"report,omitempty"`
}

// A Call is a request that waits for its answer.
type Call struct {
	Request
	conn net.Conn
}

// Reply sends the answer and ends the call. A client that does not read holds it up for a second at most.
func (c Call) Reply(a Answer) {
	_ = c.conn.SetDeadline(time.Now().Add(time.Second))
	_ = json.NewEncoder(c.conn).Encode(a) // the client may have left
	c.conn.Close()
}

// A Server takes calls.
type Server struct {
	Calls     chan Call
	listeners []net.Listener
	closed    chan struct{}
}

// Listen opens an interface's two sockets, which serve only root: a file in /run, and an abstract socket for when that
// cannot be made. The caller holds the interface's lock. A daemon that nobody can reach still shapes and obeys
// signals, so Listen does not fail even if neither opens.
func Listen(iface string) (*Server, error) {
	s := &Server{Calls: make(chan Call), closed: make(chan struct{})}
	path := rundir.Path(iface, "sock")
	os.Remove(path) // a dead daemon's
	if listener, err := net.Listen("unix", path); err == nil {
		if os.Chmod(path, 0o600) == nil {
			s.serve(listener, false)
		} else {
			listener.Close()
		}
	}
	if listener, err := net.Listen("unix", rundir.Abstract(iface, "sock")); err == nil {
		s.serve(listener, true)
	}
	return s, nil
}

// serve takes a listener's calls in a goroutine of its own, until Close.
func (s *Server) serve(listener net.Listener, abstract bool) {
	s.listeners = append(s.listeners, listener)
	go func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // out of descriptors
				time.Sleep(100 * time.Millisecond)
			} else if _, trusted := rundir.Trusted(conn); abstract && !trusted {
				conn.Close()
				time.Sleep(rundir.StrangerPause)
			} else {
				go s.read(conn)
			}
		}
	}()
}

func (s *Server) read(conn net.Conn) {
	call := Call{conn: conn}
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second))
	if err := json.NewDecoder(io.LimitReader(conn, 4096)).Decode(&call.Request); err != nil {
		conn.Close()
		return
	}
	select {
	case s.Calls <- call:
	case <-s.closed:
		conn.Close()
	}
}

// Close removes the sockets.
func (s *Server) Close() {
	close(s.closed)
	for _, listener := range s.listeners {
		listener.Close()
	}
}

// ErrNoDaemon is the error for an interface whose socket nobody listens on.
var ErrNoDaemon = errors.New("no pfshaperd is running")

// Ask makes one call. It returns an error only if there was no answer.
func Ask(iface string, request Request, timeout time.Duration) (Answer, error) {
	var answer Answer
	conn, err := dial(iface, timeout)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ECONNREFUSED) {
		return answer, fmt.Errorf("%w for %s", ErrNoDaemon, iface)
	} else if err != nil {
		return answer, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	if err = json.NewEncoder(conn).Encode(request); err == nil {
		err = json.NewDecoder(conn).Decode(&answer)
	}
	if err != nil {
		return answer, fmt.Errorf("the pfshaperd for %s does not answer: %w", iface, err)
	}
	return answer, nil
}

// dial tries the file first. Any user can listen on the abstract socket, so only one who is trusted counts as a daemon there.
func dial(iface string, timeout time.Duration) (net.Conn, error) {
	conn, err := net.DialTimeout("unix", rundir.Path(iface, "sock"), timeout)
	if err == nil {
		return conn, nil
	}
	if conn, failed := net.DialTimeout("unix", rundir.Abstract(iface, "sock"), timeout); failed == nil {
		if _, trusted := rundir.Trusted(conn); trusted {
			return conn, nil
		}
		conn.Close()
	}
	return nil, err
}
