package attack

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"pfshaper/internal/study/trace"
)

// The settings of the two published defences are those in the simulations that Gong and Wang released with FRONT
// (github.com/websitefingerprinting/WebsiteFingerprinting, under defenses/). Both were tuned for Tor.
const (
	tamarawUp, tamarawDown = 40 * time.Millisecond, 12 * time.Millisecond
	tamarawMultiple        = 50

	frontUp, frontDown             = 600, 1400 // the most dummies
	frontMinWindow, frontMaxWindow = 1.0, 8.0  // seconds
)

func published(tamarawResult, frontResult *Case) []defence {
	return []defence{{title: "Tamaraw", result: tamarawResult, apply: direct(tamaraw)}, {title: "FRONT", result: frontResult, apply: direct(front)}}
}

// Published attacks Tamaraw and FRONT alone, with the results that Run gives for them.
func Published(ctx context.Context, all []*trace.Trace, seed uint64) (tamaraw, front Case, err error) {
	traces, l, _, err := label(all)
	if err != nil {
		return Case{}, Case{}, err
	}
	for _, c := range published(&tamaraw, &front) {
		if err := c.attack(ctx, traces, l, seed, func(float64) {}); err != nil {
			return Case{}, Case{}, err
		}
	}
	return tamaraw, front, nil
}

// tamaraw sends full frames at a fixed interval each way until the page is through. It then goes on to the next
// multiple of tamarawMultiple frames, and to each further one with probability 1/2.
func tamaraw(packets []trace.Packet, rng *rand.Rand) outcome {
	var o outcome
	for _, up := range []bool{true, false} {
		interval := tamarawDown
		if up {
			interval = tamarawUp
		}
		slot, room := -1, 0 // the last frame with data, and what it can still take
		for _, p := range trace.Direction(packets, up) {
			if due := int((p.Time + interval - 1) / interval); due > slot {
				slot, room = due, frameSize
			}
			for room -= p.Size; room < 0; room += frameSize {
				slot++
			}
		}
		o.loaded = max(o.loaded, time.Duration(slot)*interval)
		frames := ((slot+1)/tamarawMultiple + 1) * tamarawMultiple
		for rng.IntN(2) == 0 {
			frames += tamarawMultiple
		}
		for i := range frames {
			o.wire = append(o.wire, trace.Packet{Time: time.Duration(i) * interval, Size: frameSize, Up: up})
		}
	}
	sortByTime(o.wire)
	return o
}

// front delays nothing. Each end adds a random number of dummies, at times drawn from a Rayleigh distribution of random
// scale, and stops with the page. Like Tor, for which it was made, it sends frames of one size.
func front(packets []trace.Packet, rng *rand.Rand) outcome {
	o := outcome{wire: trace.Split(packets, frameSize), loaded: trace.Duration(packets)}
	for i := range o.wire {
		o.wire[i].Size = frameSize
	}
	for _, up := range []bool{true, false} {
		most, start := frontUp, time.Duration(0)
		if !up {
			most = frontDown
			if i := slices.IndexFunc(packets, func(p trace.Packet) bool { return !p.Up }); i >= 0 {
				start = packets[i].Time
			}
		}
		window := frontMinWindow + rng.Float64()*(frontMaxWindow-frontMinWindow)
		for range 1 + rng.IntN(most) {
			if at := start + time.Duration(1e9*window*math.Sqrt(2*rng.ExpFloat64())); at <= o.loaded {
				o.wire = append(o.wire, trace.Packet{Time: at, Size: frameSize, Up: up})
			}
		}
	}
	sortByTime(o.wire)
	return o
}

func sortByTime(packets []trace.Packet) {
	slices.SortStableFunc(packets, func(a, b trace.Packet) int { return cmp.Compare(a.Time, b.Time) })
}
