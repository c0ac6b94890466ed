package figures

import (
	"context"
	"time"

	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/sim"
	"pfshaper/solver"
)

// waits is figure 2.
func waits(ctx context.Context) (figure, error) {
	const p, tau, cycles, slot = 0.3, 100, 1000, time.Millisecond
	var f figure
	f.Header = []string{"g_over_tau", "exact_wait", "miller_wait", "simulated_wait", "dummy_rate"}
	for g := int(p*tau) + 1; g <= tau; g++ {
		arrivals := sim.Bernoulli(p, float64(slot), cycles*tau*slot, mtu, uint64(g))
		out, err := onOff(slot, g, tau).Run(ctx, arrivals, sim.Options{})
		if err != nil {
			return f, err
		}
		f.Add(float64(g)/tau, solver.Wait(p, g, tau), solver.MillerWait(p, g, tau), float64(out.MeanDelay())/float64(slot), solver.DummyRate(p, g, tau))
	}
	share := f.column("g_over_tau")
	f.Title = "Mean wait against the share of on-slots"
	f.Note = "Bernoulli arrivals with p = 0.3; each cycle of τ = 100 slots opens with g on-slots. " +
		"The paper also draws Newell's estimate, but does not state his formula, so that curve is left out. The exact wait is added."
	f.Panels = []plot.Panel{{
		X: plot.Axis{Label: "g / τ"},
		Y: plot.Axis{Label: "mean wait (slots)", Zero: true},
		Series: []plot.Series{
			{Name: "exact", X: share, Y: f.column("exact_wait")},
			{Name: "Miller's estimate", Kind: plot.Dashed, X: share, Y: f.column("miller_wait")},
			{Name: "simulated, 1000 cycles", Kind: plot.Scatter, X: share, Y: f.column("simulated_wait")},
		},
	}}
	return f, nil
}
