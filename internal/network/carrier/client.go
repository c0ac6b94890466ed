package carrier

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	redialPause = time.Second
	// unansweredPeriod is the time between data messages until the server answers. It keeps them within a stranger's bounds.
	unansweredPeriod = 200 * time.Millisecond
)

// A Client passes the datagrams that WireGuard sends to Local on to a server, and its answers back.
type Client struct {
	links
	server netip.AddrPort
	mark   uint32
	config *tls.Config
	udp    *net.UDPConn

	wireGuard atomic.Pointer[netip.AddrPort] // where the last datagram came from
	failure   atomic.Pointer[error]

	sending  sync.Mutex // guards the next two, and sending on current
	current  *link
	greeting []byte // the record of the last handshake that found no connection

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Dial returns at once, and keeps a connection to the server from then on. Unless mark is 0, the connection bears it,
// and so must WireGuard's datagrams: that keeps other programs on this host out.
func Dial(server netip.AddrPort, pin string, mark uint32) (*Client, error) {
	if !isPin(pin) {
		return nil, fmt.Errorf("%q is not the pin of a certificate", pin)
	}
	udp, err := listenForMark(mark)
	if err != nil {
		return nil, fmt.Errorf("open a UDP port on loopback: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	c := &Client{server: server, mark: mark, config: clientConfig(pin), udp: udp, stop: stop}
	c.running.Go(c.sendAll)
	c.running.Go(func() {
		for ctx.Err() == nil {
			err := c.connect(ctx)
			c.failure.Store(&err)
			sleep(ctx, redialPause)
		}
	})
	return c, nil
}

func listenForMark(mark uint32) (*net.UDPConn, error) {
	udp, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, 0)))
	if err != nil {
		return nil, err
	}
	enlarge(udp)
	if mark == 0 {
		return udp, nil
	}
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: mark, SkipFalse: 1},
		bpf.RetConstant{Val: math.MaxUint16},
		bpf.RetConstant{},
	})
	if err == nil {
		err = ipv4.NewPacketConn(udp).SetBPF(filter)
	}
	if err != nil {
		udp.Close()
		return nil, err
	}
	return udp, nil
}

// Local returns the endpoint to give WireGuard.
func (c *Client) Local() netip.AddrPort { return addrPort(c.udp.LocalAddr()) }

// Err returns why the last connection failed or ended. It is nil while there is one, and during the first try.
func (c *Client) Err() error {
	if err := c.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Close ends the connection.
func (c *Client) Close() {
	c.stop()
	c.udp.Close()
	c.running.Wait()
}

// connect makes one connection, and passes on what it brings until it ends.
func (c *Client) connect(ctx context.Context) error {
	dialer := net.Dialer{Timeout: handshakeTime, KeepAlive: -1, Control: c.prepare}
	conn, err := dialer.DialContext(ctx, "tcp", c.server.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	tcp := conn.(*net.TCPConn)
	_ = tcp.SetLinger(0) // what is unsent must not trickle out after the re-timer has gone
	socket, err := newSocket(tcp, unansweredBytes)
	if err != nil {
		return err
	}
	secured := tls.Client(socket, c.config)
	_ = conn.SetDeadline(time.Now().Add(handshakeTime + answerTime)) // fails only once it is closed
	if err := secured.Handshake(); err != nil {
		return fmt.Errorf("start TLS with %v: %w", c.server, err)
	}
	l := newLink(socket, secured, c.Local())
	c.failure.Store(nil)
	c.add(l)
	defer c.remove(l)
	c.use(l)
	err = c.receiveAll(l)
	conn.Close()
	c.use(nil)
	return fmt.Errorf("read from %v: %w", c.server, err)
}

func (c *Client) prepare(network, address string, raw syscall.RawConn) error {
	if err := prepare(network, address, raw); err != nil || c.mark == 0 {
		return err
	}
	return control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(c.mark)) })
}

// use sends by l from now on. The handshake that has waited goes first, since WireGuard would repeat it only after 5 s.
func (c *Client) use(l *link) {
	c.sending.Lock()
	defer c.sending.Unlock()
	c.current = l
	if l != nil && c.greeting != nil {
		_ = l.send(c.greeting) // the reader finds out
		c.greeting = nil
	}
}

func (c *Client) receiveAll(l *link) error {
	for buffer := newRecord(); ; {
		datagram, err := l.receive(buffer)
		if err != nil {
			return err
		}
		if !l.socket.trusted.Load() && isAnswer(datagram) {
			l.socket.trust()
		}
		if to := c.wireGuard.Load(); to != nil {
			_, _ = c.udp.WriteToUDPAddrPort(datagram, *to) // WireGuard may be away for a moment
		}
	}
}

func (c *Client) sendAll() {
	var source netip.AddrPort
	var dataAt time.Time
	for record := newRecord(); ; {
		n, from, err := c.udp.ReadFromUDPAddrPort(record[lengthBytes:])
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n == 0 {
			continue
		}
		if from != source {
			source = from
			c.wireGuard.Store(new(from))
		}
		c.send(record[:lengthBytes+n], &dataAt)
	}
}

// send passes a record on, or drops it. dataAt is when data last went to a server that had not answered.
func (c *Client) send(record []byte, dataAt *time.Time) {
	c.sending.Lock()
	defer c.sending.Unlock()
	l, datagram := c.current, record[lengthBytes:]
	if l == nil {
		if datagram[0] != dataMessage {
			c.greeting = append(c.greeting[:0], record...)
		}
		return
	}
	if isData(datagram) && !l.socket.trusted.Load() {
		if l.stoppedByFence() || time.Since(*dataAt) < unansweredPeriod {
			return
		}
		*dataAt = time.Now()
	}
	if l.send(record) != nil {
		l.socket.Close()
	}
}
