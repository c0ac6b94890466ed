package slotclock

import (
	"math"
	"math/rand/v2"
)

// A drifter wanders to and fro, with a standard deviation of 1.
type drifter struct {
	value float64
	at    int64 // when it had that
}

func (d *drifter) next(at int64, random *rand.Rand) float64 {
	kept := math.Exp(-float64(max(at-d.at, 0)) / driftTime)
	// A step that would pass the cut is not taken. That leaves no value likelier than its neighbours.
	if next := kept*d.value + math.Sqrt(1-kept*kept)*random.NormFloat64(); math.Abs(next) <= tickCut {
		d.value = next
	}
	d.at = at
	return d.value
}

// dither returns by how many ticks to move the next tick, whose place on the grid is at.
func (c *Clock) dither(at int64) float64 {
	return drift*c.grid.next(at, c.random) + c.gaussian(tickDither, tickCut)
}

// space gives a tick's i-th slot an instant of its own. s.At comes as the undithered place of the frame before, or for
// the first as the tick's, and the slot's own place is returned.
func (c *Clock) space(s *Slot, i int) (place int64) {
	t, before := c.table, c.pending[len(c.pending)-1].At
	// A tick's first frames find the caches cold, by an amount that follows the load, so their gaps stay wide.
	mean := max(t.gap, math.Ldexp(min(tickGap, float64(t.tick)/4), -max(i-1, 0)))
	play := mean - sendTime
	if i == 0 { // leave time to prepare the tick
		if c.random.Float64() < t.stallChance {
			s.At += int64(c.exponential(t.stall, stallCut))
		}
		s.leastGap = int32(mean + c.gaussian(gapDither*play, gapCut))
		s.At = max(s.At, before+int64(s.leastGap))
		return s.At
	}
	if i == 1 {
		mean += firstGapDrift * play * c.firstGap.next(s.At, c.random)
		play = mean - sendTime
	}
	place = s.At + int64(mean)
	s.leastGap = int32(sendTime + leastGap*play + c.gaussian(leastGapDither*play, tickCut))
	s.At = max(place+int64(c.gaussian(gapDither*play, tickCut)), before+int64(s.leastGap))
	if t.decoyChance > 0 && c.random.Float64() < t.decoyChance {
		s.At += int64(c.exponential(decoyLength*float64(t.tick), decoyCut))
	}
	return place
}

// gaussian draws again, rather than clip, so that no value is likelier than its neighbours.
func (c *Clock) gaussian(sigma, cut float64) float64 {
	for {
		if x := c.random.NormFloat64(); math.Abs(x) <= cut {
			return sigma * x
		}
	}
}

func (c *Clock) exponential(mean, cut float64) float64 {
	for {
		if x := c.random.ExpFloat64(); x <= cut {
			return mean * x
		}
	}
}
