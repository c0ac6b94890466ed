package pairing

// MinRateBPS is the least rate to which the path can bring a pair.
const MinRateBPS = 64e3

// Tuned values.
const (
	headroom  = 0.87       // of the rate that arrives, to send after a cut
	drainTime = second / 2 // in which to empty a queue
	leastCut  = 0.3        // of what the path has proven to carry

	// The rate climbs in steps that start small and grow.
	climbEvery        = 200 * millisecond
	slowGain, maxGain = 0.025, 0.25

	// Each time that the capacity is found within steadyWithin of the last, the rate rests longer before it climbs.
	steadyWithin      = 0.08
	minRest, mostRest = 500 * millisecond, 4 * second

	// In a short buffer each climb loses frames, ours and a rival's, which needs this long to recover and show itself.
	shallowRest = 8 * second

	// The limit is lifted once it has not bound for this long.
	forgetAfter = 10 * second

	// A standby rate is cut only if less than it arrives for this long.
	standbyPatience = 3 * second
)

// A mode is what the controller is doing.
//
//	climbing --a queue, or loss--> draining --the queue is gone--> climbing
//	draining --the queue or the loss does not answer to our cuts--> sharing --it is gone--> climbing
//	climbing --the same, or signs of a rival whose queue is too short to see--> sharing
//	sharing --much less arrives than we send--> draining
type mode uint8

const (
	climbing mode = iota // the path is clear, and the rate rises until it no longer binds
	draining             // our frames queue or are lost, and we send less than arrives
	sharing              // another flow keeps the bottleneck full, and we take about half
)

// A controller keeps the rate under what the path carries. Its inputs are the frames' delay and loss, and the rates
// that are allowed. The zero value sets no limit.
type controller struct {
	mode mode
	rate float64 // the limit, or 0 for none

	sending float64 // what the schedule sends
	ceiling float64 // what it would send but for the path
	wire    int64   // how long a frame may take through the bottleneck

	enteredAt, changedAt int64
	carriedAt            int64 // when the path last carried all of a standby rate

	capacity, former float64 // what the path carried in the last drain, and in the one before
	proven           float64 // the most that has arrived since the path was last overloaded
	gain             float64 // of the next step up
	rest             int64   // how long after a drain the climb starts
	shallow          bool    // whether loss began the last drain, with no queue to warn of it

	queue queueDetector
	loss  lossDetector
	rival rivalDetector
	share sharer
	signs suspicion
}

// A view is what the latest reports say of the path.
type view struct {
	reading
	rtt      int64   // smoothed
	arriving float64 // bit/s
	growth   float64 // of the delay, in seconds a second
	lossy    bool
}

// step records what is sent and what may be, and returns the limit.
func (c *controller) step(sending, ceiling float64, frameSize int) float64 {
	c.sending, c.ceiling, c.wire = sending, ceiling, frameTime(frameSize, max(sending, c.proven, MinRateBPS))
	return c.rate
}

// observe acts on a reading of the path.
func (c *controller) observe(now int64, r reading, g *gauge) {
	if r.pause >= AwayAfter {
		*c = controller{}
	}
	if r.first {
		c.queue, c.loss, c.rival.evidence = queueDetector{}, lossDetector{}, 0
	}
	v := view{reading: r, rtt: g.rtt}
	v.queue = max(r.queue-c.wire, 0)
	queued := c.queue.observe(v.reading)
	v.lossy = c.loss.observe(r, c.mode == climbing && c.shallow && c.rate > 0.95*c.capacity && c.rate < 1.5*c.capacity)
	spare := c.shallow && c.rate < 0.92*c.capacity && v.sentAt > c.enteredAt
	suspect := c.signs.observe(now, v, g.baseRTT(), c.wire, spare)
	var ok bool
	if v.arriving, v.growth, ok = g.recent(rateSpan); !ok {
		return
	}

	if c.standingBy(now, v) {
		c.signs.forget()
		c.signs.arrivedAt = now
		return
	}
	if c.mode != climbing {
		c.signs.forget()
	}
	c.rival.observe(now, v, g)
	if v.arriving > c.proven || (1-g.recentLoss(rateSpan))/(1+v.growth) < headroom && c.mode == draining {
		c.proven = v.arriving
	}

	// If the path was full when we first heard of it, the queue's depth is unknown until the delay stops falling.
	hidden := c.rate != 0 && r.sinking && v.growth < -0.05
	if hidden || (v.lossy || c.mode == draining) && g.recentLoss(rateSpan) > 0.5 {
		v.queue = max(v.queue, drainTime)
	}
	switch {
	case c.mode == sharing:
		c.keepShare(now, v, g)
	case c.mode == draining:
		c.drain(now, v)
	case queued || v.lossy || hidden:
		underCapacity := c.sending < 0.95*c.capacity
		if underCapacity {
			c.rival.fellShort(now)
		}
		if c.shallow && v.lossy && underCapacity {
			c.rival.lossFollowed()
		}
		c.shallow = v.queue <= queueLimit
		c.beginDrain(now, v)
	case c.rival.present() && c.target() != c.ceiling:
		c.beginSharing(now, true)
	case suspect && g.steadyLoss() < 1-headroom && (c.signs.overflowed || c.target() == c.ceiling || c.shallow):
		c.beginSharing(now, c.signs.overflowed)
	case v.queue <= queueLimit:
		c.climb(now, v)
	}
}

// standingBy reports whether we send far less than the limit, as at standby, and the path carries that. A queue or
// loss is then somebody else's, and the rate that last worked is kept for the next hold.
func (c *controller) standingBy(now int64, v view) bool {
	low := c.sending < c.target()/2
	if !low || v.arriving > 0.9*c.sending {
		c.carriedAt = now
	}
	if !low || now-c.carriedAt >= standbyPatience {
		return false
	}
	switch c.gain = slowGain; c.mode {
	case climbing:
		if c.rate > headroom*c.capacity && c.rate < (1+maxGain)*c.capacity {
			c.set(now, headroom*c.capacity) // The last steps up may have been too many.
		}
	case draining:
		c.endDrain(now)
	case sharing:
		c.share.surveying, c.rate = false, c.share.goal
	}
	return true
}

// target returns what would be sent now, standby aside.
func (c *controller) target() float64 { return Least(c.rate, c.ceiling) }

func (c *controller) set(now int64, rate float64) { c.rate, c.changedAt = max(rate, MinRateBPS), now }

func (c *controller) beginDrain(now int64, v view) {
	c.mode, c.enteredAt, c.former, c.proven = draining, now, c.capacity, v.arriving
	c.cut(now, v)
}

// cut sends less than arrives, by enough to empty the queue.
func (c *controller) cut(now int64, v view) {
	c.capacity = v.arriving
	queue := float64(v.queue) + max(v.growth, 0)*float64(v.rtt) // It has grown on since.
	c.set(now, max(v.arriving*(headroom-queue/float64(drainTime)), leastCut*c.proven))
}

func (c *controller) drain(now int64, v view) {
	answered := v.sentAt > c.enteredAt+rateSpan
	switch {
	case c.rival.present():
		c.beginSharing(now, true)
	case v.queue <= queueLimit && !v.lossy && (!c.shallow || v.sentAt > c.changedAt+rateSpan && !c.loss.rising()):
		c.capacity = max(c.capacity, v.arriving) // The path may have stalled only for a moment.
		c.endDrain(now)
	case now-c.changedAt >= rateSpan && (v.queue > queueLimit || v.lossy && answered):
		c.cut(now, v)
	}
}

func (c *controller) endDrain(now int64) {
	if change := c.capacity / c.former; change > 1-steadyWithin && change < 1+steadyWithin {
		if c.rest = min(max(2*c.rest, minRest), mostRest); c.shallow {
			c.rest = shallowRest
		}
	} else {
		c.rest = 0
	}
	c.mode, c.enteredAt, c.gain = climbing, now, slowGain
	c.set(now, headroom*c.capacity)
}

// climb raises a limit that binds, and lifts one that has not for some time.
func (c *controller) climb(now int64, v view) {
	switch {
	case c.rate == 0 || c.sending < 0.9*c.target() || now-c.enteredAt < c.rest:
	case c.ceiling > 0 && c.rate >= c.ceiling:
		if now-c.changedAt >= forgetAfter {
			c.rate, c.capacity, c.rest, c.shallow = 0, 0, 0, false
		}
	case now-c.changedAt >= max(climbEvery, v.rtt, 3*c.wire):
		switch {
		case v.queue > queueLimit/2:
			c.gain = slowGain
		case c.rest == 0 && !c.shallow || c.rate > 1.05*c.capacity:
			c.gain = min(1.5*c.gain, maxGain)
		}
		c.set(now, c.rate*(1+c.gain))
	}
}
