package figures

import (
	"context"
	"fmt"
	"time"

	"pfshaper/internal/study/plot"
	"pfshaper/internal/units"
)

// costAtHalf is figure 4.
func (p Pages) costAtHalf(ctx context.Context) (figure, error) { return p.cost(ctx, 5, 10) }

// costAtHundredth is figure 5.
func (p Pages) costAtHundredth(ctx context.Context) (figure, error) { return p.cost(ctx, 1, 100) }

// cost shows what shaping adds to each page load, in time and in packets.
func (p Pages) cost(ctx context.Context, g, tau int) (figure, error) {
	const slot = time.Millisecond
	var f figure
	f.Header = []string{"page", "trace", "raw_seconds", "shaped_seconds", "raw_packets", "shaped_packets", "mean_wait_seconds"}
	var (
		left, right   []float64
		real, dummies int
		waited        time.Duration
	)
	for i, l := range p.loads {
		out, err := shape(ctx, l.times, slot, g, tau)
		if err != nil {
			return f, err
		}
		f.Add(i+1, l.name, l.seconds(), out.Duration.Seconds(),
			float64(len(l.times)), float64(len(out.Frames)), out.MeanDelay().Seconds())
		left, right = append(left, float64(i)-1.0/6), append(right, float64(i)+1.0/6)
		real, dummies = real+len(l.times), dummies+len(out.Frames)-len(l.times)
		waited += out.MeanDelay() * time.Duration(len(l.times))
	}
	panel := func(title, unit string) plot.Panel {
		return plot.Panel{
			Title: title, X: plot.Axis{Label: "page", Names: p.numbers()}, Y: plot.Axis{Label: unit, Zero: true},
			Series: []plot.Series{
				{Name: "raw", Kind: plot.Bars, X: left, Y: f.column("raw_" + unit)},
				{Name: "shaped", Kind: plot.Bars, X: right, Y: f.column("shaped_" + unit)},
			},
		}
	}
	f.Title, f.Columns = fmt.Sprintf("The cost of shaping %s at g/τ = %g", p.subject(), float64(g)/float64(tau)), 2
	f.Panels = []plot.Panel{
		panel("Duration: a packet waits "+units.FormatTime(waited/time.Duration(real))+" on average", "seconds"),
		panel(fmt.Sprintf("Packets: %.2f dummies for each real one", float64(dummies)/float64(real)), "packets"),
	}
	f.Note = fmt.Sprintf("%s Slots of 1 ms, g\u00a0=\u00a0%d, τ\u00a0=\u00a0%d, no loss, ending with the page's last packet. "+
		"The packets keep their recorded arrival times, where a real browser would wait for answers.", p.origin(), g, tau)
	return f, nil
}
