package decoder

import (
	"math"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
)

// A span is the windows from first up to, but without, end.
type span struct{ first, end int }

func (s span) of(values []float32) []float32 { return values[s.first:s.end] }

// A model learns from the labels (±1) of some windows, and scores others: the higher, the likelier a 1.
type model func(labels []float32, train, test span) []float32

// covariance returns the columns' covariance over at most the first mostTraining windows. It needs no labels.
func covariance(columns []column) [][]float32 {
	if len(columns) == 0 {
		return nil
	}
	scores := mat.NewDense(min(len(columns[0].scores), mostTraining), len(columns), nil)
	scores.Apply(func(i, j int, _ float64) float64 { return float64(columns[j].scores[i]) }, scores)
	var cov mat.SymDense
	stat.CovarianceMatrix(&cov, scores, nil)
	rows := make([][]float32, len(columns))
	for j := range rows {
		for k := range rows {
			rows[j] = append(rows[j], float32(cov.At(j, k)))
		}
	}
	return rows
}

// discriminant is Fisher's linear discriminant with a ridge, on the features whose z is at least
// the given share of the best one's. A share of 0 adds up many faint signs; 1 trusts the best alone.
func discriminant(columns []column, cov [][]float32, share float64, ridge float32) model {
	return func(labels []float32, train, test span) []float32 {
		z, best := make([]float64, len(columns)), 0.0
		for j, c := range columns {
			z[j] = zScore(train.of(c.scores), labels)
			best = max(best, math.Abs(z[j]))
		}
		var chosen []int
		for j := range columns {
			if math.Abs(z[j]) >= share*best {
				chosen = append(chosen, j)
			}
		}
		// Solve (cov + ridge) weights = the features' agreement with the labels, by Gauss-Seidel.
		target, weights := make([]float32, len(columns)), make([]float32, len(columns))
		for _, j := range chosen {
			target[j] = float32(dot(train.of(columns[j].scores), labels) / float64(len(labels)))
		}
		for range 30 {
			for _, j := range chosen {
				weights[j] += (target[j] - float32(dot(cov[j], weights)) - ridge*weights[j]) / (cov[j][j] + ridge)
			}
		}
		scores := make([]float32, test.end-test.first)
		for _, j := range chosen {
			for i, v := range test.of(columns[j].scores) {
				scores[i] += weights[j] * v
			}
		}
		return scores
	}
}
