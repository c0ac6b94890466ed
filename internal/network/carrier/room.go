package carrier

import (
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// What a stranger gets. The daemon's threads run in real time, so the work that strangers cause is bounded too.
const (
	handshakeTime  = 5 * time.Second
	handshakeBytes = 32 << 10
	// In answerTime:
	unansweredBytes, unansweredDatagrams = 256 << 10, 128
	leastReadBytes                       = 1 << 10 // that a read counts as

	// The least time between two connections, and two handshakes, of all strangers together.
	acceptPeriod, handshakePeriod = 250 * time.Microsecond, 10 * time.Millisecond

	mostStrangers         = 256
	mostStrangersOfSource = 16
)

// mostMembers is far more than a server has, since one that moves leaves its old connection behind for a while.
const mostMembers = 4096

// sourceOf returns the addresses that one host can be taken to have.
func sourceOf(a netip.Addr) netip.Prefix {
	source, _ := a.Prefix(min(a.BitLen(), 64)) // the length fits
	return source
}

// A room holds a bounded number of connections. A newcomer always gets in, and the source that has most makes way.
type room struct {
	most, mostOfSource int

	mu     sync.Mutex
	guests []guest // the oldest first
}

type guest struct {
	conn   io.Closer
	source netip.Prefix
	turn   chan struct{} // closed when it may go on; nil from then
}

// enter returns a channel that is closed once the newcomer is called or evicted.
func (r *room) enter(conn io.Closer, source netip.Prefix) <-chan struct{} {
	turn := make(chan struct{})
	if evicted := r.admit(guest{conn, source, turn}); evicted.conn != nil {
		evicted.conn.Close()
		evicted.call()
	}
	return turn
}

func (g *guest) call() {
	if g.turn != nil {
		close(g.turn)
		g.turn = nil
	}
}

// callNext calls the oldest waiting guest of the source that has fewest, and reports whether there was one.
func (r *room) callNext() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts, _ := r.count()
	var next *guest
	for i, g := range r.guests {
		if g.turn != nil && (next == nil || counts[g.source] < counts[next.source]) {
			next = &r.guests[i]
		}
	}
	if next != nil {
		next.call()
	}
	return next != nil
}

func (r *room) count() (bySource map[netip.Prefix]int, highest int) {
	bySource = map[netip.Prefix]int{}
	for _, g := range r.guests {
		bySource[g.source]++
		highest = max(highest, bySource[g.source])
	}
	return bySource, highest
}

func (r *room) admit(newcomer guest) (evicted guest) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.guests = append(r.guests, newcomer)
	counts, highest := r.count()
	if len(r.guests) <= r.most && highest <= r.mostOfSource {
		return guest{}
	}
	oldest := slices.IndexFunc(r.guests, func(g guest) bool { return counts[g.source] == highest })
	evicted = r.guests[oldest]
	r.guests = slices.Delete(r.guests, oldest, oldest+1)
	return evicted
}

func (r *room) leave(conn io.Closer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.guests = slices.DeleteFunc(r.guests, func(g guest) bool { return g.conn == conn })
}
