package pairing

// MinRateBPS is the least rate to which the path can bring a pair.
const MinRateBPS = 64e3

const (
	queueLimit = 30 * millisecond
	queueFor   = 75 * millisecond
)

// A controller keeps the rate under what the path carries. The zero value sets no limit.
type controller struct {
	rate, capacity   float64
	sending, ceiling float64
	frame            int64
	draining         bool
	overSince        int64
	changedAt        int64
	gain             float64
}

func (c *controller) step(now int64, sending, ceiling float64, frameSize int) float64 {
	c.sending, c.ceiling, c.frame = sending, ceiling, frameTime(frameSize, sending)
	return c.rate
}

func (c *controller) observe(now int64, r reading, g *gauge) {
	if r.pause >= AwayAfter {
		*c = controller{}
	}
	bps, _, ok := g.recent(rateSpan)
	over := r.queue > queueLimit+c.frame
	if !over {
		c.overSince = now
	}
	switch {
	case !ok || c.sending <= MinRateBPS:
	case over && now-c.overSince >= queueFor && now-c.changedAt >= rateSpan:
		c.capacity, c.draining, c.changedAt = bps, true, now
		c.rate = max(bps*max(0.85-float64(r.queue)/1e9, 0.4), MinRateBPS)
	case !over && c.draining:
		c.rate, c.draining, c.changedAt, c.gain = max(0.85*c.capacity, MinRateBPS), false, now, 0.02
	case !over && c.rate > 0 && c.sending > 0.9*c.rate && now-c.changedAt >= 250*millisecond:
		if c.rate > 1.05*c.capacity {
			c.gain = min(2*c.gain, 0.25)
		}
		c.rate, c.changedAt = c.rate*(1+c.gain), now
	}
}
