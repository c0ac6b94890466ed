package decoder

import (
	"math"
	"math/cmplx"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// Features hold one row a window. A value that a window does not have is NaN.
type Features struct {
	Names []string
	Rows  [][]float32
}

// The series of times that are taken from a window. A burst is the frames of one tick.
const (
	allGaps = iota
	tickGaps
	burstStarts
	burstEnds
	burstLengths
	innerGaps
	gapChanges
	lastGaps
	firstGaps // and the later positions
	series    = firstGaps + 5
)

var seriesNames = [series]string{
	"gap", "gap between ticks", "tick's start off the grid", "tick's end off the grid", "tick's length",
	"gap in a tick", "change of gap in a tick", "last gap in a tick",
	"1st gap in a tick", "2nd gap in a tick", "3rd gap in a tick", "4th to 8th gap in a tick", "later gap in a tick",
}

// positionSeries is the series of the nth gap in a tick, from 1.
func positionSeries(n int) int {
	if n > 8 {
		return firstGaps + 4
	}
	return firstGaps + min(n, 4) - 1
}

// A Reducer turns frames into features. It holds the frames of one window at a time.
type Reducer struct {
	grid              Grid
	startNS, windowNS int64
	windows           int
	out               Features

	last     int64 // the time of the previous frame
	position int   // of the previous frame in its burst, from 0
	began    int64 // when that burst began
	lastGap  float64
	phase    float64 // of the grid, in turns
	ending   float64 // how far off the grid the ticks began in the last tenth of the previous window

	// Of the current window:
	values                    [series][]float64
	phasors                   complex128
	frames, bytes, odd, burst float64
	row                       []float32
}

// NewReducer watches so many windows, from startNS on.
func NewReducer(grid Grid, startNS, windowNS int64, windows int) *Reducer {
	return &Reducer{grid: grid, startNS: startNS, windowNS: windowNS, windows: windows, phase: cmplx.Phase(grid.burstPhasors) / (2 * math.Pi)}
}

// Add takes the next frame. Frames before the first window and after the last count in none.
func (r *Reducer) Add(f Frame) {
	for len(r.out.Rows) < r.windows && f.AtNS >= r.startNS+int64(len(r.out.Rows)+1)*r.windowNS {
		r.closeWindow()
	}
	if len(r.out.Rows) == r.windows {
		return
	}
	if f.AtNS < r.startNS || r.last == 0 {
		r.last, r.began = f.AtNS, f.AtNS
		if f.AtNS < r.startNS {
			return
		}
	}
	r.frames++
	r.bytes += float64(f.Size)
	if f.Size != r.grid.size {
		r.odd++
	}
	gap := float64(f.AtNS - r.last)
	r.note(allGaps, gap)
	if gap > r.grid.burstGap {
		if r.position > 0 {
			r.note(burstEnds, r.offGrid(r.began)+float64(r.last-r.began))
			r.note(burstLengths, float64(r.last-r.began))
			r.note(lastGaps, r.lastGap)
		}
		r.note(tickGaps, gap)
		r.note(burstStarts, r.offGrid(f.AtNS))
		r.phasors += phasor(f.AtNS-r.grid.originNS, r.grid.TickNS)
		r.position, r.began = 0, f.AtNS
	} else {
		r.position++
		r.note(innerGaps, gap)
		r.note(positionSeries(r.position), gap)
		if r.position > 1 {
			r.note(gapChanges, math.Abs(gap-r.lastGap))
		}
	}
	r.burst = max(r.burst, float64(r.position+1))
	r.last, r.lastGap = f.AtNS, gap
}

// Finish closes the windows that are left, and returns the features.
func (r *Reducer) Finish() Features {
	for len(r.out.Rows) < r.windows {
		r.closeWindow()
	}
	return r.out
}

func (r *Reducer) note(series int, value float64) { r.values[series] = append(r.values[series], value) }

// offGrid is the signed distance to the nearest tick.
func (r *Reducer) offGrid(atNS int64) float64 {
	turns := float64(atNS-r.grid.originNS)/r.grid.TickNS - r.phase
	return (turns - math.Round(turns)) * r.grid.TickNS
}

func (r *Reducer) put(series, statistic string, value float64) {
	if len(r.out.Rows) == 0 {
		r.out.Names = append(r.out.Names, series+statistic)
	}
	r.row = append(r.row, float32(value))
}

func (r *Reducer) closeWindow() {
	r.row = make([]float32, 0, len(r.out.Names))
	r.put("frames", "", r.frames)
	r.put("bytes", "", r.bytes)
	r.put("frames of another size", "", r.odd)
	r.put("ticks", "", float64(len(r.values[burstStarts])))
	r.put("most frames in a tick", "", r.burst)
	r.putShifts(r.values[burstStarts])
	for i, values := range r.values {
		slices.Sort(values)
		r.summarise(seriesNames[i], values)
	}
	gaps := r.values[allGaps]
	below := func(limit float64) int { n, _ := slices.BinarySearch(gaps, limit); return n }
	r.put("unusually short gaps", "", float64(below(r.grid.short)))
	r.put("unusually long gaps", "", float64(len(gaps)-below(r.grid.long)))
	r.put("gaps of over two ticks", "", float64(len(gaps)-below(2*r.grid.TickNS)))
	r.out.Rows = append(r.out.Rows, r.row)

	// The grid follows the sender over about a hundred windows: enough to track a drifting clock,
	// and too slow to absorb one window's shift.
	r.grid.burstPhasors = 0.99*r.grid.burstPhasors + r.phasors
	r.phase = cmplx.Phase(r.grid.burstPhasors) / (2 * math.Pi)
	r.phasors, r.frames, r.bytes, r.odd, r.burst = 0, 0, 0, 0, 0
	for i := range r.values {
		r.values[i] = r.values[i][:0]
	}
}

// putShifts looks where the watermark begins and ends. A sender whose grid drifts hides a shift everywhere else.
func (r *Reducer) putShifts(starts []float64) {
	name, tenth := seriesNames[burstStarts], len(starts)/10
	late := starts[len(starts)-2*tenth:]
	ending := mean(late[tenth:])
	rise, fall := mean(starts[:tenth])-r.ending, mean(late[:tenth])-ending
	r.put(name, ", early in the window", mean(starts[:len(starts)/8]))
	r.put(name, ", jump at the window's start", rise)
	r.put(name, ", jumps at both ends", rise+fall)
	r.ending = ending
}

var percentiles = []struct {
	name string
	q    float64
}{{", least", 0}, {", 10th percentile", 0.1}, {", median", 0.5}, {", 90th percentile", 0.9}, {", 99th percentile", 0.99}, {", greatest", 1}}

func (r *Reducer) summarise(name string, sorted []float64) {
	trim := len(sorted) / 20
	body := sorted[trim : len(sorted)-trim]
	centre, spread := stat.PopMeanStdDev(body, nil)
	r.put(name, ", mean", mean(sorted))
	r.put(name, ", trimmed mean", centre)
	r.put(name, ", spread", spread)
	for _, p := range percentiles {
		r.put(name, p.name, quantile(sorted, p.q))
	}
}

// mean is NaN for no values.
func mean(values []float64) float64 { return stat.Mean(values, nil) }
