package figures

import (
	"context"
	"fmt"
	"math"
	"time"

	"gonum.org/v1/gonum/stat"

	"pfshaper/internal/study/fdist"
	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/trace"
)

// distances is figure 3.
func (p Pages) distances(ctx context.Context) (figure, error) {
	const slot = 10 * time.Millisecond
	var f figure
	f.Header = []string{"page_a", "page_b", "trace_a", "trace_b"}
	for i, a := range p.loads {
		for j := i + 1; j < len(p.loads); j++ {
			f.Add(i+1, j+1, a.name, p.loads[j].name)
		}
	}
	for _, view := range []struct {
		column, title string
		seen          func([]time.Duration) ([]time.Duration, error)
	}{
		{"f_raw", "Raw", func(times []time.Duration) ([]time.Duration, error) { return times, nil }},
		{"f_slotted", "Slotted", func(times []time.Duration) ([]time.Duration, error) {
			slotted := make([]time.Duration, len(times))
			for i, at := range times {
				slotted[i] = (at + slot - 1).Truncate(slot)
			}
			return slotted, nil
		}},
		{"f_shaped", "Shaped", func(times []time.Duration) ([]time.Duration, error) {
			out, err := shape(ctx, times, slot, 5, 10)
			if err != nil {
				return nil, err
			}
			return trace.Times(out.Frames), nil
		}},
	} {
		var sequences []fdist.Sequence
		for _, l := range p.loads {
			times, err := view.seen(l.times)
			if err != nil {
				return f, err
			}
			sequences = append(sequences, fdist.New(times))
		}
		matrix, err := fdist.Matrix(ctx, sequences, nil)
		if err != nil {
			return f, err
		}
		f.Header = append(f.Header, view.column)
		for i, row := range f.Rows {
			f.Rows[i] = append(row, matrix[row[0].(int)-1][row[1].(int)-1])
		}
		for i := range matrix {
			matrix[i][i] = math.NaN()
		}
		mean, deviation := stat.PopMeanStdDev(f.column(view.column), nil)
		pages := plot.Axis{Label: "page", Names: p.numbers()}
		f.Panels = append(f.Panels, plot.Panel{
			Title: fmt.Sprintf("%s: mean %.3f, standard deviation %.3f", view.title, mean, deviation),
			X:     pages, Y: pages, Heat: &plot.Heat{Values: matrix, Label: "F", Max: 1},
		})
	}
	f.Title, f.Columns = "F-distance between "+p.subject(), 3
	f.Note = p.origin() + " F is small for similar timing (window 0.2). Slotted: times rounded up to slots of 10 ms. " +
		"Shaped: g = 5, τ = 10, ending with the page's last packet, so that only the duration is left to see."
	return f, nil
}
