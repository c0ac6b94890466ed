package attack

import (
	"context"
	"math"
	"math/rand/v2"

	"pfshaper/internal/study/parallel"
)

const (
	folds = 10
	trees = 150
)

// forest guesses each trace's page with extremely randomised trees grown on the other folds. rows holds the features.
func forest(ctx context.Context, rows [][]float32, l labels, seed uint64, advance func(share float64)) ([]int, error) {
	columns := varying(rows)
	foldOf := l.deal(folds, rand.New(rand.NewPCG(seed, 0)))
	guesses := make([]int, len(rows))
	return guesses, parallel.Each(ctx, folds, func(fold int) error {
		pages := len(l.visits)
		g := grower{
			columns: columns, labels: l, rng: rand.New(rand.NewPCG(seed, uint64(1+fold))),
			tries: 2 * int(math.Sqrt(float64(len(columns)))), votes: map[int][]float64{},
			weight: make([]float64, pages), all: make([]int, pages), left: make([]int, pages),
		}
		var train, test []int
		for i, f := range foldOf {
			if f == fold {
				test, g.votes[i] = append(test, i), make([]float64, pages)
			} else {
				train = append(train, i)
				g.weight[l.of[i]]++
			}
		}
		for page, trained := range g.weight {
			g.weight[page] = float64(l.visits[page]) / trained
		}
		for n := 0; n < trees && ctx.Err() == nil; n++ {
			g.grow(train, test)
		}
		for i, votes := range g.votes {
			for page, v := range votes {
				if lead := v - votes[guesses[i]]; lead > 1e-9 || lead > -1e-9 && l.prefer(page, guesses[i]) {
					guesses[i] = page
				}
			}
		}
		advance(1.0 / folds)
		return nil
	})
}

// varying turns rows into columns, without those that are constant.
func varying(rows [][]float32) (columns [][]float32) {
	for j := range rows[0] {
		column, varies := make([]float32, len(rows)), false
		for i, row := range rows {
			column[i], varies = row[j], varies || row[j] != rows[0][j]
		}
		if varies {
			columns = append(columns, column)
		}
	}
	return columns
}

// A grower grows the trees of one fold. No tree is stored: the test traces go down it as it grows, with no say in it.
type grower struct {
	labels
	columns [][]float32
	rng     *rand.Rand
	tries   int // random cuts compared at each node
	// weight gives each page its share of the whole set. Without it, a page that is common in a fold is rare in the
	// rest, and traces that are all alike score below chance.
	weight    []float64
	votes     map[int][]float64 // by test trace and page
	all, left []int             // scratch counts by page
}

func (g *grower) grow(train, test []int) {
	if len(test) == 0 {
		return
	}
	if column, cut := g.bestCut(train); column != nil {
		a, b := partition(train, column, cut), partition(test, column, cut)
		g.grow(train[:a], test[:b])
		g.grow(train[a:], test[b:])
		return
	}
	total := 0.0
	for _, i := range train {
		total += g.weight[g.of[i]]
	}
	for _, t := range test {
		votes := g.votes[t]
		for _, i := range train {
			votes[g.of[i]] += g.weight[g.of[i]] / total
		}
	}
}

// bestCut returns the purest (by Gini) of some random cuts, or nil if the traces are of one page or all alike.
func (g *grower) bestCut(train []int) (best []float32, bestCut float32) {
	clear(g.all)
	for _, i := range train {
		g.all[g.of[i]]++
	}
	if g.all[g.of[train[0]]] == len(train) {
		return nil, 0
	}
	bestPurity := 0.0
	for draws, tried := 0, 0; tried < g.tries && draws < 2*len(g.columns); draws++ {
		column := g.columns[g.rng.IntN(len(g.columns))]
		// A cut between two of the traces follows where the values lie, however skewed they are.
		a, b := column[train[g.rng.IntN(len(train))]], column[train[g.rng.IntN(len(train))]]
		if a == b {
			b = another(column, train, a)
		}
		cut := min(a, b) + g.rng.Float32()*(max(a, b)-min(a, b))
		if cut >= max(a, b) {
			continue
		}
		tried++
		if purity := g.purity(train, column, cut); purity > bestPurity {
			best, bestCut, bestPurity = column, cut, purity
		}
	}
	return best, bestCut
}

// another returns a value other than v, if the traces have one.
func another(column []float32, train []int, v float32) float32 {
	for _, i := range train {
		if column[i] != v {
			return column[i]
		}
	}
	return v
}

// purity scores a cut that leaves traces on both sides.
func (g *grower) purity(train []int, column []float32, cut float32) float64 {
	clear(g.left)
	for _, i := range train {
		below := 0
		if column[i] <= cut {
			below = 1
		}
		g.left[g.of[i]] += below
	}
	var n, leftSquares, rightSquares int
	for page, l := range g.left {
		r := g.all[page] - l
		n, leftSquares, rightSquares = n+l, leftSquares+l*l, rightSquares+r*r
	}
	return float64(leftSquares)/float64(n) + float64(rightSquares)/float64(len(train)-n)
}

// partition moves the traces at or below the cut to the front, and returns how many they are.
func partition(traces []int, column []float32, cut float32) (n int) {
	for k, i := range traces {
		if column[i] <= cut {
			traces[k], traces[n] = traces[n], i
			n++
		}
	}
	return n
}
