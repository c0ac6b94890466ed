package carrier

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

const (
	lengthBytes = 2
	// mostDatagramBytes is enough for a tunnel over jumbo frames.
	mostDatagramBytes = 9216
	// answerTime is how long a connection may last before WireGuard answers. WireGuard repeats a handshake after 5 s,
	// and answers data within 10 s.
	answerTime = 15 * time.Second
	// silenceTime ends a connection that WireGuard no longer uses. Its sessions last three minutes.
	silenceTime = 200 * time.Second
	// strayPeriod is the least time between two reports of data that the fence has dropped.
	strayPeriod = 100 * time.Millisecond
)

// WireGuard's messages start with their type.
const (
	cookieMessage  = 3
	dataMessage    = 4
	keepaliveBytes = 32
)

func isData(datagram []byte) bool {
	return len(datagram) > keepaliveBytes && datagram[0] == dataMessage
}

// isAnswer reports whether WireGuard sends such a datagram only to a peer. A stranger can get a cookie.
func isAnswer(datagram []byte) bool { return len(datagram) > 0 && datagram[0] != cookieMessage }

// A link is one connection. One goroutine may send on it while another receives.
type link struct {
	ends
	endpoint netip.AddrPort
	mark     uint32
	socket   *socket
	tls      *tls.Conn
	fenced   atomic.Pointer[func()] // what to call in place of sending data; nil if data may pass
	strayAt  time.Time
}

func addrPort(a net.Addr) netip.AddrPort {
	p := a.(interface{ AddrPort() netip.AddrPort }).AddrPort()
	return netip.AddrPortFrom(p.Addr().Unmap(), p.Port())
}

func newLink(s *socket, secured *tls.Conn, endpoint netip.AddrPort, mark uint32) *link {
	return &link{ends: ends{addrPort(s.LocalAddr()), addrPort(s.RemoteAddr())}, endpoint: endpoint, mark: mark, socket: s, tls: secured}
}

// newRecord returns room for a record. Its datagram starts at lengthBytes.
func newRecord() []byte { return make([]byte, lengthBytes+mostDatagramBytes) }

// send sends the datagram in a record. If TCP is behind, it drops it as a path would.
func (l *link) send(record []byte) error {
	datagram := record[lengthBytes:]
	if isData(datagram) && (l.stoppedByFence() || l.socket.behind(len(record))) {
		return nil
	}
	binary.BigEndian.PutUint16(record, uint16(len(datagram)))
	_, err := l.tls.Write(record)
	return err
}

func (l *link) stoppedByFence() bool {
	stray := l.fenced.Load()
	if stray != nil && time.Since(l.strayAt) >= strayPeriod {
		l.strayAt = time.Now()
		(*stray)()
	}
	return stray != nil
}

// receive returns the next datagram, which lies in room.
func (l *link) receive(room []byte) ([]byte, error) {
	if _, err := io.ReadFull(l.tls, room[:lengthBytes]); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(room))
	if length == 0 || length > mostDatagramBytes {
		return nil, fmt.Errorf("the far end sent a datagram of %d bytes", length)
	}
	_, err := io.ReadFull(l.tls, room[:length])
	return room[:length], err
}
