package carrier

import (
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// What a stranger gets.
const (
	handshakeTime   = 5 * time.Second
	handshakeBytes  = 16 << 10
	unansweredBytes = 256 << 10 // in answerTime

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
}

func (r *room) enter(conn io.Closer, source netip.Prefix) {
	if evicted := r.admit(guest{conn, source}); evicted != nil {
		evicted.Close()
	}
}

func (r *room) admit(newcomer guest) (evicted io.Closer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.guests = append(r.guests, newcomer)
	counts, highest := map[netip.Prefix]int{}, 0
	for _, g := range r.guests {
		counts[g.source]++
		highest = max(highest, counts[g.source])
	}
	if len(r.guests) <= r.most && highest <= r.mostOfSource {
		return nil
	}
	oldest := slices.IndexFunc(r.guests, func(g guest) bool { return counts[g.source] == highest })
	evicted = r.guests[oldest].conn
	r.guests = slices.Delete(r.guests, oldest, oldest+1)
	return evicted
}

func (r *room) leave(conn io.Closer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.guests = slices.DeleteFunc(r.guests, func(g guest) bool { return g.conn == conn })
}
