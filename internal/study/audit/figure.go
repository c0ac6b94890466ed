package audit

import (
	"fmt"

	"pfshaper/internal/study/plot"
)

const drawn = 4 // streams in a figure

// Figure draws the busiest streams, one a row: the rate over time, the sizes and the gaps.
func (r *Report) Figure() plot.Figure {
	f := plot.Figure{Title: r.File, Note: r.Summary, Columns: 3}
	for _, v := range r.Streams[:min(len(r.Streams), drawn)] {
		f.Panels = append(f.Panels, v.ratePanel(), v.sizePanel(), v.gapPanel())
	}
	if len(f.Panels) == 0 {
		f.Panels, f.Columns = []plot.Panel{{Title: "No traffic"}}, 1
	}
	return f
}

func (v *Stream) ratePanel() plot.Panel {
	rate := plot.Series{Kind: plot.Step}
	for i, bps := range v.Rate.BPS {
		at := v.Rate.Start + float64(i)*v.Rate.Step
		rate.X, rate.Y = append(rate.X, at, at+v.Rate.Step), append(rate.Y, bps/1e6, bps/1e6)
	}
	panel := plot.Panel{Title: v.Name, X: plot.Axis{Label: "time (s)"}, Y: plot.Axis{Label: "rate (Mbit/s)", Zero: true}, Series: []plot.Series{rate}}
	if len(v.Breaks) > 0 {
		breaks := plot.Series{Name: "breaks", Kind: plot.Scatter}
		for _, b := range v.Breaks {
			breaks.X, breaks.Y = append(breaks.X, b.Seconds), append(breaks.Y, 0)
		}
		panel.Series = append(panel.Series, breaks)
	}
	return panel
}

func (v *Stream) sizePanel() plot.Panel {
	sizes := plot.Series{Kind: plot.Scatter}
	for _, s := range v.Sizes {
		sizes.X, sizes.Y = append(sizes.X, float64(s.Size)), append(sizes.Y, float64(s.Packets))
	}
	return plot.Panel{
		Title: "Looks: " + verdictWords[v.Verdict], Series: []plot.Series{sizes},
		X: plot.Axis{Label: "commonest sizes (bytes)", Zero: true}, Y: plot.Axis{Label: "packets", Log: true},
	}
}

func (v *Stream) gapPanel() plot.Panel {
	gaps := plot.Series{Kind: plot.Step}
	if p := &v.source.pace; p.gaps != nil {
		share := 0.0
		for bin, n := range p.gaps {
			if n > 0 {
				next := share + 100*float64(n)/float64(p.packets-1)
				gaps.X, gaps.Y, share = append(gaps.X, 1e3*gapOf(bin), 1e3*gapOf(bin)), append(gaps.Y, share, next), next
			}
		}
	}
	return plot.Panel{
		Title: fmt.Sprint("Median gap ", rough(v.Gaps.Median)), Series: []plot.Series{gaps},
		X: plot.Axis{Label: "gap (ms)", Log: true}, Y: plot.Axis{Label: "gaps up to that (%)", Zero: true},
	}
}
