package queue

import (
	"cmp"
	"math/bits"
)

const (
	// maxIdle bounds the emptied connections that a queue remembers. One that came back at once as a new
	// connection would be served first for ever.
	maxIdle = 16
	// maxStreak is how many sparse connections are served in a row before a busy one gets a turn.
	maxStreak = 16
)

// A contender takes turns with others: it is a connection, or a device with its connections.
// It is in the pool's table, and in one of the two rings of some turns.
type contender struct {
	chain     ref    // the next in its bucket of the table, or in the free list
	queue, id uint32 // a device has deviceFlag in its queue
	deficit   int32
	links     [2]struct{ prev, next ref }
	class     uint8 // 0 when it has no packet; a connection's is that of its length
	sparse    bool
}

// A conn is the packets of one connection. Unless it is empty, it is in the ring of the connections of about its length.
type conn struct {
	contender
	device     ref // 0 if it takes turns in the queue itself
	head, tail ref
	backlog    int64 // the cost of its packets
	burstUntil int64 // until when it may borrow
}

// turns are deficit round robin between contenders, the sparse ones first.
type turns struct {
	sparseRing, busyRing ref
	streak               int32 // of sparse ones that have been served
}

func (t *turns) ring(c *contender) *ref {
	if c.sparse {
		return &t.sparseRing
	}
	return &t.busyRing
}

// charge counts a packet that one of the contenders sends.
func (t *turns) charge(c *contender, cost uint16) {
	c.deficit -= int32(cost)
	t.streak = min(t.streak+1, maxStreak)
	if !c.sparse {
		t.streak = 0
	}
}

// The two kinds of ring, as indices into contender.links.
const (
	byTurn = iota
	byLength
)

// enter puts r last in the ring that starts at first.
func (p *Pool) enter(first *ref, kind int, r ref) {
	l := &p.contender(r).links[kind]
	if *first == 0 {
		*first, l.prev, l.next = r, r, r
		return
	}
	head := &p.contender(*first).links[kind]
	l.prev, l.next = head.prev, *first
	p.contender(head.prev).links[kind].next = r
	head.prev = r
}

func (p *Pool) leave(first *ref, kind int, r ref) {
	l := p.contender(r).links[kind]
	if l.next == r {
		*first = 0
		return
	}
	p.contender(l.prev).links[kind].next = l.next
	p.contender(l.next).links[kind].prev = l.prev
	if *first == r {
		*first = l.next
	}
}

// find returns the link in the table that holds a contender, or the empty one at which it belongs.
func (p *Pool) find(queue, id uint32) *ref {
	link := &p.table[(uint64(queue)<<32|uint64(id))*0x9E3779B97F4A7C15>>(64-tableBits)]
	for *link != 0 {
		c := p.contender(*link)
		if c.id == id && c.queue == queue {
			break
		}
		link = &c.chain
	}
	return link
}

// admit enters a new contender, which is sparse, in the table and in some turns. It returns 0 if there is no room.
func (q *Queue) admit(queue, id uint32, t *turns) ref {
	r := q.pool.take(&q.pool.conns)
	if r != 0 {
		*q.pool.conn(r) = conn{contender: contender{queue: queue, id: id, deficit: q.quantum(), sparse: true}}
		*q.pool.find(queue, id) = r
		q.pool.enter(&t.sparseRing, byTurn, r)
	}
	return r
}

// dismiss undoes admit.
func (q *Queue) dismiss(r ref, t *turns) {
	c := q.pool.contender(r)
	q.pool.leave(t.ring(c), byTurn, r)
	*q.pool.find(c.queue, c.id) = c.chain
	q.pool.give(&q.pool.conns, r)
}

// connect returns the connection, which is new if it had no record, or 0 if there is no room for it.
func (q *Queue) connect(deviceID, id uint32) ref {
	if r := *q.pool.find(q.serial, id); r != 0 {
		return r
	}
	device := q.findDevice(deviceID)
	r := q.admit(q.serial, id, q.turnsOf(device))
	if r == 0 {
		q.forgetIfUnused(device)
		return 0
	}
	q.pool.conn(r).device = device
	q.idle++
	return r
}

// forget removes an empty connection.
func (q *Queue) forget(r ref) {
	device := q.pool.conn(r).device
	q.dismiss(r, q.turnsOf(device))
	q.forgetIfUnused(device)
	q.idle--
}

// forgetFirst removes the first connection of some turns, or that of their first device. It must be empty.
func (q *Queue) forgetFirst(t *turns) {
	r := cmp.Or(t.busyRing, t.sparseRing)
	if q.pool.isDevice(r) {
		q.forgetFirst(q.turnsOf(r))
	} else {
		q.forget(r)
	}
}

func (q *Queue) quantum() int32 { return int32(max(q.config.FrameSize, unit)) }

// turn returns the connection to serve. One of the contenders must hold a packet.
func (q *Queue) turn(t *turns) ref {
	for {
		r := t.sparseRing
		if r == 0 || t.streak >= maxStreak && t.busyRing != 0 {
			r = t.busyRing
		}
		c := q.pool.contender(r)
		switch due := c.class != 0 && c.deficit > 0; {
		case due && q.pool.isDevice(r):
			return q.turn(q.turnsOf(r))
		case due:
			return r
		case c.class == 0 && !c.sparse:
			q.forgetFirst(t)
		default:
			q.pool.leave(t.ring(c), byTurn, r)
			q.pool.enter(&t.busyRing, byTurn, r)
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
	length := c.backlog
	if c.device != 0 { // it has only a part of its device's turns, so its packets wait that much longer
		length *= q.pool.device(c.device).recount(c.class != 0, c.backlog != 0)
	}
	class := uint8(length)
	if length > 3 {
		n := bits.Len64(uint64(length))
		class = uint8(min(2*n-2+int(length>>(n-2)&1), len(q.classes)-1))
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
