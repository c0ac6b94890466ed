// Package queue holds one flow's packets until their slots, and decides which to send and which to drop.
//
// The deadline is on the mean delay. A queue keeps the sum of (delay - deadline) over the packets it has sent and
// drops from the head only to keep that sum from turning positive, so bursts pass and floods are held to the
// deadline. Connections take turns, sparse ones first, and the longest loses. Where packets name a device, the devices
// take turns in the same way, and each one's connections share its turns.
//
// A pool and its queues belong to one thread, and nothing that it calls allocates or locks. All times are nanoseconds.
package queue

import (
	"math"
	"sync/atomic"
)

// The account of delay, in deadlines.
const (
	creditDeadlines = 20 // the most credit that is saved
	// overdraftDeadlines is how far the sum may turn positive for a packet that is not to blame: one of a shorter
	// connection, or the last of its own, whose loss would cost TCP a timeout.
	overdraftDeadlines = 10
	// repayPackets spreads the repayment, which falls on the longest connections. At once, it would empty them.
	repayPackets = 32
)

// Dropping takes time, and time spent just before a frame leaves shows on the link. So Pop drops at most MaxDrops
// packets for one departure. What it leaves undone, each later Push does a few of.
const (
	MaxDrops     = 64
	dropsPerPush = 4
)

// A Queue is one flow's packets.
type Queue struct {
	Dropped      atomic.Uint64 // for the deadline, at a hard limit, or by Clear
	AcksFiltered atomic.Uint64

	pool   *Pool
	serial uint32
	config Config
	limits limits

	packets, large, cost int64
	debt                 int64 // the sum of (delay - deadline)
	savings              savings
	loan                 loan
	newest               int64 // the latest arrival

	departNS int64 // of the last Pop
	drops    int   // for that departure
	overdue  bool  // Pop has left packets that it should have dropped

	// Packets that were queued under a more generous configuration are outside the new deadline and limits.
	inheritedUntil           int64
	inherited, inheritedCost int64

	turns    turns
	idle     int    // connections without a packet
	occupied uint64 // which classes hold a connection
	classes  [64]ref
}

// A Packet has left the queue, and holds its memory until it is released.
type Packet struct {
	Data      []byte
	ArrivedNS int64
	cell      ref
	conn      uint32
}

// New returns an empty queue with full credit. It may be called while another thread uses the pool.
func New(pool *Pool, c Config) *Queue {
	q := &Queue{pool: pool, serial: pool.serial.Add(1), inheritedUntil: math.MinInt64}
	q.Configure(c)
	return q
}

// Configure changes the queue's settings and keeps its packets. Unless the flow was already overloaded, they are
// not dropped for a rate or a deadline that was not in force when they came.
func (q *Queue) Configure(c Config) {
	c.DeadlineNS = min(max(c.DeadlineNS, 0), math.MaxInt64/(8*creditDeadlines))
	old, limits := q.config, c.limits()
	tighter := limits.cost < q.limits.cost || c.IntervalNS > old.IntervalNS || c.Shared != old.Shared ||
		c.DeadlineNS != 0 && (old.DeadlineNS == 0 || c.DeadlineNS < old.DeadlineNS)
	if tighter && q.packets > 0 && q.debt <= -old.DeadlineNS {
		q.inheritedUntil, q.inherited, q.inheritedCost = q.newest, q.packets, q.cost
	}
	q.loan.configure(c)
	if old.DeadlineNS == 0 || c.DeadlineNS == 0 {
		q.debt = -creditDeadlines * c.DeadlineNS
	} else {
		q.debt = int64(float64(q.debt) / float64(old.DeadlineNS) * float64(c.DeadlineNS))
	}
	q.config, q.limits = c, limits
}

// Len returns the number of packets that wait.
func (q *Queue) Len() int { return int(q.packets) }

// MaxPacket returns the length of the longest packet that Push takes.
func (q *Queue) MaxPacket() int { return q.pool.maxPacket }

// Push queues a copy of packet for the connection with the given hash. cost is what sending it takes from the flow's
// share, in bytes. It returns the copy, which the caller may edit before the next call, or nil for a drop.
func (q *Queue) Push(packet []byte, id uint32, cost int, arrivedNS int64) []byte {
	return q.PushFor(NoDevice, packet, id, cost, arrivedNS)
}

// PushFor is Push for a connection that shares the turns of a device.
func (q *Queue) PushFor(device uint32, packet []byte, id uint32, cost int, arrivedNS int64) []byte {
	p := q.pool
	if len(packet) == 0 || len(packet) > p.maxPacket {
		q.Dropped.Add(1)
		return nil
	}
	q.newest = max(q.newest, arrivedNS)
	if q.overdue {
		q.catchUp()
	}
	stored := cell{length: uint16(len(packet)), cost: uint16(min(max(cost, 1), math.MaxUint16)), arrived: arrivedNS}
	if q.config.AckFilter && len(packet) <= smallMax {
		if r := *p.find(q.serial, id); r != 0 {
			if last := p.conn(r).tail; last != 0 && p.isSmall(last) && supersedes(packet, p.bytes(last), q.config.Layer3) {
				q.resize(r, int64(stored.cost)-int64(p.cell(last).cost))
				q.AcksFiltered.Add(1)
				return p.store(last, stored, packet)
			}
		}
	}

	slab := p.slabFor(len(packet))
	for n := 0; q.packets > 0 && q.full(slab, int64(stored.cost)); n++ {
		if n == 2*MaxPerSlot { // the limits have just been lowered a long way
			q.Dropped.Add(1)
			return nil
		}
		q.drop(q.classes[q.topClass()])
	}
	at := p.take(slab)
	if at == 0 {
		q.Dropped.Add(1)
		return nil
	}
	r := q.connect(device, id)
	if r == 0 {
		p.give(slab, at)
		q.Dropped.Add(1)
		return nil
	}
	c := p.conn(r)
	if c.tail == 0 {
		q.beginBurst(c)
		c.head = at
	} else {
		p.cell(c.tail).next = at
	}
	c.tail = at
	q.resize(r, int64(stored.cost))
	q.packets++
	if slab == &p.large {
		q.large++
	}
	return p.store(at, stored, packet)
}

func (p *Pool) isSmall(r ref) bool { return r < p.large.base }

func (p *Pool) store(r ref, head cell, packet []byte) []byte {
	*p.cell(r) = head
	data := p.bytes(r)
	copy(data, packet)
	return data
}

// full reports whether one more packet would break a hard limit.
func (q *Queue) full(s *slab, cost int64) bool {
	p := q.pool
	return q.cost+cost > q.limits.cost+q.inheritedCost ||
		q.packets >= q.limits.packets.at(p.small.fill.Load())+q.inherited ||
		s == &p.large && q.large >= q.limits.large.at(p.large.fill.Load())+q.inherited
}

// Pop returns the packet to send at departNS, having dropped what the deadline demands. It never drops the only one.
func (q *Queue) Pop(departNS int64) (Packet, bool) {
	if departNS != q.departNS {
		q.overdue = q.overdue && q.drops > 0
		q.departNS, q.drops = departNS, 0
	}
	for q.packets > 0 {
		r := q.turn(&q.turns)
		c := q.pool.conn(r)
		head := q.pool.cell(c.head)
		excess, late := q.judge(c, departNS)
		borrows := late && q.mayBorrow(c, excess, departNS)
		late = late && !borrows
		if late && q.drops < MaxDrops {
			q.drops++
			q.savings.noteDrop(departNS)
			q.drop(r)
			continue
		}
		q.overdue = q.overdue || late
		q.loan.owed -= q.instalment()
		if borrows {
			q.loan.owed += excess
		} else {
			q.Charge(excess)
		}
		q.turnsOf(c.device).charge(&c.contender, head.cost)
		if c.device != 0 {
			q.turns.charge(q.pool.contender(c.device), head.cost)
		}
		at, id := q.shift(r), c.id
		if c.head == 0 && (q.idle > maxIdle || q.packets == 0) {
			q.forget(r)
		}
		return Packet{q.pool.bytes(at), head.arrived, at, id}, true
	}
	return Packet{}, false
}

// NextSparse returns the length of the packet that Pop would return, if that is a sparse connection's and may overtake
// one that Pop returned earlier. Otherwise it returns 0.
func (q *Queue) NextSparse(departNS int64, earlier Packet) int {
	if q.packets == 0 {
		return 0
	}
	c := q.pool.conn(q.turn(&q.turns))
	if _, late := q.judge(c, departNS); late || !c.sparse || c.id == earlier.conn {
		return 0
	}
	return int(q.pool.cell(c.head).length)
}

// judge returns by how much the head of c exceeds the deadline if it leaves at a time, and whether it must be dropped for that.
func (q *Queue) judge(c *conn, departNS int64) (excess int64, late bool) {
	arrived := q.pool.cell(c.head).arrived
	if arrived <= q.inheritedUntil && q.inherited > 0 {
		return q.instalment(), false
	}
	excess = max(departNS-arrived, 0) - q.config.DeadlineNS + q.instalment()
	mayDrop := q.config.DeadlineNS > 0 && q.packets > 1
	return excess, mayDrop && excess > q.allowance(c) && !q.savings.cover(excess, q.config.DeadlineNS)
}

// catchUp drops a few of the longest connections' packets that would be too late for the next slot.
func (q *Queue) catchUp() {
	for range dropsPerPush {
		q.overdue = q.packets > 0
		if !q.overdue {
			return
		}
		r := q.classes[q.topClass()]
		c, next := q.pool.conn(r), q.departNS+int64(q.config.IntervalNS)
		if excess, late := q.judge(c, next); !late || q.mayBorrow(c, excess, next) {
			return
		}
		q.drop(r)
	}
}

// allowance is by how much the head of c may exceed the deadline. It is negative while a debt is repaid.
func (q *Queue) allowance(c *conn) int64 {
	switch {
	case c.head == c.tail || c.class < q.topClass():
		return max(overdraftDeadlines*q.config.DeadlineNS-q.debt, 0)
	case q.debt > 0:
		return -q.debt / repayPackets
	}
	return -q.debt
}

// Charge adds to the account a delay that a packet had after it left the queue.
func (q *Queue) Charge(ns int64) {
	limit := creditDeadlines * q.config.DeadlineNS
	q.debt = q.savings.settle(q.departNS, q.debt+ns, limit)
	q.debt = min(max(q.debt, -limit), limit)
}

// Release frees a packet that Pop returned.
func (q *Queue) Release(p Packet) { q.pool.give(q.pool.slabFor(len(p.Data)), p.cell) }

// Clear drops every packet and gives all of the queue's memory back to the pool.
func (q *Queue) Clear() {
	for q.packets > 0 {
		q.drop(q.classes[q.topClass()])
	}
	for q.idle > 0 {
		q.forgetFirst(&q.turns)
	}
}

// shift unlinks a connection's first packet.
func (q *Queue) shift(r ref) ref {
	c := q.pool.conn(r)
	at := c.head
	head := q.pool.cell(at)
	c.head = head.next
	if c.head == 0 {
		c.tail = 0
	}
	q.resize(r, -int64(head.cost))
	q.packets--
	if !q.pool.isSmall(at) {
		q.large--
	}
	if q.inherited > 0 {
		q.inherited, q.inheritedCost = q.inherited-1, max(q.inheritedCost-int64(head.cost), 0)
		if q.inherited == 0 {
			q.inheritedCost = 0
		}
	}
	return at
}

func (q *Queue) drop(r ref) {
	q.endBurst(q.pool.conn(r))
	at := q.shift(r)
	q.pool.give(q.pool.slabFor(int(q.pool.cell(at).length)), at)
	if q.pool.conn(r).head == 0 {
		q.forget(r)
	}
	q.Dropped.Add(1)
}
