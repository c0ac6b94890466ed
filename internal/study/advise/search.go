package advise

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// ErrOutOfReach means that no settings meet the goal.
var ErrOutOfReach = errors.New("the goal is out of reach")

// The range and the grain of the search.
const (
	leastRateBPS = 1e3
	mostRateBPS  = 10e9
	rateStep     = 1.01
	// mostFrames, a second, is how many the clock still sends one by one. No smaller frame is chosen to go beyond it.
	mostFrames = 12_500
	// longestSlotNS is avoided where a smaller frame can: a replay does not show what long slots do to round trips.
	longestSlotNS = 50e6
	// clockDelay is what the clock's tick and the re-timer's spread may add to the wait in the queue, beside the re-timer's lag.
	clockDelay = 2300 * time.Microsecond
)

var (
	smallFrames = []int{1024, 768, 512, 384, 320, 256, 192, 160, 128} // WireGuard pads to multiples of 16
	// upShares are the parts of a budget that the uplink is tried with.
	upShares = []float64{0.02, 0.04, 0.07, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.93, 0.96, 0.98}
	// deadlines are those tried under a budget, in milliseconds. A longer one would only make TCP sluggish.
	deadlines = []time.Duration{10, 20, 30, 50, 75, 100, 150, 200}
)

// frames returns the frame sizes to try, the largest first.
func frames(mtu int, pack bool) []int {
	if !pack {
		return []int{0}
	}
	return append([]int{mtu}, slices.DeleteFunc(slices.Clone(smallFrames), func(n int) bool { return n >= mtu })...)
}

func ownDelay(plan *policy.Plan) time.Duration { return plan.RetimeLag + clockDelay }

// leaves returns how much of a deadline is left for the queue, and whether a lone packet keeps to that.
func leaves(plan *policy.Plan, deadline time.Duration) (time.Duration, bool) {
	wait := deadline - ownDelay(plan)
	return wait, plan.SlotNS/2 <= float64(wait)
}

func (w workload) tooManyFrames(c candidate, plan *policy.Plan) bool {
	return c.frame != 0 && c.frame < w.mtu && 1e9/plan.SlotNS > mostFrames
}

// holds reports whether c keeps its deadline with little loss. One that the planner refuses does not.
func (w workload) holds(ctx context.Context, c candidate) (bool, error) {
	plan, shaper, refused := w.plan(c)
	if refused != nil {
		return false, nil
	}
	wait, ok := leaves(plan, c.deadline)
	if !ok {
		return false, nil
	}
	o, err := w.replay(ctx, shaper)
	return o.Loss() <= MaxLoss && o.MeanDelay() <= wait, err
}

// leastRate returns c at the least rate that holds. It gallops from c's own rate, by the given factor at first, and then bisects.
func (w workload) leastRate(ctx context.Context, c candidate, factor float64) (candidate, error) {
	low, high := 0.0, math.Inf(1)
	for rate := c.rateBPS; high > low*rateStep && high > leastRateBPS; factor *= factor {
		if c.rateBPS = threeDigits(rate); c.rateBPS <= low || c.rateBPS >= high {
			break
		}
		ok, err := w.holds(ctx, c)
		if err != nil {
			return c, err
		}
		if ok {
			high = c.rateBPS
		} else if low = c.rateBPS; low >= mostRateBPS {
			return c, fmt.Errorf("%w: no rate up to %s keeps this traffic to a delay of %s; allow a longer one", ErrOutOfReach,
				units.FormatRate(mostRateBPS), units.FormatTime(c.deadline))
		}
		switch {
		case low == 0:
			rate = max(high/min(factor, 8), leastRateBPS)
		case math.IsInf(high, 1):
			rate = min(low*min(factor, 8), mostRateBPS)
		default:
			rate = math.Sqrt(low * high)
		}
	}
	c.rateBPS = high
	return c, nil
}

// cheapest returns the settings that hold the deadline at the least cost. It chooses the frame size on a sample,
// and then the rate on all traces.
func cheapest(ctx context.Context, some, all workload, deadline time.Duration, pack bool) (best candidate, err error) {
	bestCost := math.Inf(1)
	for i, frame := range frames(all.mtu, pack) {
		c := candidate{rateBPS: 1e6, frame: frame, deadline: deadline}
		if i > 0 { // worth a search only if it holds at the best cost so far
			c.rateBPS = threeDigits(bestCost / some.cost(candidate{rateBPS: 1e6, frame: frame, deadline: time.Hour}) * 1e6)
			plan, _, refused := some.plan(c)
			if refused != nil || some.tooManyFrames(c, plan) {
				continue
			}
			if ok, err := some.holds(ctx, c); err != nil {
				return c, err
			} else if !ok {
				continue
			}
		}
		if c, err = some.leastRate(ctx, c, 1.5); err != nil {
			return c, err
		}
		if cost := some.cost(c); cost < bestCost {
			best, bestCost = c, cost
		}
	}
	return all.leastRate(ctx, best, 1.04)
}

// cost returns the bytes a day of c, or infinity if the planner refuses it.
func (w workload) cost(c candidate) float64 {
	plan, _, err := w.plan(c)
	if err != nil {
		return math.Inf(1)
	}
	return plan.BytesPerDay
}

// quickest returns the frame size with which a budget delivers the workload soonest, and the mean delay.
func (w workload) quickest(ctx context.Context, budget float64, pack bool) (best candidate, waited float64, err error) {
	waited = math.Inf(1)
	sizes := frames(w.mtu, pack)
	for i, frame := range sizes {
		c := candidate{budget: threeDigits(budget), frame: frame, deadline: time.Hour}
		plan, shaper, refused := w.plan(c)
		if refused != nil || w.tooManyFrames(c, plan) || plan.SlotNS > longestSlotNS && i < len(sizes)-1 {
			continue
		}
		o, err := w.replay(ctx, shaper.WithDeadline(0))
		if err != nil {
			return c, 0, err
		}
		mean := max(float64(o.MeanDelay()), plan.SlotNS/2) // what the traces leave out, such as acknowledgements, waits too
		if mean >= waited {
			break // smaller frames only add headers from here on
		}
		best, waited = c, mean
	}
	return best, waited, nil
}

// divide splits a budget between the ends so that they add the least to a round trip, and gives each its deadline.
func divide(ctx context.Context, some, all [2]workload, budget float64, pack bool) (best [2]candidate, err error) {
	least := math.Inf(1)
	for _, share := range upShares {
		var ends [2]candidate
		total := 0.0
		for i, part := range []float64{share, 1 - share} {
			var waited float64
			if ends[i], waited, err = some[i].quickest(ctx, budget*part, pack); err != nil {
				return best, err
			}
			total += waited
		}
		if total < least {
			best, least = ends, total
		}
	}
	if math.IsInf(least, 1) {
		return best, fmt.Errorf("%w: %s does not even pay for a tunnel's handshakes; raise the budget", ErrOutOfReach, units.FormatCost(budget))
	}
	for i := range best {
		if best[i], err = all[i].shortestDeadline(ctx, best[i]); err != nil {
			return best, err
		}
	}
	return best, nil
}

// shortestDeadline returns c with the first of the deadlines that holds. Failing that it takes the last, or two
// slots if those are longer.
func (w workload) shortestDeadline(ctx context.Context, c candidate) (candidate, error) {
	plan, _, err := w.plan(c)
	if err != nil {
		return c, err
	}
	for _, ms := range deadlines {
		c.deadline = ms * time.Millisecond
		if ok, err := w.holds(ctx, c); ok || err != nil {
			return c, err
		}
	}
	c.deadline = min(max(c.deadline, time.Duration(2*plan.SlotNS).Round(10*time.Millisecond)), time.Hour)
	return c, nil
}
