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
	// What has come in backlogTime may wait for TCP's window, and at least leastBacklog records.
	backlogTime, leastBacklog = 100 * time.Millisecond, 8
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
	socket   *socket
	tls      *tls.Conn
	fenced   atomic.Pointer[func()] // what to call in place of sending data; nil if data may pass
	strayAt  time.Time
	backlog  backlog
	waits    atomic.Uint64
}

func addrPort(a net.Addr) netip.AddrPort {
	p := a.(interface{ AddrPort() netip.AddrPort }).AddrPort()
	return netip.AddrPortFrom(p.Addr().Unmap(), p.Port())
}

func newLink(s *socket, secured *tls.Conn, endpoint netip.AddrPort) *link {
	return &link{ends: ends{addrPort(s.LocalAddr()), addrPort(s.RemoteAddr())}, endpoint: endpoint, socket: s, tls: secured}
}

// newRecord returns room for a record. Its datagram starts at lengthBytes.
func newRecord() []byte { return make([]byte, lengthBytes+mostDatagramBytes) }

// send sends the datagram in a record. If TCP is behind, it drops it as a path would.
func (l *link) send(record []byte) error {
	datagram := record[lengthBytes:]
	if isData(datagram) && (l.stoppedByFence() || l.behind(len(record))) {
		return nil
	}
	binary.BigEndian.PutUint16(record, uint16(len(datagram)))
	_, err := l.tls.Write(record)
	return err
}

// behind reports whether so much waits for TCP's window that a record must be dropped. The far end then reports
// that less arrives than is sent, and the pair's rate follows.
func (l *link) behind(recordBytes int) bool {
	unsent := l.socket.unsent()
	if unsent > 0 {
		l.waits.Add(1)
	}
	return unsent >= l.backlog.limit(time.Now(), recordBytes)
}

// A backlog finds how many bytes may wait: what comes in backlogTime.
type backlog struct {
	since         time.Time
	bytes, before int // that have come since then, and in the span before
}

func (b *backlog) limit(now time.Time, recordBytes int) int {
	if age := now.Sub(b.since); age >= backlogTime {
		*b = backlog{since: now, before: int(int64(b.bytes) * int64(backlogTime) / int64(age))}
	}
	b.bytes += recordBytes
	return max(b.bytes, b.before, leastBacklog*recordBytes)
}

func (l *link) stoppedByFence() bool {
	stray := l.fenced.Load()
	if stray != nil && time.Since(l.strayAt) >= strayPeriod {
		l.strayAt = time.Now()
		(*stray)()
	}
	return stray != nil
}

// receive returns the next datagram, which lies in buffer.
func (l *link) receive(buffer []byte) ([]byte, error) {
	if _, err := io.ReadFull(l.tls, buffer[:lengthBytes]); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(buffer))
	if length == 0 || length > mostDatagramBytes {
		return nil, fmt.Errorf("the far end sent a datagram of %d bytes", length)
	}
	_, err := io.ReadFull(l.tls, buffer[:length])
	return buffer[:length], err
}
