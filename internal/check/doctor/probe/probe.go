// Package probe measures the MTU and the capacity of the path to one address, with a bounded number of ICMP echoes.
// A reply is as large as its request, so each figure is the lesser of the two directions.
package probe

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// An echo's data begins with the prober's token and the echo's number.
const (
	icmpHeader = 8
	tokenSize  = 8
	// Smallest is the size of the least probe, with an IPv6 header.
	Smallest = ipv6.HeaderLen + icmpHeader + tokenSize + 4
)

// A Prober sends echoes to one address. One goroutine uses it at a time.
type Prober struct {
	Route Route
	// SentBytes counts all probes so far.
	SentBytes int

	conn   net.PacketConn
	to     net.Addr
	direct *direct // set while probes go straight to the driver
	token  [tokenSize]byte
	done   chan struct{}

	mu      sync.Mutex
	replies []time.Time // by the echo's number; zero until it comes
}

// Open prepares to probe along a route. Without the right to a raw or a ping socket the error is an os.ErrPermission.
func Open(route Route) (*Prober, error) {
	p := &Prober{Route: route, done: make(chan struct{})}
	rand.Read(p.token[:])
	family, proto, level, discover := unix.AF_INET, unix.IPPROTO_ICMP, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER
	if route.Dst.Is6() {
		family, proto, level, discover = unix.AF_INET6, unix.IPPROTO_ICMPV6, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER
	}
	p.to = &net.IPAddr{IP: route.Dst.AsSlice(), Zone: route.Dst.Zone()}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, proto)
	if errors.Is(err, os.ErrPermission) {
		p.to = net.UDPAddrFromAddrPort(netip.AddrPortFrom(route.Dst, 0))
		fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, proto)
	}
	if err != nil {
		return nil, fmt.Errorf("open an ICMP socket: %w", err)
	}
	file := os.NewFile(uintptr(fd), "icmp")
	defer file.Close()
	// Never fragment, whatever the kernel believes of the path. The constant is the same in both families.
	err = unix.SetsockoptInt(fd, level, discover, unix.IP_PMTUDISC_PROBE)
	if err == nil && route.Mark != 0 {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(route.Mark))
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 8<<20) // as much as a user may have
	}
	if err == nil {
		p.conn, err = net.FilePacketConn(file)
	}
	if err != nil {
		return nil, fmt.Errorf("set up the ICMP socket: %w", err)
	}
	go p.receive(proto)
	return p, nil
}

// Close releases the sockets.
func (p *Prober) Close() {
	p.Normal()
	p.conn.Close()
	<-p.done
}

func (p *Prober) receive(proto int) {
	defer close(p.done)
	buffer := make([]byte, 1<<16)
	for {
		n, _, err := p.conn.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		now := time.Now()
		m, err := icmp.ParseMessage(proto, buffer[:n])
		if err != nil || m.Type != ipv4.ICMPTypeEchoReply && m.Type != ipv6.ICMPTypeEchoReply {
			continue
		}
		data := m.Body.(*icmp.Echo).Data
		if len(data) < tokenSize+4 || [tokenSize]byte(data) != p.token {
			continue
		}
		p.mu.Lock()
		if i := int(binary.BigEndian.Uint32(data[tokenSize:])); i < len(p.replies) && p.replies[i].IsZero() {
			p.replies[i] = now
		}
		p.mu.Unlock()
	}
}

// send sends an echo that is an IP packet of size bytes. One that the host refuses counts as lost.
func (p *Prober) send(size int) {
	p.mu.Lock()
	number := len(p.replies)
	p.replies = append(p.replies, time.Time{})
	p.mu.Unlock()

	m, header, pseudo := icmp.Message{Type: ipv4.ICMPTypeEcho}, ipv4.HeaderLen, []byte(nil)
	if p.Route.Dst.Is6() {
		m.Type, header = ipv6.ICMPTypeEchoRequest, ipv6.HeaderLen
		pseudo = icmp.IPv6PseudoHeader(p.Route.Src.AsSlice(), p.Route.Dst.AsSlice())
	}
	data := make([]byte, size-header-icmpHeader)
	rand.Read(data) // so that no link can compress it
	binary.BigEndian.PutUint32(data[copy(data, p.token[:]):], uint32(number))
	m.Body = &icmp.Echo{ID: int(binary.BigEndian.Uint16(p.token[:])), Seq: number & 0xffff, Data: data}
	message, _ := m.Marshal(pseudo)
	p.SentBytes += size
	if p.direct != nil {
		p.direct.send(p.Route, message)
		return
	}
	_ = p.conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = p.conn.WriteTo(message, p.to)
}

// next returns the number of the next echo.
func (p *Prober) next() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.replies)
}

// answers returns when the replies to the echoes from first on came.
func (p *Prober) answers(first int) (times []time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, at := range p.replies[first:] {
		if !at.IsZero() {
			times = append(times, at)
		}
	}
	return times
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
