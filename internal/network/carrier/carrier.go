// Package carrier takes WireGuard's datagrams through TLS, for networks that block UDP.
//
//	WireGuard <-UDP on loopback-> Client <-TLS on TCP-> Server <-UDP on loopback-> WireGuard
//
// A datagram is one TLS record, which starts with its length in two bytes, and one TCP segment. The carrier keeps no
// time: the re-timer catches those segments, and releases them in the slots. WireGuard decides who is a member.
package carrier

import (
	"net/netip"
	"slices"
	"sync"
)

// A Connection is the TCP connection that stands behind one of WireGuard's endpoints.
type Connection struct {
	Endpoint      netip.AddrPort // on loopback
	Local, Remote netip.AddrPort
	MTU           int    // the longest IP packet that the path and the far end take
	Waits         uint64 // how many datagrams have found others waiting for TCP's window
}

// A Carrier is a Client or a Server, as the shaper sees it.
type Carrier interface {
	// Connections returns the connections that have finished their TLS handshake.
	Connections() []Connection
	// Fence lets WireGuard's data into no connections but these. Handshakes and keepalives pass.
	// Another goroutine calls stray when data for any other is dropped.
	Fence(admitted []Connection, stray func())
	// Unfence lets data into every connection, as at the start.
	Unfence()
}

// links are the open connections of a Client or a Server.
type links struct {
	mu       sync.Mutex
	open     []*link
	stray    func() // nil while there is no fence
	admitted map[ends]bool
}

type ends struct{ local, remote netip.AddrPort }

func (ls *links) add(l *link) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.open = append(ls.open, l)
	ls.fence(l)
}

func (ls *links) remove(l *link) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.open = slices.DeleteFunc(ls.open, func(other *link) bool { return other == l })
}

func (ls *links) fence(l *link) {
	if stray := ls.stray; stray != nil && !ls.admitted[l.ends] {
		l.fenced.Store(&stray)
	} else {
		l.fenced.Store(nil)
	}
}

// Connections implements Carrier.
func (ls *links) Connections() (all []Connection) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.open {
		if mtu, err := l.socket.mtu(); err == nil {
			all = append(all, Connection{Endpoint: l.endpoint, Local: l.local, Remote: l.remote, MTU: mtu, Waits: l.waits.Load()})
		}
	}
	return all
}

// Fence implements Carrier.
func (ls *links) Fence(admitted []Connection, stray func()) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.stray, ls.admitted = stray, map[ends]bool{}
	for _, c := range admitted {
		ls.admitted[ends{c.Local, c.Remote}] = true
	}
	for _, l := range ls.open {
		ls.fence(l)
	}
}

// Unfence implements Carrier.
func (ls *links) Unfence() { ls.Fence(nil, nil) }
