package sim

import (
	"math/rand/v2"

	"pfshaper/internal/study/sim/path"
)

const (
	outerSegment = 1500 // bytes
	initialCwnd  = 10

	// A flow times out after leastTimeout and two round trips with no acknowledgement, and then after twice as long.
	leastTimeout, firstTimeout, mostTimeout = 200 * millisecond, second, 4 * second

	// ackJitter keeps a flow from locking on to the phase of the frames at a full buffer.
	ackJitter = 2 * millisecond
)

// An Algorithm is a TCP congestion control.
type Algorithm string

// The algorithms that are modelled.
const (
	Cubic Algorithm = "cubic"
	BBR   Algorithm = "bbr"
)

// A congestionControl decides how many segments may be under way, and how far apart they leave.
type congestionControl interface {
	acked(now int64, s *segment, f *Flow)
	lost(now int64, s *segment)
	timedOut()
	limits() (cwnd float64, gap int64)
}

// A Flow is a greedy TCP sender. Every segment is acknowledged, and an acknowledgement takes the delay of the way back
// but none of its capacity. Since the sender always has more data, a lost segment is not told from a new one.
type Flow struct {
	Bytes int64 // that have arrived

	control congestionControl
	size    int
	send    func(now int64, s *segment)
	ackTime func() int64

	sent, acked int64 // the highest segment numbers
	delivered   int64 // segments
	deliveredAt int64
	flightFrom  int64 // when the last segment that was acknowledged had been sent
	sendAt      int64
	waitingFrom int64
	timeout     int64
	acks        []*segment
	stopped     bool
}

type segment struct {
	flow                   *Flow
	number, sentAt, ackAt  int64
	delivered, deliveredAt int64 // the flow's, when this was sent
	flightFrom             int64 // likewise
}

// Compete starts a flow that shares the path's bottleneck, outside the tunnel.
func (p *Pair) Compete(direction Side, a Algorithm) *Flow {
	return p.addFlow(direction, a, outerSegment, func(now int64, seg *segment) {
		p.links[direction].Send(now, outerSegment, datagram{segment: seg})
	})
}

// Download starts a flow of full-size packets through the tunnel.
func (p *Pair) Download(direction Side, a Algorithm) *Flow {
	h, conn := p.hosts[direction], uint32(len(p.sources))
	return p.addFlow(direction, a, h.FrameSize, func(now int64, seg *segment) {
		h.push(now, h.FrameSize, conn, func(now int64) { seg.flow.arrive(now, seg) })
	})
}

func (p *Pair) addFlow(direction Side, a Algorithm, size int, send func(int64, *segment)) *Flow {
	random := rand.New(rand.NewPCG(p.random.Uint64(), 0))
	f := &Flow{control: newCubic(), size: size, send: send, deliveredAt: p.now, flightFrom: p.now, waitingFrom: p.now, timeout: firstTimeout}
	if a == BBR {
		f.control = newBBR(random)
	}
	f.ackTime = func() int64 { return int64(p.pathDelay(direction.other())) + random.Int64N(ackJitter) }
	p.sources = append(p.sources, f)
	return f
}

// Stop ends the flow.
func (f *Flow) Stop() { f.stopped = true }

func (f *Flow) inFlight() float64 { return float64(f.sent - f.acked) }

func (f *Flow) arrive(now int64, s *segment) {
	f.Bytes += int64(f.size)
	s.ackAt = now + f.ackTime()
	f.acks = append(f.acks, s)
}

func (f *Flow) next() int64 {
	if f.stopped {
		return path.Never
	}
	next := f.waitingFrom + f.timeout
	if cwnd, _ := f.control.limits(); f.inFlight() < cwnd {
		next = f.sendAt
	}
	if len(f.acks) > 0 {
		next = min(next, f.acks[0].ackAt)
	}
	return next
}

func (f *Flow) run(now int64) {
	for len(f.acks) > 0 && f.acks[0].ackAt <= now {
		s := f.acks[0]
		f.acks = f.acks[1:]
		f.delivered++
		f.deliveredAt, f.waitingFrom, f.flightFrom = now, now, s.sentAt
		f.timeout = leastTimeout + 2*(now-s.sentAt)
		if s.number > f.acked+1 {
			f.control.lost(now, s)
		}
		f.acked = max(f.acked, s.number)
		f.control.acked(now, s, f)
	}
	if now-f.waitingFrom >= f.timeout {
		f.control.timedOut()
		f.acked, f.waitingFrom, f.timeout = f.sent, now, min(2*f.timeout, mostTimeout)
	}
	if cwnd, gap := f.control.limits(); f.inFlight() < cwnd && f.sendAt <= now {
		f.sent++
		f.sendAt = now + gap
		f.send(now, &segment{flow: f, number: f.sent, sentAt: now, delivered: f.delivered, deliveredAt: f.deliveredAt, flightFrom: f.flightFrom})
	}
}
