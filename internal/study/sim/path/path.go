// Package path models one direction of a network path: an MTU, a drop-tail buffer before a bottleneck, and then
// delay, random loss and reordering.
//
// The model is pure and seeded, and its caller supplies the time in nanoseconds. The simulation of a pair runs it under
// a simulated clock, and the test rig under the real one.
package path

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"time"
)

// Never is the time of an event that will not come.
const Never = math.MaxInt64

// DefaultBuffer is a home router's, in bytes: 80 ms at 25 Mbit/s, and half a second at 4.
const DefaultBuffer = 250_000

// A Config describes one direction. The zero value delivers everything at once.
type Config struct {
	Delay  time.Duration // one way
	BPS    float64       // the bottleneck's capacity, or 0 for no bottleneck
	Trace  Trace         // a capacity that varies, in place of BPS
	Buffer int           // bytes that may wait at the bottleneck, or 0 for DefaultBuffer
	MTU    int           // larger packets vanish without a word; 0 for no limit
	Down   bool          // every packet vanishes

	Loss      float64       // the chance that a packet is lost after the bottleneck
	Jitter    time.Duration // each packet is delayed by up to this much more, but keeps its place
	Reorder   float64       // the chance that a packet is held back, so that others overtake it
	ReorderBy time.Duration // for how long, or 0 for 10 ms
	Duplicate float64       // the chance that a packet arrives twice
}

// Capacity returns the bottleneck's rate at a time, in bit/s. It is infinite if there is no bottleneck.
func (c *Config) Capacity(now int64) float64 {
	switch {
	case len(c.Trace) > 0:
		return c.Trace[now/int64(TraceStep)%int64(len(c.Trace))]
	case c.BPS > 0:
		return c.BPS
	}
	return math.Inf(1)
}

// serve returns when so many bits have passed the bottleneck. If that is after until, it returns until and the rest.
func (c *Config) serve(now, until int64, bits float64) (at int64, left float64) {
	for idle := 0; now < until && idle <= len(c.Trace); {
		bps, end := c.Capacity(now), until
		if len(c.Trace) > 0 {
			end = min(end, now-now%int64(TraceStep)+int64(TraceStep))
		}
		if need := 1e9 * bits / bps; need <= float64(end-now) {
			return now + int64(need), 0
		}
		bits, now = bits-bps*float64(end-now)/1e9, end
		if idle++; bps > 0 {
			idle = 0
		}
	}
	return until, bits
}

// A Link carries packets of any type in one direction. It is not safe for concurrent use, and time must not go back.
type Link[T any] struct {
	config Config
	random *rand.Rand

	buffer   []packet[T]
	buffered int     // bytes
	began    int64   // when the bottleneck had
	bits     float64 // so much of the first packet left to send
	doneAt   int64   // and when it will have sent that

	flight []packet[T] // past the bottleneck, in order of arrival
	lastAt int64       // when the last packet that kept its place arrives
}

type packet[T any] struct {
	value T
	size  int
	at    int64
}

// New returns an empty link.
func New[T any](c Config, seed uint64) *Link[T] {
	return &Link[T]{config: c, random: rand.New(rand.NewPCG(seed, 0x70617468)), doneAt: Never}
}

// Config returns the configuration in force.
func (l *Link[T]) Config() Config { return l.config }

// Configure changes the link from now on. The packets that wait are served at the new capacity.
func (l *Link[T]) Configure(now int64, c Config) {
	l.advance(now)
	if len(l.buffer) > 0 {
		_, l.bits = l.config.serve(l.began, now, l.bits)
		l.began = now
		l.doneAt, _ = c.serve(now, Never, l.bits)
	}
	l.config = c
}

// Send offers a packet of size bytes. It returns false if the link is down, or the packet or the queue is too long.
func (l *Link[T]) Send(now int64, size int, value T) bool {
	l.advance(now)
	c := &l.config
	limit := c.Buffer
	if limit == 0 {
		limit = DefaultBuffer
	}
	if c.Down || c.MTU > 0 && size > c.MTU || len(l.buffer) > 0 && l.buffered+size > limit {
		return false
	}
	l.buffer, l.buffered = append(l.buffer, packet[T]{value: value, size: size}), l.buffered+size
	if len(l.buffer) == 1 {
		l.begin(now)
	}
	return true
}

// Next returns when to call Receive again, or Never if the link is empty.
func (l *Link[T]) Next() int64 {
	next := l.doneAt
	if len(l.flight) > 0 {
		next = min(next, l.flight[0].at)
	}
	return next
}

// Receive returns a packet that has arrived by now, if there is one.
func (l *Link[T]) Receive(now int64) (value T, ok bool) {
	l.advance(now)
	if len(l.flight) == 0 || l.flight[0].at > now {
		return value, false
	}
	return shift(&l.flight).value, true
}

// begin starts the first packet through the bottleneck.
func (l *Link[T]) begin(now int64) {
	l.began, l.bits = now, 8*float64(l.buffer[0].size)
	l.doneAt, _ = l.config.serve(now, Never, l.bits)
}

// advance sends on their way the packets that have passed the bottleneck by now.
func (l *Link[T]) advance(now int64) {
	for l.doneAt <= now {
		at, p := l.doneAt, shift(&l.buffer)
		l.buffered -= p.size
		l.launch(at, p)
		if l.doneAt = Never; len(l.buffer) > 0 {
			l.begin(at)
		}
	}
}

func (l *Link[T]) launch(now int64, p packet[T]) {
	c := &l.config
	if l.chance(c.Loss) {
		return
	}
	p.at = now + int64(c.Delay)
	if c.Jitter > 0 {
		p.at += l.random.Int64N(int64(c.Jitter))
	}
	p.at = max(p.at, l.lastAt)
	l.lastAt = p.at
	if l.chance(c.Reorder) {
		if p.at += int64(c.ReorderBy); c.ReorderBy == 0 {
			p.at += int64(10 * time.Millisecond)
		}
	}
	place := len(l.flight)
	if place > 0 && l.flight[place-1].at > p.at {
		place = sort.Search(place, func(i int) bool { return l.flight[i].at > p.at })
	}
	l.flight = slices.Insert(l.flight, place, p)
	if l.chance(c.Duplicate) {
		l.flight = slices.Insert(l.flight, place, p)
	}
}

func (l *Link[T]) chance(p float64) bool { return p > 0 && l.random.Float64() < p }

// shift removes and returns a queue's first packet. A queue that runs empty keeps its place in memory.
func shift[T any](queue *[]packet[T]) packet[T] {
	q := *queue
	p := q[0]
	q[0] = packet[T]{}
	if *queue = q[1:]; len(q) == 1 {
		*queue = q[:0]
	}
	return p
}
