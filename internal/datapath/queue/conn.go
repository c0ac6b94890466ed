package queue

import "math/bits"

const (
	// maxIdle bounds the emptied connections that a queue remembers. One that came back at once as a new
	// connection would be served first for ever.
	maxIdle = 16
	// maxStreak is how many sparse connections are served in a row before a busy one gets a turn.
	maxStreak = 16
)

// A conn is the packets of one connection. It is in the pool's table, in one of the two rings that take turns,
// and, unless it is empty, in the ring of the connections of about its length.
type conn struct {
	chain      ref // the next in its bucket of the table, or in the free list
	queue, id  uint32
	head, tail ref
	deficit    int32
	backlog    int64 // the cost of its packets
	burstUntil int64 // until when it may borrow
	links      [2]struct{ prev, next ref }
	class      uint8 // of its backlog; 0 when empty
	sparse     bool
}

// The two kinds of ring, as indices into conn.links.
const (
	byTurn = iota
	byLength
)

// enter puts r last in the ring that starts at first.
func (p *Pool) enter(first *ref, kind int, r ref) {
	l := &p.conn(r).links[kind]
	if *first == 0 {
		*first, l.prev, l.next = r, r, r
		return
	}
	head := &p.conn(*first).links[kind]
	l.prev, l.next = head.prev, *first
	p.conn(head.prev).links[kind].next = r
	head.prev = r
}

func (p *Pool) leave(first *ref, kind int, r ref) {
	l := p.conn(r).links[kind]
	if l.next == r {
		*first = 0
		return
	}
	p.conn(l.prev).links[kind].next = l.next
	p.conn(l.next).links[kind].prev = l.prev
	if *first == r {
		*first = l.next
	}
}

// find returns the link in the table that holds the connection, or the empty one at which it belongs.
func (q *Queue) find(id uint32) *ref {
	p := q.pool
	link := &p.table[(uint64(q.serial)<<32|uint64(id))*0x9E3779B97F4A7C15>>(64-tableBits)]
	for *link != 0 {
		c := p.conn(*link)
		if c.id == id && c.queue == q.serial {
			break
		}
		link = &c.chain
	}
	return link
}

// connect returns the connection, which is new and sparse if it had no record, or 0 if there is no room for it.
func (q *Queue) connect(id uint32) ref {
	link := q.find(id)
	if *link != 0 {
		return *link
	}
	r := q.pool.take(&q.pool.conns)
	if r != 0 {
		*q.pool.conn(r) = conn{queue: q.serial, id: id, deficit: q.quantum(), sparse: true}
		*link = r
		q.pool.enter(&q.sparse, byTurn, r)
		q.idle++
	}
	return r
}

// forget removes an empty connection.
func (q *Queue) forget(r ref) {
	c := q.pool.conn(r)
	q.pool.leave(q.ring(c), byTurn, r)
	*q.find(c.id) = c.chain
	q.pool.give(&q.pool.conns, r)
	q.idle--
}

func (q *Queue) ring(c *conn) *ref {
	if c.sparse {
		return &q.sparse
	}
	return &q.busy
}

func (q *Queue) quantum() int32 { return int32(max(q.config.FrameSize, unit)) }

// turn returns the connection to serve: deficit round robin, sparse connections first. The queue must hold a packet.
func (q *Queue) turn() ref {
	for {
		r := q.sparse
		if r == 0 || q.streak >= maxStreak && q.busy != 0 {
			r = q.busy
		}
		c := q.pool.conn(r)
		switch {
		case c.head != 0 && c.deficit > 0:
			return r
		case c.head == 0 && !c.sparse:
			q.forget(r)
		default:
			q.pool.leave(q.ring(c), byTurn, r)
			q.pool.enter(&q.busy, byTurn, r)
			c.sparse = false
			c.deficit = min(c.deficit, 0) + q.quantum()
		}
	}
}

// resize adds cost to a connection's backlog and files it under its new length. The classes are two an octave,
// which finds a longest connection, to within a half, in constant time however many there are.
func (q *Queue) resize(r ref, cost int64) {
	c := q.pool.conn(r)
	c.backlog += cost
	q.cost += cost
	class := uint8(c.backlog)
	if c.backlog > 3 {
		n := bits.Len64(uint64(c.backlog))
		class = uint8(min(2*n-2+int(c.backlog>>(n-2)&1), len(q.classes)-1))
	}
	if class == c.class {
		return
	}
	if c.class == 0 {
		q.idle--
	} else if q.pool.leave(&q.classes[c.class], byLength, r); q.classes[c.class] == 0 {
		q.occupied &^= 1 << c.class
	}
	if c.class = class; class == 0 {
		q.idle++
		return
	}
	q.pool.enter(&q.classes[class], byLength, r)
	q.occupied |= 1 << class
}

// topClass is the class of the longest connections. The queue must hold a packet.
func (q *Queue) topClass() uint8 { return uint8(bits.Len64(q.occupied) - 1) }
