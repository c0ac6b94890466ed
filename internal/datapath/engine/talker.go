package engine

import (
	"encoding/binary"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// mostLead is how many bytes of other connections it takes, at most, to unseat a talker. So only the last few count.
const mostLead = 4000

// A Connection is the far side of private packets. Its port is 0 if they show none.
type Connection struct {
	Proto  uint8
	Remote netip.AddrPort
}

// A Talker finds the connection that has carried most of a peer's latest bytes at standby, in either direction, by Boyer
// and Moore's majority vote. When a hold begins, that is its cause. It is for the user to read, and must reach no rate.
type Talker struct {
	watched atomic.Bool // the peer is at standby, and this end has asked for cover on demand

	// Nobody waits for mu, so that the clock's thread never sleeps on it or wakes another. A packet that finds it held has no vote.
	mu   sync.Mutex
	conn Connection
	lead int
}

func (t *Talker) note(packet []byte, outbound bool) {
	if !t.watched.Load() || !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	switch c := connectionOf(packet, outbound); {
	case c == t.conn:
		t.lead = min(t.lead+len(packet), mostLead)
	case len(packet) > t.lead:
		t.conn, t.lead = c, len(packet)-t.lead
	default:
		t.lead -= len(packet)
	}
}

// Take returns the connection and forgets it. Its address is not valid if there is none.
func (t *Talker) Take() Connection {
	for !t.mu.TryLock() {
		runtime.Gosched()
	}
	defer t.mu.Unlock()
	c := t.conn
	t.conn, t.lead = Connection{}, 0
	return c
}

// connectionOf reads an IP packet. It follows no extension headers.
func connectionOf(packet []byte, outbound bool) Connection {
	var proto uint8
	var addresses, payload []byte // the source and then the destination
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		proto, addresses = packet[9], packet[12:20]
		if laterFragment := binary.BigEndian.Uint16(packet[6:])&0x1fff != 0; !laterFragment {
			payload = packet[min(4*int(packet[0]&15), len(packet)):]
		}
	case len(packet) >= 40 && packet[0]>>4 == 6:
		proto, addresses, payload = packet[6], packet[8:40], packet[40:]
	default:
		return Connection{}
	}
	remote := func(both []byte) []byte {
		if outbound {
			return both[len(both)/2:]
		}
		return both[:len(both)/2]
	}
	address, _ := netip.AddrFromSlice(remote(addresses))
	var port uint16
	if hasPorts := proto == unix.IPPROTO_TCP || proto == unix.IPPROTO_UDP; hasPorts && len(payload) >= 4 {
		port = binary.BigEndian.Uint16(remote(payload[:4]))
	}
	return Connection{proto, netip.AddrPortFrom(address, port)}
}
