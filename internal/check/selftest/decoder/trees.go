package decoder

import (
	"math"
	"math/rand/v2"
)

// Small trees and slow learning, since a leak is faint and windows are few.
const (
	bins      = 16
	rounds    = 80
	treeDepth = 2
	learnRate = 0.12
	leafRidge = 5 // in units of the loss's curvature, of which a window has at most a quarter
)

// A booster fits gradient-boosted trees under the logistic loss. They find what no linear model can:
// a leak in a feature's tails only, or in two features together.
type booster struct {
	binned                    [][]uint8 // by column, then window
	margin, gradient, hessian []float32 // by window
	random                    *rand.Rand
}

func boostedTrees(columns []column, windows int) model {
	b := &booster{margin: make([]float32, windows), gradient: make([]float32, windows), hessian: make([]float32, windows), random: rand.New(rand.NewPCG(1, 2))}
	for _, c := range columns {
		binned := make([]uint8, windows)
		for i, score := range c.scores {
			binned[i] = uint8(min(max(score*bins/4+bins/2, 0), bins-1))
		}
		b.binned = append(b.binned, binned)
	}
	return b.fit
}

func (b *booster) fit(labels []float32, train, test span) []float32 {
	clear(b.margin)
	training, tested := train.indices(), test.indices()
	for range rounds {
		for _, i := range training {
			p := float32(1 / (1 + math.Exp(-float64(b.margin[i]))))
			b.gradient[i], b.hessian[i] = (labels[i-train.first]+1)/2-p, p*(1-p)
		}
		b.grow(training, tested, treeDepth)
	}
	return append([]float32(nil), test.of(b.margin)...)
}

func (s span) indices() (out []int) {
	for i := s.first; i < s.end; i++ {
		out = append(out, i)
	}
	return out
}

// grow fits a tree to the training windows, and adds its answer to their margins and to those of the tested windows.
func (b *booster) grow(training, tested []int, depth int) {
	var gradient, hessian float32
	for _, i := range training {
		gradient, hessian = gradient+b.gradient[i], hessian+b.hessian[i]
	}
	if depth > 0 {
		if binned, limit := b.bestSplit(training, gradient, hessian); binned != nil {
			t, a := partition(training, binned, limit), partition(tested, binned, limit)
			b.grow(training[:t], tested[:a], depth-1)
			b.grow(training[t:], tested[a:], depth-1)
			return
		}
	}
	for _, windows := range [][]int{training, tested} {
		for _, i := range windows {
			b.margin[i] += learnRate * gradient / (hessian + leafRidge)
		}
	}
}

// bestSplit tries a random third of the columns.
func (b *booster) bestSplit(windows []int, gradient, hessian float32) (column []uint8, limit uint8) {
	gain := func(gradient, hessian float32) float32 { return gradient * gradient / (hessian + leafRidge) }
	best := gain(gradient, hessian)
	for _, binned := range b.binned {
		if b.random.IntN(3) != 0 {
			continue
		}
		var gradients, hessians [bins]float32
		for _, i := range windows {
			gradients[binned[i]%bins] += b.gradient[i]
			hessians[binned[i]%bins] += b.hessian[i]
		}
		var s, c float32
		for bin := range uint8(bins - 1) {
			s, c = s+gradients[bin], c+hessians[bin]
			if w := gain(s, c) + gain(gradient-s, hessian-c); w > best {
				best, column, limit = w, binned, bin
			}
		}
	}
	return column, limit
}

// partition moves the windows whose bin is at most limit to the front, and returns their number.
func partition(windows []int, binned []uint8, limit uint8) (n int) {
	for k, i := range windows {
		if binned[i] <= limit {
			windows[k], windows[n] = windows[n], i
			n++
		}
	}
	return n
}
