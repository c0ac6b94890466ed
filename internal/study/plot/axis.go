package plot

import (
	"math"
	"strconv"

	gonum "gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
)

// shows says whether v has a place on the axis.
func (a Axis) shows(v float64) bool { return math.Abs(v) < 1e150 && (!a.Log || v > 1e-150) }

// apply sets up an axis whose range holds that of the data. margin is the part of the range to add at each end.
func (a Axis) apply(to *gonum.Axis, length vg.Length, margin float64) {
	to.Label.TextStyle.Font, to.Tick.Label.Font = lettering(10.5).Font, lettering(9.5).Font
	to.Label.Text = fit(a.Label, to.Label.TextStyle, length)
	to.Label.Padding, to.Padding = gap/3, 0
	to.Min, to.Max = a.span(to.Min, to.Max, margin)
	switch {
	case a.Log:
		to.Scale, to.Tick.Marker = gonum.LogScale{}, gonum.TickerFunc(logTicks)
	case len(a.Names) > 0:
		var ticks gonum.ConstantTicks
		for i := 0; i < len(a.Names); i += 1 + (len(a.Names)-1)/12 {
			ticks = append(ticks, gonum.Tick{Value: float64(i), Label: fit(a.Names[i], to.Tick.Label, 70)})
		}
		to.Tick.Marker = ticks
	default:
		to.Tick.Marker = gonum.TickerFunc(linearTicks)
	}
}

// span returns a range that is never empty, for data from lo to hi (lo > hi if there is none).
func (a Axis) span(lo, hi, margin float64) (float64, float64) {
	if a.Min < a.Max && a.shows(a.Min) && a.shows(a.Max) {
		return a.Min, a.Max
	}
	if lo > hi {
		lo, hi = 1, 1
	}
	if a.Log {
		by := math.Pow(hi/lo, margin)
		if hi/lo < 2 {
			by = 1.5
		}
		return lo / by, hi * by
	}
	if a.Zero {
		lo, hi = min(lo, 0), max(hi, 0)
	}
	by := (hi - lo) * margin
	if size := math.Abs(hi); size+math.Abs(lo) < 1e-150 {
		by = 1
	} else if hi-lo <= 1e-9*size {
		by = size / 10
	}
	if a.Zero && lo == 0 {
		return 0, hi + by
	}
	return lo - by, hi + by
}

// linearTicks marks about five multiples of 1, 2 or 5 times a power of ten.
func linearTicks(lo, hi float64) []gonum.Tick {
	unit := math.Pow(10, math.Floor(math.Log10((hi-lo)/7)))
	step := unit
	for _, m := range []float64{2, 5, 10} {
		if (hi-lo)/step > 7 {
			step = m * unit
		}
	}
	var ticks []gonum.Tick
	for i := range 9 {
		if v := (math.Ceil(lo/step) + float64(i)) * step; v <= hi+1e-9*step {
			ticks = append(ticks, gonum.Tick{Value: min(v, hi), Label: number(v)})
		}
	}
	return ticks
}

// logTicks labels the powers of ten, and 2 and 5 times them while there is room.
func logTicks(lo, hi float64) []gonum.Tick {
	decades := math.Log10(hi / lo)
	if decades < 1 {
		return linearTicks(lo, hi)
	}
	var ticks []gonum.Tick
	for e := int(math.Floor(math.Log10(lo))); math.Pow10(e) <= hi; e += 1 + int(decades/8) {
		for m := 1; m == 1 || m < 10 && decades < 8; m++ {
			tick := gonum.Tick{Value: float64(m) * math.Pow10(e)}
			if m == 1 || decades < 2.7 && (m == 2 || m == 5) {
				tick.Label = number(tick.Value)
			}
			if tick.Value >= lo && tick.Value <= hi {
				ticks = append(ticks, tick)
			}
		}
	}
	return ticks
}

// number writes v without the noise of floating point.
func number(v float64) string { return strconv.FormatFloat(v, 'g', 10, 64) }

// brief writes v to four digits.
func brief(v float64) string { return strconv.FormatFloat(v, 'g', 4, 64) }
