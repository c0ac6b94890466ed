package relay

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"
)

const (
	// answerTime is what each resolver gets, and streamTime what a connection does.
	answerTime = 4 * time.Second
	streamTime = 30 * time.Second
	// mostOpen bounds the queries under way. A client asks again for those beyond it.
	mostOpen    = 512
	largestSize = 8192
)

type server struct {
	resolvers atomic.Pointer[[]netip.AddrPort]
	open      chan struct{}
}

func newServer() *server {
	s := &server{open: make(chan struct{}, mostOpen)}
	s.resolvers.Store(new([]netip.AddrPort))
	return s
}

// spawn does some work in a goroutine, and reports whether there was room for that.
func (s *server) spawn(work func()) bool {
	select {
	case s.open <- struct{}{}:
		go func() {
			work()
			<-s.open
		}()
		return true
	default:
		return false
	}
}

// serveDatagrams answers each query from the address that it was sent to, since NAT knows the answer by that.
func (s *server) serveDatagrams(conn *net.UDPConn) {
	_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface, true) // without IPv6, the route's address is the one
	buffer, control := make([]byte, largestSize), make([]byte, 128)
	for {
		n, controlSize, _, from, err := conn.ReadMsgUDPAddrPort(buffer, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		// The kernel takes the same message to choose the source as it gave to tell the destination.
		query, arrival := slices.Clone(buffer[:n]), slices.Clone(control[:controlSize])
		s.spawn(func() {
			if answer := s.ask(query); answer != nil {
				_, _, _ = conn.WriteMsgUDPAddrPort(answer, arrival, from)
			}
		})
	}
}

// ask returns nil if no resolver answers. With none to ask, it refuses.
func (s *server) ask(query []byte) []byte {
	resolvers := *s.resolvers.Load()
	if len(resolvers) == 0 && len(query) >= 4 {
		const isAnswer, refused = 0x80, 5
		query[2], query[3] = query[2]|isAnswer, refused
		return query
	}
	for _, resolver := range resolvers {
		conn, err := net.Dial("udp", resolver.String())
		if err != nil {
			continue
		}
		answer := make([]byte, largestSize)
		_ = conn.SetDeadline(time.Now().Add(answerTime))
		_, _ = conn.Write(query) // if it has failed, so does the read
		n, err := conn.Read(answer)
		conn.Close()
		if err == nil {
			return answer[:n]
		}
	}
	return nil
}

func (s *server) serveStreams(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors
			time.Sleep(100 * time.Millisecond)
		} else if !s.spawn(func() { s.splice(conn) }) {
			conn.Close()
		}
	}
}

func (s *server) splice(client net.Conn) {
	defer client.Close()
	for _, resolver := range *s.resolvers.Load() {
		conn, err := net.DialTimeout("tcp", resolver.String(), answerTime)
		if err != nil {
			continue
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(streamTime))
		_ = client.SetDeadline(time.Now().Add(streamTime))
		go func() {
			_, _ = io.Copy(conn, client)
			_ = conn.(*net.TCPConn).CloseWrite()
		}()
		_, _ = io.Copy(client, conn)
		return
	}
}
