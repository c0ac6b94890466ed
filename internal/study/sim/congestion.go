package sim

import (
	"math"
	"math/rand/v2"
	"slices"
)

// cubic follows RFC 9438, in segments, with a slow start that ends when the round trip grows.
type cubic struct {
	cwnd, threshold float64
	peak, reno      float64
	cutAt, leastRTT int64
	k               float64 // seconds from the cut until the window is back at its peak
}

const cubicC, cubicBeta = 0.4, 0.7

func newCubic() *cubic {
	return &cubic{cwnd: initialCwnd, threshold: math.Inf(1), leastRTT: math.MaxInt64}
}

func (c *cubic) limits() (float64, int64) { return c.cwnd, 0 }

func (c *cubic) acked(now int64, s *segment, _ *Flow) {
	rtt := now - s.sentAt
	c.leastRTT = min(c.leastRTT, rtt)
	if c.cwnd < c.threshold {
		if c.cwnd++; c.cwnd >= c.threshold || c.cwnd >= 16 && rtt > c.leastRTT+16*millisecond {
			c.peak = c.cwnd
			c.beginEpoch(now)
		}
		return
	}
	if s.sentAt < c.cutAt {
		return
	}
	c.reno += 3 * (1 - cubicBeta) / (1 + cubicBeta) / c.cwnd
	t := float64(now-c.cutAt+c.leastRTT)/1e9 - c.k
	target := min(max(cubicC*t*t*t+c.peak, c.reno, c.cwnd), 1.5*c.cwnd)
	c.cwnd += (target - c.cwnd) / c.cwnd
}

func (c *cubic) lost(now int64, s *segment) {
	if s.sentAt < c.cutAt {
		return
	}
	if c.cwnd < c.peak {
		c.peak = c.cwnd * (1 + cubicBeta) / 2 // Fast convergence: leave room for a newcomer.
	} else {
		c.peak = c.cwnd
	}
	c.cwnd = max(c.cwnd*cubicBeta, 2)
	c.beginEpoch(now)
}

func (c *cubic) beginEpoch(now int64) {
	c.threshold, c.reno, c.cutAt = c.cwnd, c.cwnd, now
	c.k = math.Cbrt(max(c.peak-c.cwnd, 0) / cubicC)
}

func (c *cubic) timedOut() { c.threshold, c.cwnd = max(c.cwnd*cubicBeta, 2), 1 }

// bbr follows version 1, which is the one in Linux, in segments. It leaves out the detection of policers.
type bbr struct {
	random *rand.Rand
	state  bbrState

	rates     [10]float64 // the highest delivery rate in each of the last rounds, in segments a second
	round     int
	roundEnds int64 // at this count of delivered segments
	plateau   float64
	flat      int // rounds without growth

	leastRTT, leastAt int64
	phase             int
	phaseAt           int64
	cwnd              float64

	recoverUntil int64   // the last segment that was under way at the loss that began a recovery, or 0
	savedCwnd    float64 // from before that
}

type bbrState int

const (
	startup bbrState = iota
	drain
	probeBandwidth
	probeRTT

	startupGain  = 2.885
	pacingMargin = 0.99
)

var phaseGains = [...]float64{1.25, 0.75, 1, 1, 1, 1, 1, 1}

func newBBR(random *rand.Rand) *bbr { return &bbr{random: random, cwnd: initialCwnd} }

func (b *bbr) rate() float64 { return slices.Max(b.rates[:]) }
func (b *bbr) bdp() float64  { return b.rate() * float64(b.leastRTT) / 1e9 }

func (b *bbr) limits() (cwnd float64, gap int64) {
	if b.rate() == 0 {
		return b.cwnd, 0
	}
	gain := [...]float64{startupGain, 1 / startupGain, phaseGains[b.phase], 1}[b.state]
	if cwnd = b.cwnd; b.state == probeRTT {
		cwnd = 4
	}
	return cwnd, int64(1e9 / (pacingMargin * gain * b.rate()))
}

func (b *bbr) acked(now int64, s *segment, f *Flow) {
	newRound := s.delivered >= b.roundEnds
	if newRound {
		b.round, b.roundEnds = (b.round+1)%len(b.rates), f.delivered
		b.rates[b.round] = 0
	}
	b.rates[b.round] = max(b.rates[b.round], 1e9*float64(f.delivered-s.delivered)/float64(max(now-s.deliveredAt, s.sentAt-s.flightFrom, 1)))
	expired := b.leastRTT != 0 && now-b.leastAt > 10*second
	if rtt := now - s.sentAt; b.leastRTT == 0 || rtt < b.leastRTT || expired {
		b.leastRTT, b.leastAt = rtt, now
	}

	switch elapsed := now - b.phaseAt; {
	case expired:
		b.state, b.phaseAt = probeRTT, now
	case b.state == probeRTT && f.inFlight() > 4:
		b.phaseAt = now
	case b.state == probeRTT && elapsed > 200*millisecond, b.state == drain && f.inFlight() <= b.bdp():
		b.state, b.phase, b.phaseAt, b.leastAt = probeBandwidth, 2+b.random.IntN(6), now, now
	case b.state == startup && newRound:
		if b.flat++; b.rate() >= 1.25*b.plateau {
			b.plateau, b.flat = b.rate(), 0
		} else if b.flat == 3 {
			b.state = drain
		}
	case b.state == probeBandwidth && (elapsed > b.leastRTT || b.phase == 1 && f.inFlight() <= b.bdp()):
		b.phase, b.phaseAt = (b.phase+1)%len(phaseGains), now
	}

	gain := 2.0
	if b.state <= drain {
		gain = startupGain
	}
	if b.recoverUntil != 0 && s.number <= b.recoverUntil {
		b.cwnd = f.inFlight() + 1 // One segment leaves for each that has arrived.
		return
	}
	b.cwnd, b.recoverUntil, b.savedCwnd = min(max(b.cwnd, b.savedCwnd)+1, gain*b.bdp()+4), 0, 0
}

func (b *bbr) lost(_ int64, s *segment) {
	if s.number > b.recoverUntil {
		b.recoverUntil, b.savedCwnd = s.flow.sent, max(b.cwnd, b.savedCwnd)
	}
}

func (b *bbr) timedOut() { b.cwnd, b.recoverUntil = 4, 0 }
