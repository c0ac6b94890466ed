// Package decoder plays an eavesdropper who reads a watermark, one secret bit a window, from the
// times and sizes of frames. It does no I/O. The stages are:
//
//  1. Calibrate finds the sender's rhythm in a stretch of idle traffic.
//  2. A Reducer turns each window into a row of features as the frames arrive.
//  3. Decode ranks the features, and guesses each bit from models trained on earlier windows.
package decoder

import (
	"math"
	"math/cmplx"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// A Frame is what the eavesdropper keeps of a frame.
type Frame struct {
	AtNS int64
	Size int
}

// A Grid is the rhythm of an idle sender. All times are in nanoseconds.
type Grid struct {
	TickNS float64

	size         int     // of the typical frame
	burstGap     float64 // a longer gap starts a new burst
	short, long  float64 // the 1st and 99th percentile of the gaps
	originNS     int64
	burstPhasors complex128 // the sum of the bursts' starts on the unit circle
}

// The ticks a second that are searched for.
const lowHz, highHz = 300, 10_000

// Calibrate learns the grid from idle frames, given the time of one slot.
func Calibrate(idle []Frame, slotNS float64) Grid {
	g := Grid{TickNS: slotNS, burstGap: slotNS / 10, long: math.Inf(1)}
	if len(idle) < 10 {
		return g
	}
	g.originNS = idle[0].AtNS
	if slotNS < 1e9/lowHz { // in a slower stream each slot is a tick
		g.TickNS = findTick(idle, slotNS)
	}
	var gaps, sizes []float64
	for i, f := range idle[1:] {
		gaps, sizes = append(gaps, float64(f.AtNS-idle[i].AtNS)), append(sizes, float64(f.Size))
	}
	slices.Sort(gaps)
	slices.Sort(sizes)
	g.size, g.short, g.long, g.burstGap = int(quantile(sizes, 0.5)), quantile(gaps, 0.01), quantile(gaps, 0.99), g.TickNS/10
	// The share of gaps that lie inside a tick follows from the frames a tick. Split between the two kinds.
	if inside := 1 - float64(idle[len(idle)-1].AtNS-g.originNS)/g.TickNS/float64(len(gaps)); inside > 0.05 {
		g.burstGap = math.Sqrt(quantile(gaps, inside/2) * quantile(gaps, (1+inside)/2))
	}
	for i, f := range idle[1:] {
		if float64(f.AtNS-idle[i].AtNS) > g.burstGap {
			g.burstPhasors += phasor(f.AtNS-g.originNS, g.TickNS)
		}
	}
	return g
}

// findTick returns the period at which the frames are most regular: a coarse scan of the first
// tenth of a second, then ever finer ones of ever more frames.
func findTick(frames []Frame, slotNS float64) float64 {
	const mostFrames = 100_000
	frames = frames[:min(len(frames), mostFrames)]
	hz, reach := (lowHz+highHz)/2.0, (highHz-lowHz)/2.0
	for seconds := 0.1; ; seconds *= 4 {
		part := frames
		if n := slices.IndexFunc(frames, func(f Frame) bool { return float64(f.AtNS-frames[0].AtNS) > seconds*1e9 }); n >= 0 {
			part = frames[:n]
		}
		step, best := 0.2/seconds, -1.0
		for try, last := hz-reach, hz+reach; try <= last; try += step {
			if s := strength(part, 1e9/try); s > best {
				hz, best = try, s
			}
		}
		if len(part) == len(frames) && seconds > 1 {
			break
		}
		reach = 4 * step
	}
	// A clean clock is as regular at a fraction of its tick. And a round period that fits about as
	// well is more exact than any estimate.
	found := 1e9 / hz
	best, tick := strength(frames, found), found
	for k := 1.0; k*found < 1e9/lowHz; k++ {
		if strength(frames, k*found) > 0.8*best {
			tick = k * found
		}
	}
	best = strength(frames, tick)
	for _, round := range []float64{max(1, math.Round(tick/slotNS)) * slotNS, math.Round(tick/1e4) * 1e4} {
		if strength(frames, round) > 0.9*best {
			return round
		}
	}
	return tick
}

// phasor places a time on the unit circle, which turns once in a period.
func phasor(sinceNS int64, periodNS float64) complex128 {
	turns := float64(sinceNS) / periodNS
	return cmplx.Rect(1, 2*math.Pi*(turns-math.Floor(turns)))
}

// strength is the larger, the more the frames keep to one phase of the period.
func strength(frames []Frame, periodNS float64) float64 {
	var sum complex128
	for _, f := range frames {
		sum += phasor(f.AtNS-frames[0].AtNS, periodNS)
	}
	return cmplx.Abs(sum)
}

// quantile interpolates in sorted values, and is NaN if there are none.
func quantile(sorted []float64, q float64) float64 {
	if len(sorted) == 0 {
		return math.NaN()
	}
	return stat.Quantile(q, stat.LinInterp, sorted, nil)
}
