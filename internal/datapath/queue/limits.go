package queue

import "math"

// Tuned values.
const (
	openDepthNS = 50e6     // what a queue without a deadline holds, in time at its rate
	minBurst    = 64       // packets that any queue takes at once: more than an initial TCP window
	burstBytes  = 80 << 10 // likewise in bytes: the fragments of the largest datagram
	maxDepth    = 1 << 22  // slots; beyond any pool, and keeps the arithmetic in range
)

// MaxPerSlot is the most packets that one slot's worth of bytes is counted as.
const MaxPerSlot = 32

// A Config describes one flow's queue.
type Config struct {
	FrameSize  int
	IntervalNS float64 // between the flow's slots
	DeadlineNS int64   // on the mean delay; 0 for none
	Burst      int     // packets that arrive at once
	Shared     bool    // several packets may leave in one slot
	AckFilter  bool
	Layer3     bool // packets have no Ethernet header
}

// depth is the rate times the deadline, in slots.
func (c Config) depth() float64 {
	if !(c.IntervalNS > 0) {
		return 0
	}
	if c.DeadlineNS <= 0 {
		return min(openDepthNS/c.IntervalNS, maxDepth)
	}
	return min(float64(c.DeadlineNS)/c.IntervalNS, maxDepth)
}

// limits are a queue's hard limits. Under a deadline they only bound memory: the deadline drops first.
type limits struct {
	packets, large bound // all packets, and those in large cells
	cost           int64
}

func (c Config) limits() limits {
	depth, frame := c.depth(), int64(max(c.FrameSize, 1))
	need, slots := int64(depth*1.25)+2, int64(depth)+2
	if c.DeadlineNS > 0 {
		// The longest burst that the saved credit lets through is depth + sqrt(2 * credit * depth).
		slots += int64(depth + math.Sqrt(2*creditDeadlines*depth))
	}
	burst := max(minBurst, min(burstBytes/frame, 4*minBurst), 2*int64(min(c.Burst, maxDepth)))
	l := limits{cost: slots*frame + max(burst*frame, burstBytes)}
	packets, large := slots, slots
	if c.Shared {
		packets, large = slots*MaxPerSlot, slots*(frame/int64(smallMax)+1)
	}
	l.packets = bound{need, max(packets+burst-need, 0)}
	l.large = bound{need, max(large+burst-need, 0)}
	return l
}

// A bound is a number of cells: what the flow needs to keep its slots busy, and extra for bursts.
type bound struct{ need, extra int64 }

// A fill says how much of a bound is granted. Up to fillNeed it is a part of the need; beyond, of the extra too.
const (
	fillNeed = 1 << 16
	fillAll  = 2 * fillNeed
)

func (b bound) at(fill int64) int64 {
	return (b.need*min(fill, fillNeed) + b.extra*max(fill-fillNeed, 0)) / fillNeed
}

// fit returns the largest fill at which b is no more than cells.
func (b bound) fit(cells int64) int64 {
	switch {
	case b.need+b.extra <= cells:
		return fillAll
	case b.need <= cells:
		return fillNeed + (cells-b.need)*fillNeed/b.extra
	}
	return cells * fillNeed / b.need
}

func (b *bound) add(o bound) { b.need, b.extra = b.need+o.need, b.extra+o.extra }
