package e2e

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// Once a program has closed its socket, the kernel answers the far end in its place. Those answers follow the
// program's traffic, and so must not fall to a flow that hides nothing.
func TestAnswersForAClosedSocketStayPrivate(t *testing.T) {
	for _, selector := range []string{"uid = 1234", "mark = 7", "cgroup = '/absent.slice'"} {
		t.Run(selector, func(t *testing.T) {
			s := newSite(t)
			s.shape(fmt.Sprintf("%s\n[[flow]]\nname = 'one'\n%s\n[[flow]]\nname = 'rest'\nmode = 'bypass'\n", slotEachMS, selector))
			for _, near := range []string{netlab.Near4, netlab.Near6} {
				closed := netlab.At(near, 4000)
				s.wantSize("a reset from "+near, s.catch(1, func(f netlab.Frame) bool { return f.Headers().SrcPort == 4000 }, func() {
					s.check(s.Far.Do(func() error { return knock("tcp", closed.String()) }))
				}), fullFrame)
				s.wantSize("port unreachable from "+near, s.catch(1, isReal, func() {
					s.check(s.Far.Do(func() error { return knock("udp", closed.String()) }))
				}), fullFrame)
			}
			// A connection that is open has its owner from the first answer on.
			var conn netlab.Conn
			frames := s.record(func() {
				conn = labtest.Must(netlab.Dial(s.deadline(), s.Far, s.Near, netlab.At(netlab.Near4, 80)))(t)
				s.check(conn.Download(s.deadline(), 100))
			}).Where(isReal)
			conn.Close()
			if len(frames) == 0 || frames.Sizes()[fullFrame] > 0 {
				t.Errorf("another user's connection has frames by size %v, want them unshaped", frames.Sizes())
			}
		})
	}
}

// knock sends to a closed port, and waits for the refusal.
func knock(network, address string) error {
	conn, err := net.DialTimeout(network, address, eventual)
	if err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(eventual))
		if _, err = conn.Write([]byte{0}); err == nil {
			_, err = conn.Read(make([]byte, 1))
		}
	}
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil
	}
	return fmt.Errorf("%s to %s was not refused: %v", network, address, err)
}
