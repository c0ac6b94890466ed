package plot

import (
	"image/color"

	gonum "gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

const halfBar = 1.0 / 6

// bars stand at any X and have their width in its units, which gonum's own do not.
type bars struct {
	plotter.XYs
	color color.Color
}

func (b bars) DataRange() (xmin, xmax, ymin, ymax float64) { return plotter.XYRange(b.XYs) }

func (b bars) Plot(c draw.Canvas, chart *gonum.Plot) {
	x := func(v float64) vg.Length { return c.X(chart.X.Norm(max(chart.X.Min, min(chart.X.Max, v)))) }
	y := func(v float64) vg.Length { return c.Y(chart.Y.Norm(max(chart.Y.Min, min(chart.Y.Max, v)))) }
	for _, p := range b.XYs {
		fill(c, b.color, vg.Rectangle{Min: vg.Point{X: x(p.X - halfBar), Y: y(0)}, Max: vg.Point{X: x(p.X + halfBar), Y: y(p.Y)}})
	}
}

func (b bars) Thumbnail(c *draw.Canvas) { fill(*c, b.color, draw.Crop(*c, 8, 0, 3, -3).Rectangle) }
