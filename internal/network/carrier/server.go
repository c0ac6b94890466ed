package carrier

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// acceptPause follows a failed accept, as when the process has run out of descriptors.
const acceptPause = 100 * time.Millisecond

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// A Server passes its clients' datagrams to WireGuard, each client's from a UDP socket of its own.
type Server struct {
	links
	listener  *net.TCPListener
	config    *tls.Config
	wireGuard *net.UDPAddr
	// A connection is a stranger's until WireGuard answers it.
	strangers, members *room
	served             atomic.Uint32 // counts the handshakes that were finished
	knock              chan struct{} // a stranger has come

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Listen serves a TCP port in both families. It fails if the port is taken.
func Listen(tcpPort uint16, identity string, wireGuardPort uint16) (*Server, error) {
	config, err := serverConfig(identity)
	if err != nil {
		return nil, err
	}
	listen := net.ListenConfig{KeepAlive: -1, Control: prepare}
	listen.SetMultipathTCP(false)
	listener, err := listen.Listen(context.Background(), "tcp", fmt.Sprint(":", tcpPort))
	if err != nil {
		return nil, fmt.Errorf("listen on TCP port %d: %w", tcpPort, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{
		listener: listener.(*net.TCPListener), config: config, stop: stop, knock: make(chan struct{}, 1),
		wireGuard: net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, wireGuardPort)),
		strangers: &room{most: mostStrangers, mostOfSource: mostStrangersOfSource},
		members:   &room{most: mostMembers, mostOfSource: mostMembers},
	}
	s.running.Go(func() { s.accept(ctx) })
	s.running.Go(func() { s.callStrangers(ctx) })
	return s, nil
}

// Port returns the TCP port.
func (s *Server) Port() uint16 { return addrPort(s.listener.Addr()).Port() }

// Close ends every connection, and frees the port.
func (s *Server) Close() {
	s.stop()
	s.listener.Close()
	s.running.Wait()
}

func (s *Server) accept(ctx context.Context) {
	for ctx.Err() == nil {
		conn, err := s.listener.AcceptTCP()
		if err != nil {
			sleep(ctx, acceptPause)
			continue
		}
		source := sourceOf(addrPort(conn.RemoteAddr()).Addr())
		_ = conn.SetLinger(0) // the kernel keeps nothing of a connection that we have closed
		turn := s.strangers.enter(conn, source)
		s.running.Go(func() {
			unwatch := context.AfterFunc(ctx, func() { conn.Close() })
			select {
			case <-turn:
				s.serve(conn, source)
			case <-ctx.Done():
			}
			unwatch()
			conn.Close()
			s.strangers.leave(conn)
			s.members.leave(conn)
		})
		select {
		case s.knock <- struct{}{}:
		default:
		}
		time.Sleep(acceptPeriod)
	}
}

// callStrangers lets the handshakes begin, one after the other.
func (s *Server) callStrangers(ctx context.Context) {
	for ctx.Err() == nil {
		if s.strangers.callNext() {
			time.Sleep(handshakePeriod)
			continue
		}
		select {
		case <-s.knock:
		case <-ctx.Done():
		}
	}
}

// serve runs a connection to its end. It logs nothing, since anybody can make one fail.
func (s *Server) serve(conn *net.TCPConn, source netip.Prefix) {
	socket, err := newSocket(conn, handshakeBytes)
	if err != nil || conn.SetDeadline(time.Now().Add(handshakeTime)) != nil {
		return
	}
	secured := tls.Server(socket, s.config)
	if secured.Handshake() != nil || conn.SetDeadline(time.Now().Add(answerTime)) != nil {
		return
	}
	socket.allowance = unansweredBytes
	udp, err := net.DialUDP("udp4", s.newSource(), s.wireGuard)
	if err != nil {
		return
	}
	l := newLink(socket, secured, addrPort(udp.LocalAddr()))
	s.add(l)
	defer s.remove(l)

	var sender sync.WaitGroup
	sender.Go(func() {
		s.sendAnswers(l, udp, func() {
			s.strangers.leave(conn)
			s.members.enter(conn, source)
		})
		conn.Close()
	})
	buffer := newRecord()
	for n := 0; n < unansweredDatagrams || socket.trusted.Load(); n = min(n+1, unansweredDatagrams) {
		datagram, err := l.receive(buffer)
		if err != nil {
			break
		}
		_, _ = udp.Write(datagram) // WireGuard may be away for a moment
	}
	conn.Close()
	udp.Close()
	sender.Wait()
}

// newSource returns an address on loopback that no recent connection has had. WireGuard goes on sending to a member's last
// endpoint, so a stranger who came by that would pass for the member. WireGuard also limits handshakes for each address.
func (s *Server) newSource() *net.UDPAddr {
	n := s.served.Add(1)
	return &net.UDPAddr{IP: net.IP{127, 128 | byte(n>>16)&63, byte(n >> 8), byte(n)}}
}

// sendAnswers passes on what WireGuard sends, and calls answered when that first shows the client to be a member.
func (s *Server) sendAnswers(l *link, udp *net.UDPConn, answered func()) {
	for record := newRecord(); udp.SetReadDeadline(time.Now().Add(silenceTime)) == nil; {
		n, err := udp.Read(record[lengthBytes:])
		if errors.Is(err, syscall.ECONNREFUSED) || err == nil && n == 0 {
			continue
		}
		if err != nil {
			return
		}
		if !l.socket.trusted.Load() && isAnswer(record[lengthBytes:][:n]) {
			answered()
			l.socket.trust()
			enlarge(udp)
		}
		if l.send(record[:lengthBytes+n]) != nil {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
