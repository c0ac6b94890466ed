package figures

import (
	"context"
	"fmt"

	"pfshaper/internal/study/plot"
	"pfshaper/solver"
)

// twoPrivateFlows is figure 6, the paper's Example 1.
func twoPrivateFlows(context.Context) (figure, error) {
	return example("Two private flows, the second with a deadline of 10 slots", solver.Flow{Private: true, Sigma: 10})
}

// onePrivateFlow is figure 7, the paper's Example 2.
func onePrivateFlow(context.Context) (figure, error) {
	return example("A private flow beside one that is not private", solver.Flow{})
}

// example splits the link between a private flow, whose deadline varies, and second.
func example(title string, second solver.Flow) (figure, error) {
	var f figure
	f.Header = []string{"sigma1", "miller_p1", "miller_d1", "miller_p2", "miller_d2", "exact_p1", "exact_d1", "exact_p2", "exact_d2"}
	for sigma := 5.0; sigma <= 15; sigma++ {
		row := []any{sigma}
		for _, allocate := range []func([]solver.Flow) ([]solver.Rate, error){solver.AllocateMiller, solver.Allocate} {
			rates, err := allocate([]solver.Flow{{Private: true, Sigma: sigma}, second})
			if err != nil {
				return f, err
			}
			row = append(row, rates[0].P, rates[0].D, rates[1].P, rates[1].D)
		}
		f.Add(row...)
	}
	panel := func(title, rate string) plot.Panel {
		p := plot.Panel{Title: title, X: plot.Axis{Label: "deadline of flow 1 (slots)"}, Y: plot.Axis{Label: "packets a slot"}}
		for flow := 1; flow <= 2; flow++ {
			x, column := f.column("sigma1"), fmt.Sprint(rate, flow)
			p.Series = append(p.Series,
				plot.Series{Name: fmt.Sprintf("flow %d, Miller", flow), Kind: plot.LinePoints, X: x, Y: f.column("miller_" + column), Color: flow},
				plot.Series{Name: fmt.Sprintf("flow %d, exact", flow), Kind: plot.Dashed, X: x, Y: f.column("exact_" + column), Color: flow})
		}
		return p
	}
	f.Title, f.Columns = title, 2
	f.Panels = []plot.Panel{panel("Real rate p", "p"), panel("Dummy rate d", "d")}
	f.Note = "The paper's optimum uses Miller's estimate of the wait; pfshaper plans with the exact wait. " +
		"The paper gives no physical rates; both are 1 here."
	return f, nil
}
