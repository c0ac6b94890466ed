package plot

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	gonum "gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

func (p Panel) draw(c draw.Canvas) error {
	chart := gonum.New()
	chart.BackgroundColor = nil
	c = newBlock(p.Title, 11.5, c.Size().X).draw(c)
	margin := 0.03
	if p.Heat != nil {
		cells := newCells(*p.Heat)
		chart.Add(cells)
		c, margin = cells.drawScale(c), 0
	} else {
		grid := plotter.NewGrid()
		grid.Vertical.Color, grid.Horizontal.Color = faint, faint
		chart.Add(grid)
	}
	var entries []legendEntry
	for i, s := range p.Series {
		if len(s.X) != len(s.Y) {
			return fmt.Errorf("series %q has %d values of x and %d of y", s.Name, len(s.X), len(s.Y))
		}
		entry := legendEntry{name: s.Name}
		for _, mark := range s.marks(p.points(s), cmp.Or(max(0, s.Color), i+1)-1) {
			chart.Add(mark)
			entry.marks = append(entry.marks, mark)
		}
		if s.Name != "" {
			entries = append(entries, entry)
		}
	}
	c = draw.Crop(drawLegend(c, entries), 0, -gap/2, 0, -gap/2)
	p.X.apply(&chart.X, c.Size().X, margin)
	p.Y.apply(&chart.Y, c.Size().Y, margin)
	chart.Draw(c)
	return nil
}

// points returns those of s that the axes can show.
func (p Panel) points(s Series) plotter.XYs {
	var points plotter.XYs
	for i, x := range s.X {
		if p.X.shows(x) && p.Y.shows(s.Y[i]) {
			points = append(points, plotter.XY{X: x, Y: s.Y[i]})
		}
	}
	return points
}

type mark interface {
	gonum.Plotter
	gonum.Thumbnailer
}

func (s Series) marks(points plotter.XYs, style int) []mark {
	color := colors[style%len(colors)]
	line := &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: color, Width: 1.4}}
	dots := sparse{&plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: color, Radius: 2.6, Shape: markers[style%len(markers)]}}}
	if len(points) > 100 {
		dots.Radius = 1.4
	}
	switch s.Kind {
	case Dashed:
		line.Dashes = []vg.Length{5, 3}
	case Step:
		line.StepStyle = plotter.PostStep
	case Scatter:
		return []mark{dots}
	case Bars:
		return []mark{bars{points, color}}
	case LinePoints:
		return []mark{line, dots}
	}
	return []mark{line}
}

// sparse is a scatter that draws one marker in each square point, so that a file's size follows the picture's.
type sparse struct{ *plotter.Scatter }

func (s sparse) Plot(c draw.Canvas, chart *gonum.Plot) {
	x, y := chart.Transforms(&c)
	seen := map[[2]float64]bool{}
	for _, p := range s.XYs {
		at := vg.Point{X: x(p.X), Y: y(p.Y)}
		if cell := [2]float64{math.Round(at.X.Points()), math.Round(at.Y.Points())}; !seen[cell] {
			seen[cell] = true
			c.DrawGlyph(s.GlyphStyle, at)
		}
	}
}

// GlyphBoxes asks for no room for markers: the axes' margins give it, and stacked panels stay in line.
func (sparse) GlyphBoxes(*gonum.Plot) []gonum.GlyphBox { return nil }

type legendEntry struct {
	name  string
	marks []mark
}

// drawLegend lists the series in rows above the axes, where they hide no data, and returns the rest of c.
func drawLegend(c draw.Canvas, entries []legendEntry) draw.Canvas {
	const row, sample, most = 14, 20, 10
	if len(entries) == 0 {
		return c
	}
	if len(entries) > most {
		entries = append(slices.Clip(entries[:most-1]), legendEntry{name: fmt.Sprintf("and %d more", len(entries)-most+1)})
	}
	style := lettering(9.5)
	style.YAlign = text.YCenter
	at := vg.Point{X: c.Min.X, Y: c.Max.Y - row}
	for _, e := range entries {
		name := fit(e.name, style, min(290, (c.Size().X-sample-gap)/wider))
		width := sample + gap/2 + wider*style.Width(name)
		if at.X+width > c.Max.X {
			at = vg.Point{X: c.Min.X, Y: at.Y - row}
		}
		for _, m := range e.marks {
			m.Thumbnail(&draw.Canvas{Canvas: c.Canvas, Rectangle: vg.Rectangle{Min: at, Max: at.Add(vg.Point{X: sample, Y: row})}})
		}
		c.FillText(style, at.Add(vg.Point{X: sample + gap/2, Y: row / 2}), name)
		at.X += width + gap
	}
	c.Max.Y = at.Y
	return c
}
