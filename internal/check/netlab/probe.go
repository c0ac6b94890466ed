package netlab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ProbeHeader is the least size of a probe's datagram, which starts with its number and the time it was sent.
// The other bytes are ProbeFill, so that they stand out if they turn up in padding.
const (
	ProbeHeader = 16
	ProbeFill   = 0xa5
)

// A SocketOption is set on a socket before it is bound.
type SocketOption func(fd int) error

// IntOption sets an integer option, such as SO_MARK.
func IntOption(level, name, value int) SocketOption {
	return func(fd int) error { return unix.SetsockoptInt(fd, level, name, value) }
}

func control(options []SocketOption) func(string, string, syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		outer := raw.Control(func(fd uintptr) {
			for _, set := range options {
				err = errors.Join(err, set(int(fd)))
			}
		})
		return errors.Join(outer, err)
	}
}

// UDP opens a socket on the host, which the lab closes. The zero address binds any port, for IPv4 and IPv6.
func (h *Host) UDP(local netip.AddrPort, options ...SocketOption) (*net.UDPConn, error) {
	address := ":0"
	if local.IsValid() {
		address = local.String()
	}
	var conn net.PacketConn
	err := h.Do(func() (err error) {
		conn, err = (&net.ListenConfig{Control: control(options)}).ListenPacket(context.Background(), "udp", address)
		return err
	})
	if err != nil {
		return nil, err
	}
	h.lab.onClose(func() { conn.Close() })
	return conn.(*net.UDPConn), nil
}

// A Probe sends numbered datagrams from one host to another, and tallies what arrives.
type Probe struct {
	// Conn is the sending socket. A caller may put one of its own here before sending.
	Conn *net.UDPConn

	dst  netip.AddrPort
	sent atomic.Int64

	mu      sync.Mutex
	tally   Tally
	highest int64
	delays  time.Duration
}

// A Tally is what became of a probe's datagrams so far.
type Tally struct {
	Sent, Received      int
	Reordered           int // arrived after a later one, or twice
	Damaged             int
	MeanDelay, MaxDelay time.Duration // up to the receiver's kernel
}

// Lost is the number of datagrams that have not arrived.
func (t Tally) Lost() int { return t.Sent - t.Received }

// NewProbe listens at dst on one host, and opens a socket with the given options on the other.
func NewProbe(from, to *Host, dst netip.AddrPort, options ...SocketOption) (*Probe, error) {
	in, err := to.UDP(dst, IntOption(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20), IntOption(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
	if err != nil {
		return nil, err
	}
	p := &Probe{dst: dst}
	if p.Conn, err = from.UDP(netip.AddrPort{}, options...); err != nil {
		return nil, err
	}
	go p.receive(in)
	return p, nil
}

func (p *Probe) receive(in *net.UDPConn) {
	data, oob := make([]byte, 1<<16), make([]byte, 64)
	for {
		n, oobn, _, _, err := in.ReadMsgUDPAddrPort(data, oob)
		if err != nil {
			return
		}
		arrived := time.Now()
		if oobn >= unix.CmsgLen(16) {
			stamp := oob[unix.CmsgLen(0):]
			arrived = time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
		}
		p.count(data[:n], arrived)
	}
}

var filled = func() (b [1 << 16]byte) {
	for i := range b {
		b[i] = ProbeFill
	}
	return b
}()

func (p *Probe) count(data []byte, arrived time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(data) < ProbeHeader || string(data[ProbeHeader:]) != string(filled[ProbeHeader:len(data)]) {
		p.tally.Damaged++
		return
	}
	number := int64(binary.BigEndian.Uint64(data))
	delay := arrived.Sub(time.Unix(0, int64(binary.BigEndian.Uint64(data[8:]))))
	if number <= p.highest {
		p.tally.Reordered++
	}
	p.highest = max(p.highest, number)
	p.tally.Received++
	p.delays += delay
	p.tally.MeanDelay, p.tally.MaxDelay = p.delays/time.Duration(p.tally.Received), max(p.tally.MaxDelay, delay)
}

// Send sends one datagram with size bytes of payload. One that the host refuses counts as lost.
func (p *Probe) Send(size int) {
	data := append([]byte(nil), filled[:max(size, ProbeHeader)]...)
	binary.BigEndian.PutUint64(data, uint64(p.sent.Add(1)))
	binary.BigEndian.PutUint64(data[8:], uint64(time.Now().UnixNano()))
	_, _ = p.Conn.WriteToUDPAddrPort(data, p.dst)
}

// Stream sends datagrams evenly in the background until stop is called. It does not make up for a
// stall of its own, so a busy machine does not turn it into a burst.
func (p *Probe) Stream(perSecond float64, size int) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var sender sync.WaitGroup
	sender.Go(func() {
		gap := time.Duration(float64(time.Second) / perSecond)
		for next := time.Now(); Sleep(ctx, time.Until(next)) == nil; {
			now := time.Now()
			if now.Sub(next) > 5*time.Millisecond {
				next = now
			}
			for ; !next.After(now); next = next.Add(gap) {
				p.Send(size)
			}
		}
	})
	return func() { cancel(); sender.Wait() }
}

// Tally returns the counts so far.
func (p *Probe) Tally() Tally {
	p.mu.Lock()
	defer p.mu.Unlock()
	tally := p.tally
	tally.Sent = int(p.sent.Load())
	return tally
}

// Settle waits until all that was sent has arrived, or for the limit, and returns the counts.
func (p *Probe) Settle(limit time.Duration) Tally {
	for end := time.Now().Add(limit); p.Tally().Lost() > 0 && time.Now().Before(end); {
		time.Sleep(5 * time.Millisecond)
	}
	return p.Tally()
}

// Reach sends a datagram now and then until one more arrives.
func (p *Probe) Reach(ctx context.Context, limit time.Duration) error {
	before := p.Tally().Received
	return Await(ctx, limit, func() error {
		if p.Tally().Received > before {
			return nil
		}
		p.Send(ProbeHeader)
		return fmt.Errorf("no datagram reached %v in %v", p.dst, limit)
	})
}
