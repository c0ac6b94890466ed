package plot

import (
	"image/color"
	"math"

	gonum "gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// cells draws a Heat whose Min and Max are settled.
type cells struct{ Heat }

func newCells(h Heat) cells {
	scale, lo, hi := Axis{Min: h.Min, Max: h.Max}, math.Inf(1), math.Inf(-1)
	for _, row := range h.Values {
		for _, v := range row {
			if scale.shows(v) {
				lo, hi = min(lo, v), max(hi, v)
			}
		}
	}
	h.Min, h.Max = scale.span(lo, hi, 0)
	return cells{h}
}

func (h cells) DataRange() (xmin, xmax, ymin, ymax float64) {
	columns := 0
	for _, row := range h.Values {
		columns = max(columns, len(row))
	}
	return -0.5, float64(columns) - 0.5, -0.5, float64(len(h.Values)) - 0.5
}

func (h cells) Plot(c draw.Canvas, chart *gonum.Plot) {
	x, y := chart.Transforms(&c)
	for j, row := range h.Values {
		for i, v := range row {
			if !math.IsNaN(v) {
				fill(c, shade((v-h.Min)/(h.Max-h.Min)), vg.Rectangle{
					Min: vg.Point{X: x(float64(i) - 0.5), Y: y(float64(j) - 0.5)},
					Max: vg.Point{X: x(float64(i) + 0.5), Y: y(float64(j) + 0.5)},
				})
			}
		}
	}
}

// drawScale draws the colour scale along the top of c, and returns the rest of c.
func (h cells) drawScale(c draw.Canvas) draw.Canvas {
	const steps, step, height = 24, 4, 9
	style := lettering(9.5)
	style.YAlign = text.YCenter
	at := vg.Point{X: c.Min.X, Y: c.Max.Y - height}
	write := func(s string) {
		c.FillText(style, at, s)
		at.X += style.Width(s) + gap/2
	}
	if h.Label != "" {
		write(fit(h.Label, style, c.Size().X/3) + ":")
	}
	write(brief(h.Min))
	for i := range steps {
		// Each step reaches under the next, so that no seam shows.
		fill(c, shade(float64(i)/(steps-1)), vg.Rectangle{Min: at.Add(vg.Point{Y: -height / 2}), Max: at.Add(vg.Point{X: step + 1, Y: height / 2})})
		at.X += step
	}
	at.X += gap / 2
	write(brief(h.Max))
	c.Max.Y -= 2 * height
	return c
}

// shade runs from dark blue at 0 to yellow at 1. Its lightness rises throughout, so it reads without colour too.
func shade(t float64) color.Color {
	stops := [][3]float64{{20, 25, 85}, {35, 105, 145}, {75, 175, 125}, {250, 232, 80}}
	t = max(0, min(1, t)) * float64(len(stops)-1)
	i := min(int(t), len(stops)-2)
	mix := func(k int) uint8 { return uint8(stops[i][k] + (t-float64(i))*(stops[i+1][k]-stops[i][k])) }
	return color.RGBA{mix(0), mix(1), mix(2), 255}
}
