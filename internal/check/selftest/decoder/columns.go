package decoder

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"
)

// A column is one feature over all windows, as normal scores: mean 0 and variance at most 1, with no outliers.
type column struct {
	name   string
	scores []float32
}

// columnsOf gives each feature twice: as it is, and against the windows around it, which removes the
// slow changes of a shared machine. It drops what never varies. It does not see the bits.
func columnsOf(f Features) (columns []column) {
	raw := make([]float64, len(f.Rows))
	for j, name := range f.Names {
		for i, row := range f.Rows {
			raw[i] = float64(row[j])
		}
		for _, values := range [][]float64{raw, contrast(raw)} {
			if scores := normalScores(values); dot(scores, scores) > 1e-6 {
				columns = append(columns, column{name, scores})
			}
		}
	}
	return columns
}

// contrast subtracts from each value the mean of the middle half of its neighbours.
func contrast(values []float64) []float64 {
	const reach = 12
	out, near := make([]float64, len(values)), make([]float64, 0, 2*reach)
	for i, v := range values {
		near = near[:0]
		for k := max(i-reach, 0); k < min(i+reach+1, len(values)); k++ {
			if k != i && !math.IsNaN(values[k]) {
				near = append(near, values[k])
			}
		}
		slices.Sort(near)
		out[i] = v - mean(near[len(near)/4:len(near)-len(near)/4])
	}
	return out
}

// normalScores replaces each value by the normal quantile of its rank. Equal values share the mean of theirs, and NaN gives 0.
func normalScores(values []float64) []float32 {
	var order []int
	for i, v := range values {
		if !math.IsNaN(v) {
			order = append(order, i)
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(values[a], values[b]) })
	scores := make([]float32, len(values))
	for first := 0; first < len(order); {
		end, sum := first, 0.0
		for ; end < len(order) && values[order[end]] == values[order[first]]; end++ {
			sum += distuv.UnitNormal.Quantile(float64(end+1) / float64(len(order)+1))
		}
		for _, i := range order[first:end] {
			scores[i] = float32(sum / float64(end-first))
		}
		first = end
	}
	return scores
}

func dot(a, b []float32) (sum float64) {
	b = b[:len(a)]
	for i, v := range a {
		sum += float64(v * b[i])
	}
	return sum
}

// zScore says by how many standard errors scores agree with labels of ±1. If the labels are fair
// coins that the scores do not depend on, it exceeds z with a probability below exp(-z²/2).
func zScore(scores, labels []float32) float64 {
	return dot(scores, labels) / math.Sqrt(dot(scores, scores)+1e-12)
}
