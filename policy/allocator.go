package policy

import (
	"time"

	"pfshaper/solver"
)

// This file is the allocator, which divides a link between flows: when a plan is made (fit.go), and while it runs (shares.go).

// Deadlines stretch until the least shares that keep them take stretchedLoad of the rate. That leaves TCP room to work.
// They start to once those shares take a larger part of it than one of the limits.
const (
	stretchedLoad = 0.25
	elasticLimit  = 0.5      // where the file expects rates to move
	rigidLimit    = 1 - 1e-6 // elsewhere, so only when they cannot be kept at all; the margin is for rounding shares to ratios
)

// longestDelay keeps a stretched deadline, in nanoseconds, within a time.Duration.
const longestDelay = 1e17

// A demand is what a flow asks for, at any rate.
type demand struct {
	private                 bool
	maxDelay                time.Duration
	weight                  float64
	burst                   int
	maxRateBPS, linkRateBPS float64 // 0 for no limit
}

func demandOf(f *Flow, maxRateBPS, linkRateBPS float64) demand {
	return demand{f.Mode == Private, f.MaxDelay, f.Weight, f.Burst, maxRateBPS, linkRateBPS}
}

// A channel is what flows share: a part of the time of a link.
type channel struct {
	rateBPS   float64
	frameSize int
	airtime   float64
}

func (c channel) slotNS() float64 { return 8e9 * float64(c.frameSize) / c.rateBPS }

// fraction returns a limit over the link's rate.
func (c channel) fraction(limitBPS float64) float64 {
	if limitBPS == 0 {
		return 1
	}
	return min(1, limitBPS/c.rateBPS)
}

// inSlots states a demand in the solver's units. Its deadline is multiplied by stretch.
func (c channel) inSlots(d demand, stretch float64) solver.Flow {
	return solver.Flow{
		Private: d.private, Sigma: stretch * (float64(d.maxDelay) / c.slotNS()), Weight: d.weight, Burst: float64(d.burst),
		Psi: c.fraction(d.linkRateBPS), Cap: c.fraction(d.maxRateBPS),
	}
}

// floor returns the share that a flow must exceed to carry anything within its deadline.
func floor(f solver.Flow) float64 {
	if !f.Private {
		return 0
	}
	return f.Burst / (2*f.Sigma + 1)
}

// load returns the part of the channel that the flows need just to keep their deadlines, once those are multiplied by
// stretch. It is at least 1 if one of them cannot keep its own within its cap.
func (c channel) load(demands []demand, stretch float64) (part float64) {
	for _, d := range demands {
		f := c.inSlots(d, stretch)
		if floor(f) >= f.Cap {
			return 1
		}
		part += floor(f) / f.Psi / c.airtime
	}
	return part
}

// fits reports whether the flows can keep their deadlines, once those are multiplied by stretch.
func (c channel) fits(demands []demand, stretch float64) bool {
	return c.airtime > 0 && c.load(demands, stretch) < rigidLimit
}

// divide returns each flow's share. If their load reaches limit, all the deadlines stretch by one factor.
func (c channel) divide(demands []demand, limit float64) ([]Share, error) {
	stretch := 1.0
	if c.load(demands, 1) >= limit {
		stretch = max(1, least(func(k float64) bool { return c.load(demands, k) <= stretchedLoad }))
	}
	problem := make([]solver.Flow, len(demands))
	for i, d := range demands {
		problem[i] = c.inSlots(d, stretch)
		problem[i].Psi *= c.airtime
	}
	rates, err := solver.Allocate(problem)
	if err != nil {
		return nil, err
	}
	ratios, err := solver.Ratios(problem, rates)
	if err != nil {
		return nil, err
	}
	shares := make([]Share, len(demands))
	for i, d := range demands {
		shares[i] = Share{
			Share: rates[i].P + rates[i].D, P: rates[i].P, D: rates[i].D, G: ratios[i].G, Tau: ratios[i].Tau,
			Psi: c.fraction(d.linkRateBPS), MaxDelay: time.Duration(min(stretch*float64(d.maxDelay), longestDelay)),
		}
	}
	return shares, nil
}

// least returns the least factor above 1 at which works holds, or 0. It climbs in small steps before it bisects,
// since with max_rate or link_rate a higher rate can stop working again.
func least(works func(factor float64) bool) float64 {
	const step, limit = 1.1, 1e10
	for lo := 1.0; lo < limit; lo *= step {
		if hi := lo * step; works(hi) {
			for range 30 {
				if mid := (lo + hi) / 2; works(mid) {
					hi = mid
				} else {
					lo = mid
				}
			}
			return hi
		}
	}
	return 0
}
