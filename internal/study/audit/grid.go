package audit

import (
	"fmt"
	"math"
	"slices"

	"pfshaper/internal/rate/demand"
)

// A Grid says whether a stream's runs begin on one grid of demand.Grid.
type Grid string

// The findings on the grid.
const (
	OnGrid      Grid = "on"
	OffGrid     Grid = "off"
	GridUnknown Grid = "unknown"
)

// Times are in seconds.
const (
	// shiftDelay is allowed for a busy host to take up the new rate, but no more than the gap between standby frames.
	shiftDelay = 0.035
	// standbyDither is the distance between the earliest and the latest that dither puts a standby frame.
	standbyDither = 0.016
	// pathJitter is allowed for the path and the capture.
	pathJitter = 0.005

	// mostDrift is by how much the capture's clock may run faster or slower than the daemon's.
	mostDrift = 100e-6
	// The drift is taken as constant for steadyDrift, so a longer capture is judged in parts.
	steadyDrift = 20 * 60
	// driftStep is by how much two neighbouring drifts that are tried move the last start of a part.
	driftStep = 0.002

	// mostLuck is the highest chance that starts at random may have of passing for a grid.
	mostLuck = 0.01
)

// judgeGrid sets h.Grid, and returns a note unless the runs are on the grid. It needs their lags.
func (h *Holds) judgeGrid() (note string) {
	grid := demand.Grid.Seconds()
	var starts []float64
	var frameGap float64
	for _, r := range h.Runs {
		if r.fromStandby {
			starts, frameGap = append(starts, r.Start), max(frameGap, r.gap())
		}
	}
	slices.Sort(starts)
	allowed := min(h.standbyGap(), shiftDelay) + standbyDither + frameGap + pathJitter
	h.Grid = GridUnknown
	if allowed >= grid {
		return "The frames are too far apart to tell whether the holds begin on one grid."
	}
	luck, parts := 1.0, 0.0
	for ; len(starts) > 0; parts++ {
		n, _ := slices.BinarySearch(starts, starts[0]+steadyDrift)
		n = max(n, 1)
		spread, drifts := leastSpread(starts[:n], grid)
		switch {
		case spread <= allowed:
			// A capture's times are no finer than its jitter, so a closer fit is no stronger evidence.
			luck = min(luck, drifts*float64(n)*math.Pow(max(spread, pathJitter)/grid, float64(n-1)))
		case h.leads():
			h.Grid = OffGrid
			return fmt.Sprintf("The holds from %.1f to %.1f s do not begin on one grid of %s: they scatter over %.0f ms, and the frames explain %.0f. "+
				"Unless the daemon restarted, its host slept, or the path's delay or the capture's clock jumped, that shows more exactly when traffic came.",
				starts[0], starts[n-1], seconds(grid), 1e3*spread, 1e3*allowed)
		default:
			return "This direction is not seen to shift first, so its starts cannot tell whether the holds begin on one grid."
		}
		starts = starts[n:]
	}
	if luck*max(parts, 1) > mostLuck {
		return "There are too few holds to tell whether they begin on one grid. Capture a dozen within 20 minutes."
	}
	h.Grid = OnGrid
	return ""
}

// leads reports whether this direction is seen to shift first. Only that end has a grid: the other waits for its message.
func (h *Holds) leads() bool {
	return slices.ContainsFunc(h.Runs, func(r Full) bool { return r.Lag != nil }) &&
		!slices.ContainsFunc(h.Runs, func(r Full) bool { return r.Lag != nil && *r.Lag < 0 })
}

// leastSpread returns the narrowest part of the grid's step that holds all the starts, under the drift that suits them
// best, and how many drifts it tried. The starts are in order.
func leastSpread(starts []float64, grid float64) (spread, drifts float64) {
	steps := math.Ceil(mostDrift * (starts[len(starts)-1] - starts[0]) / driftStep)
	phases := make([]float64, len(starts))
	spread = grid
	for step := -steps; step <= steps; step++ {
		for i, at := range starts {
			phases[i] = math.Mod((at-starts[0])*(1+mostDrift*step/max(steps, 1)), grid)
		}
		slices.Sort(phases)
		spread = min(spread, phases[len(phases)-1]-phases[0])
		for i := 1; i < len(phases); i++ {
			spread = min(spread, grid-(phases[i]-phases[i-1]))
		}
	}
	return spread, 2*steps + 1
}

func (g Grid) describe() string {
	step := seconds(demand.Grid.Seconds())
	return map[Grid]string{
		OnGrid: "the holds begin on one grid of " + step, OffGrid: "the holds begin off any grid of " + step, GridUnknown: "cannot tell",
	}[g]
}
