package portstest

import (
	"slices"
	"sync/atomic"
	"time"

	"pfshaper/internal/linux/afpacket"
)

const maxFrame = 2048

// A socket is an output.Router.
type socket struct {
	emit     func([]byte, afpacket.Route)
	refusing *atomic.Bool
	memory   [maxFrame]byte
	route    afpacket.Route
	staged   [][]byte
	routes   []afpacket.Route
}

func (s *socket) Frame() []byte { return s.memory[:] }
func (s *socket) Unsent() int   { return len(s.staged) }

func (s *socket) Stage(size int) {
	s.staged = append(s.staged, slices.Clone(s.memory[:size]))
	s.routes = append(s.routes, s.route)
}

func (s *socket) Reroute(r afpacket.Route) afpacket.Route {
	r, s.route = s.route, r
	return r
}

func (s *socket) Send(n int) int {
	if s.refusing != nil && s.refusing.Load() {
		return 0
	}
	n = min(n, len(s.staged))
	for i := range n {
		s.emit(s.staged[i], s.routes[i])
	}
	s.staged, s.routes = s.staged[n:], s.routes[n:]
	return n
}

// A queue is a ports.Inbox and a ports.Arrivals. It drops what it has no room for.
type queue struct {
	items  chan []byte
	closed chan struct{}
	head   []byte // taken from items, and not yet released
}

func newQueue(room int) *queue {
	return &queue{items: make(chan []byte, room), closed: make(chan struct{})}
}

func (q *queue) put(item []byte) bool {
	select {
	case q.items <- item:
		return true
	default:
		return false
	}
}

func (q *queue) Wait() bool {
	select {
	case <-q.closed:
		return false
	default:
	}
	select {
	case q.head = <-q.items:
		return true
	case <-q.closed:
		return false
	}
}

func (q *queue) Peek() []byte {
	if q.head == nil && len(q.items) > 0 {
		q.head = <-q.items
	}
	return q.head
}

func (q *queue) Release() { q.head = nil }

func (q *queue) Take(b []byte) int {
	defer q.Release()
	return copy(b, q.Peek())
}

func (q *queue) Pause(d time.Duration) { time.Sleep(d) }
func (q *queue) Close()                { close(q.closed) }
