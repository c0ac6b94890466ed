// Package advise finds, by simulation, the settings for both ends of a WireGuard tunnel that suit a user's traffic.
package advise

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// MaxLoss is the fraction of a direction's packets that advice may lose to its deadline.
const MaxLoss = 0.01

// MinDelay is the shortest delay worth asking for: the clock and the re-timer take most of it.
const MinDelay = 5 * time.Millisecond

// samplePackets is how many packets the wide part of a search looks at.
const samplePackets = 60_000

// A Goal has either a delay or a budget.
type Goal struct {
	Delay  time.Duration // the most that each end may add on average
	Budget float64       // bytes a day that both ends may send together
	MTU    int           // the tunnel's; 0 is WireGuard's usual
	NoPack bool          // do not consider packing
}

// Advice is the best settings with and without packing.
type Advice struct {
	Option                      // the one that is advised
	Alternative *Option         `json:"alternative,omitempty"`
	Input       []trace.Reading `json:"input"` // how the files were understood
	Warnings    []string        `json:"warnings"`
}

// An Option is settings for both ends, and what they do to the traces.
type Option struct {
	Pack   bool `json:"pack"`
	Client End  `json:"client"`
	Server End  `json:"server"`
	Point
	TradeOff []Point `json:"trade_off"` // the same settings at other rates, on a sample of the traces
}

// An End is one daemon's settings, and the traces' delay and loss under its deadline.
type End struct {
	Config      string  `json:"config"`
	RateBPS     float64 `json:"rate_bps"`
	FrameSize   int     `json:"frame_size"`
	BytesPerDay float64 `json:"bytes_per_day"`
	MeanDelayNS int64   `json:"mean_delay_ns"` // in the queue
	Loss        float64 `json:"loss"`

	plan *policy.Plan
}

// A Point is a cost, and how the traces fare at it if every packet waits and none is dropped.
type Point struct {
	BytesPerDay float64 `json:"bytes_per_day"`
	MeanWaitNS  int64   `json:"mean_wait_ns"`
	Slowdown    float64 `json:"slowdown"` // the time until the traces are delivered, over their own duration
}

// Run searches for the goal's settings. It tells progress what it is about to do.
func Run(ctx context.Context, traces []*trace.Trace, goal Goal, progress func(step string)) (*Advice, error) {
	goal.MTU = cmp.Or(goal.MTU, sim.TunnelMTU)
	all, some := newTraffic(traces, goal.MTU), newTraffic(sample(traces, samplePackets), goal.MTU)
	var options []*Option
	for _, packs := range []bool{false, true} {
		if packs && (goal.NoPack || goal.MTU < wire.MinFrame) {
			continue
		}
		progress("searching " + packing(packs))
		option, err := search(ctx, some, all, goal, packs)
		if err != nil {
			return nil, err
		}
		options = append(options, option)
	}
	slices.SortStableFunc(options, func(a, b *Option) int {
		if goal.Budget > 0 {
			return cmp.Compare(a.MeanWaitNS, b.MeanWaitNS)
		}
		return cmp.Compare(a.BytesPerDay, b.BytesPerDay)
	})
	a := &Advice{Option: *options[0], Warnings: []string{}}
	if len(options) > 1 {
		a.Alternative = options[1]
	}
	a.warn(all)
	if share := oversized(traces, goal.MTU); share > 0.1 {
		a.Warnings = append(a.Warnings, fmt.Sprintf("%.0f%% of the packets exceed the MTU of %d and were split, which overstates the cost without packing; record inside the tunnel, or give --mtu", 100*share, goal.MTU))
	}
	return a, nil
}

// traffic is some traces, by the end that sends them.
type traffic struct {
	ends      [2]workload
	durations []time.Duration
}

func newTraffic(traces []*trace.Trace, mtu int) traffic {
	t := traffic{ends: directions(traces, mtu)}
	for _, each := range traces {
		t.durations = append(t.durations, trace.Duration(each.Packets))
	}
	return t
}

func search(ctx context.Context, some, all traffic, goal Goal, packs bool) (o *Option, err error) {
	var chosen [2]candidate
	if goal.Budget > 0 {
		chosen, err = divide(ctx, some.ends, all.ends, goal.Budget, packs)
	}
	for i := 0; i < len(chosen) && goal.Budget == 0 && err == nil; i++ {
		chosen[i], err = cheapest(ctx, some.ends[i], all.ends[i], goal.Delay, packs)
	}
	if err != nil {
		return nil, err
	}
	o = &Option{Pack: packs}
	var shapers [2]sim.Shaper
	for i, end := range []*End{&o.Client, &o.Server} {
		var plan *policy.Plan
		if plan, shapers[i], err = all.ends[i].plan(chosen[i]); err != nil {
			return nil, err
		}
		result, err := all.ends[i].replay(ctx, shapers[i])
		if err != nil {
			return nil, err
		}
		*end = End{chosen[i].text(), plan.RateBPS, plan.FrameSize, plan.BytesPerDay, int64(result.MeanDelay()), result.Loss(), plan}
	}
	if o.Point, err = all.point(ctx, shapers, 1); err != nil {
		return nil, err
	}
	for _, scale := range []float64{1. / 16, 1. / 8, 1. / 4, 1. / 2, 1, 2, 4} {
		p, err := some.point(ctx, shapers, scale)
		if err != nil {
			return nil, err
		}
		o.TradeOff = append(o.TradeOff, p)
	}
	return o, nil
}

// point replays the traffic without a deadline, at a multiple of the shapers' rates.
func (t traffic) point(ctx context.Context, shapers [2]sim.Shaper, scale float64) (p Point, err error) {
	var both sim.Counts
	ends := slices.Clone(t.durations)
	for i, s := range shapers {
		s.SlotNS /= scale
		o, err := t.ends[i].replay(ctx, s.WithDeadline(0))
		if err != nil {
			return p, err
		}
		both.Add(o.Counts)
		p.BytesPerDay += s.BytesPerDay()
		for k, end := range o.ends {
			ends[k] = max(ends[k], end)
		}
	}
	var before, after float64
	for k := range ends {
		before, after = before+float64(t.durations[k]), after+float64(ends[k])
	}
	p.MeanWaitNS, p.Slowdown = int64(both.MeanDelay()), max(after/max(before, float64(time.Millisecond)), 1)
	return p, nil
}

func (a *Advice) warn(all traffic) {
	for i, end := range a.ends() {
		warn := func(format string, args ...any) {
			a.Warnings = append(a.Warnings, end.name+": "+fmt.Sprintf(format, args...))
		}
		if end.Loss > MaxLoss {
			warn("%s is too slow for these traces, whose replay loses %.0f%%; TCP will slow down instead, but a call would break up",
				units.FormatRate(end.RateBPS), 100*end.Loss)
		}
		if !slices.ContainsFunc(all.ends[i].traces, func(packets []trace.Packet) bool { return len(packets) > 0 }) {
			warn("the traces hold nothing that it sends, so its rate is a guess; record both directions")
		}
		for _, w := range end.plan.Warnings {
			warn("%s", w)
		}
	}
}

// oversized returns the fraction of the packets that are longer than mtu, but too short to come from an offload.
func oversized(traces []*trace.Trace, mtu int) float64 {
	var over, all float64
	for _, t := range traces {
		for _, p := range t.Packets {
			if all++; p.Size > mtu && p.Size < 2*mtu {
				over++
			}
		}
	}
	return over / all
}

type namedEnd struct {
	name string
	*End
}

func (o *Option) ends() []namedEnd { return []namedEnd{{"client", &o.Client}, {"server", &o.Server}} }

func packing(on bool) string {
	if on {
		return "with packing"
	}
	return "without packing"
}
