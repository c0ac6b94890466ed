package queue

// In slow start TCP sends a burst each round trip, and its queue empties in between. A drop then leaves it far under
// the rate for seconds. So for burstNS after it was empty a connection may borrow delay, whatever earlier traffic has
// spent. Later packets repay that, so the mean holds.
//
// Like the savings it matters under a short deadline: at 14 ms and a round trip of 150 ms, for 2 to 7% of the rate.
const (
	burstNS        = 200e6
	burstDeadlines = 4   // by how much a packet may then exceed the deadline
	loanNS         = 1e9 // a loan is at most a deadline for each slot of this time
	repaidPart     = 4   // of its deadline, by each packet
)

// A loan is the delay that bursts have had beyond the credit.
type loan struct {
	owed, most int64
	// The connection that was dropped from last begins no burst for burstNS, even if the drops have emptied it.
	dropped   uint32
	droppedAt int64
}

func (l *loan) configure(c Config) {
	l.most = 0
	if c.IntervalNS > 0 {
		l.most = int64(min(loanNS/c.IntervalNS*float64(c.DeadlineNS), mostSavings))
	}
	l.owed = min(l.owed, l.most)
}

// beginBurst is called before a packet is queued for an empty connection. One other may have a backlog, such as the
// tail of an earlier transfer. Where more have, the queue is crowded, and a burst cannot be told from a flood.
func (q *Queue) beginBurst(c *conn) {
	crowded := q.packets > 0 && q.pool.conn(q.classes[q.topClass()]).backlog < q.cost
	justDropped := c.id == q.loan.dropped && q.newest-q.loan.droppedAt < burstNS
	c.burstUntil = 0
	if !crowded && !justDropped {
		c.burstUntil = q.newest + burstNS
	}
}

// endBurst is called when a connection loses a packet.
func (q *Queue) endBurst(c *conn) {
	c.burstUntil = 0
	q.loan.dropped, q.loan.droppedAt = c.id, q.newest
}

// mayBorrow reports whether a loan covers a connection's packet, which exceeds the deadline by so much.
func (q *Queue) mayBorrow(c *conn, excess, departNS int64) bool {
	return departNS < c.burstUntil && excess <= min(q.loan.most-q.loan.owed, burstDeadlines*q.config.DeadlineNS)
}

// instalment is what the next packet repays. It counts as delay.
func (q *Queue) instalment() int64 { return min(q.loan.owed, q.config.DeadlineNS/repaidPart) }
