package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"gonum.org/v1/gonum/stat"
)

// results hold each figure's value in every run, in the order in which the figures first came.
type results struct {
	names  []string
	values map[string][]float64
}

func (r *results) add(name string, value float64) {
	if r.values == nil {
		r.values = map[string][]float64{}
	}
	if r.values[name] == nil {
		r.names = append(r.names, name)
	}
	r.values[name] = append(r.values[name], value)
}

func (r *results) write(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "FIGURE\tMEDIAN\tLEAST\tMOST")
	for _, name := range r.names {
		v := r.values[name]
		fmt.Fprintf(w, "%s\t%.5g\t%.5g\t%.5g\n", name, quantile(v, 0.5), slices.Min(v), slices.Max(v))
	}
	return w.Flush()
}

func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return stat.Quantile(q, stat.Empirical, slices.Sorted(slices.Values(values)), nil)
}
