package decoder

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"
)

const (
	// The windows are cut into blocks. The first two are only trained on. Each later one is guessed, and then trained on too.
	blocks, trainingBlocks = 20, 2
	mostTraining           = 8000 // windows; it bounds the time that a long run takes
	// FalseAlarm is the most often that a Reading finds a leak where there is none.
	FalseAlarm = 0.002
)

// A Reading is what the eavesdropper made of a watermark.
type Reading struct {
	Guessed, Right int
	Low, High      float64 // the exact 95% confidence interval of the accuracy
	PValue         float64 // the chance of so many right guesses from a coin
	Telling        []Sign  // the features that agree most with the bits, the best first
	ZLimit         float64 // the z that the best feature must pass to prove a leak
}

// A Sign is one feature's agreement with the bits, in standard errors. It is positive if a 1 raises the feature.
type Sign struct {
	Feature string  `json:"feature"`
	Z       float64 `json:"z"`
}

// Accuracy is the share of right guesses.
func (r Reading) Accuracy() float64 { return float64(r.Right) / float64(r.Guessed) }

// Leaks reports whether the guesses or a single feature are too good for chance.
func (r Reading) Leaks() bool {
	return r.PValue < FalseAlarm/2 || len(r.Telling) > 0 && math.Abs(r.Telling[0].Z) > r.ZLimit
}

// BitsPerWindow is the capacity of a channel that is right as often as the interval's upper end.
func (r Reading) BitsPerWindow() float64 {
	return 1 - distuv.Bernoulli{P: max(r.High, 0.5)}.Entropy()/math.Ln2
}

// Decode guesses the bits of at least 20 windows, which must be independent fair coins.
//
// Every guess comes from the bits of earlier windows alone: so do the models and the trust in each.
// Without a leak each guess is therefore a fresh coin, and the count of right ones is exactly
// binomial. Cross-validation in folds would not give that, since its folds teach each other.
func Decode(f Features, bits []bool) Reading {
	columns := columnsOf(f)
	labels := make([]float32, len(bits))
	for i, bit := range bits {
		labels[i] = -1
		if bit {
			labels[i] = 1
		}
	}
	var r Reading
	first := len(bits) * trainingBlocks / blocks
	for i, score := range guess(columns, labels)[first:] {
		r.Guessed++
		if score > 0 == bits[first+i] {
			r.Right++
		}
	}
	r.Low, r.High = interval(r.Right, r.Guessed)
	r.PValue = atLeast(r.Right, r.Guessed, 0.5)
	r.Telling = telling(columns, labels)
	// Each column has two tails, and this test gets half of the false alarms.
	r.ZLimit = -distuv.UnitNormal.Quantile(FalseAlarm / 4 / float64(max(len(columns), 1)))
	return r
}

// guess returns a score for each window after the first, which are only trained on.
func guess(columns []column, labels []float32) []float32 {
	cov := covariance(columns)
	models := []model{
		discriminant(columns, cov, 0, 0.3), discriminant(columns, cov, 0, 5),
		discriminant(columns, cov, 0.5, 0.3), discriminant(columns, cov, 0.75, 1), discriminant(columns, cov, 1, 1),
		boostedTrees(columns, len(labels)),
	}
	verdicts := make([]float32, len(labels))
	record := make([][]float32, len(models)) // each model's scores so far
	first := len(labels) * trainingBlocks / blocks
	for block := trainingBlocks; block < blocks; block++ {
		test := span{len(labels) * block / blocks, len(labels) * (block + 1) / blocks}
		train := span{max(test.first-mostTraining, 0), test.first}
		// Trust grows with the likelihood of a model's record.
		evidence := make([]float64, len(models))
		for m := range models {
			z := max(zScore(record[m], labels[first:test.first]), 0)
			evidence[m] = z * z / 4
		}
		for m, fit := range models {
			scores := fit(train.of(labels), train, test)
			scale := float32(math.Sqrt(float64(len(scores)) / (dot(scores, scores) + 1e-12)))
			trust := float32(math.Exp(evidence[m] - slices.Max(evidence)))
			for i, score := range scores {
				record[m] = append(record[m], scale*score)
				verdicts[test.first+i] += trust * scale * score
			}
		}
	}
	return verdicts
}

// telling returns the features that agree most with the labels, each once, the best first.
func telling(columns []column, labels []float32) []Sign {
	const shown = 8
	var all []Sign
	for _, c := range columns {
		all = append(all, Sign{c.name, zScore(c.scores, labels)})
	}
	slices.SortStableFunc(all, func(a, b Sign) int { return cmp.Compare(math.Abs(b.Z), math.Abs(a.Z)) })
	best := []Sign{}
	for _, s := range all {
		if len(best) < shown && !slices.ContainsFunc(best, func(b Sign) bool { return b.Feature == s.Feature }) {
			best = append(best, s)
		}
	}
	return best
}
