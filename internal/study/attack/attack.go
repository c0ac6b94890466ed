// Package attack measures how well an eavesdropper tells recorded page loads apart, undefended and under each defence.
//
// For each case, every trace goes through the defence (cases.go, published.go) and is reduced to what the classifiers
// need (view.go). The classifiers (labels.go, forest.go) learn from defended traces, as an attacker who knows the
// defence would, and are scored on traces that they did not learn from.
package attack

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"pfshaper/internal/study/fdist"
	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// MaxTraces is the most that can be attacked, as the distances of all pairs are held in memory.
const MaxTraces = 5000

// Options are the settings of the shaper and of the experiment.
type Options struct {
	RateBPS    float64       // each way, unless RateInBPS is set
	RateInBPS  float64       // of the downlink
	Hold       time.Duration // for cover on demand; 0 is the daemon's default
	StandbyBPS float64       // likewise
	Seed       uint64

	// Progress, if set, gets the case at work and the share of all the work that is done. Calls do not overlap.
	Progress func(title string, done float64)
}

// Run attacks labelled traces. The same traces and options give the same report.
func Run(ctx context.Context, all []*trace.Trace, o Options) (*Report, error) {
	o.RateInBPS = cmp.Or(o.RateInBPS, o.RateBPS)
	traces, l, warnings, err := label(all)
	if err != nil {
		return nil, err
	}
	s, err := newShaper(ctx, traces, o)
	if err != nil {
		return nil, err
	}
	r := &Report{
		Traces: len(traces), Pages: len(l.visits), Visits: visitsByPage(traces), Chance: l.chance(), Seed: o.Seed,
		RateBPS: o.RateBPS, RateInBPS: o.RateInBPS, WindowSeconds: s.window.Seconds(), Warnings: append([]string{}, warnings...),
	}
	if least := slices.Min(l.visits); least < folds {
		r.Warnings = append(r.Warnings, fmt.Sprintf("a page has only %d visits; with fewer than %d the attacks learn little, and understate the leak", least, folds))
	}
	if copies := countCopies(traces); copies > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%d traces are exact copies of others, which distorts the accuracy", copies))
	}
	onDemand, err := r.OnDemand.replay(ctx, traces, l, o)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	cases, done := r.cases(ctx, s, onDemand), 0.0
	for _, c := range cases {
		advance := func(share float64) {
			mu.Lock()
			defer mu.Unlock()
			if done += share / float64(len(cases)); o.Progress != nil {
				o.Progress(c.title, min(done, 1))
			}
		}
		advance(0)
		c.result.title, r.rows = c.title, append(r.rows, c.result)
		if err := c.attack(ctx, traces, l, o.Seed, advance); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func countCopies(traces []*trace.Trace) (n int) {
	for i, t := range traces {
		if slices.ContainsFunc(traces[:i], func(u *trace.Trace) bool { return slices.Equal(t.Packets, u.Packets) }) {
			n++
		}
	}
	return n
}

// attack fills in the defence's result.
func (c defence) attack(ctx context.Context, traces []*trace.Trace, l labels, seed uint64, advance func(share float64)) error {
	views, err := c.observe(ctx, traces, seed)
	if err != nil {
		return err
	}
	return c.result.classify(ctx, views, l, seed, advance)
}

// observe defends every trace, records the cost, and returns what the eavesdropper sees.
func (c defence) observe(ctx context.Context, traces []*trace.Trace, seed uint64) ([]view, error) {
	if c.apply == nil {
		return c.views, nil
	}
	views := make([]view, len(traces))
	var sent, real, after, before atomic.Int64
	err := parallel.Each(ctx, len(traces), func(i int) error {
		packets := traces[i].Packets
		o, err := c.apply(packets, rand.New(rand.NewPCG(seed, uint64(i))))
		if err != nil {
			return fmt.Errorf("%s: %w", units.Text(traces[i].Name), err)
		}
		views[i] = newView(o.wire)
		sent.Add(trace.Bytes(o.wire))
		real.Add(trace.Bytes(packets))
		after.Add(int64(o.loaded))
		before.Add(int64(trace.Duration(packets)))
		return nil
	})
	n, r := float64(len(traces)), c.result
	r.BytesPerLoad, r.DataRatio = float64(sent.Load())/n, float64(sent.Load())/float64(real.Load())
	r.LoadSeconds, r.AddedSeconds = float64(after.Load())/n/1e9, float64(after.Load()-before.Load())/n/1e9
	return views, err
}

// classify runs the three attacks, and takes the best for the case's accuracy.
func (c *Case) classify(ctx context.Context, views []view, l labels, seed uint64, advance func(share float64)) error {
	n := len(views)
	sequences, step := timeSequences(views)
	distances, err := fdist.Matrix(ctx, sequences, func(pairs int) { advance(float64(pairs) / float64(n*(n-1))) })
	if err != nil {
		return err
	}
	rows := make([][]float32, n)
	for i := range views {
		rows[i] = views[i].features
	}
	guesses, err := forest(ctx, rows, l, seed, func(share float64) { advance(share / 2) })
	if err != nil {
		return err
	}
	c.FDistance = score(l, l.nearest(func(i, j int) float64 { return distances[i][j] }))
	c.Counts = score(l, l.nearest(func(i, j int) float64 { return countDistance(&views[i], &views[j]) }))
	c.Forest, c.FDistanceStep = score(l, guesses), step
	for _, s := range []Score{c.FDistance, c.Counts, c.Forest} {
		if s.Correct >= c.Correct {
			c.Score = s
		}
	}
	return nil
}

func score(l labels, guesses []int) Score { return wilson(l.correct(guesses), len(guesses)) }

// wilson gives an accuracy with Wilson's 95% interval.
func wilson(correct, visits int) Score {
	z := distuv.UnitNormal.Quantile(0.975)
	k, n := float64(correct), float64(visits)
	middle, half := (k+z*z/2)/(n+z*z), z*math.Sqrt(k*(n-k)/n+z*z/4)/(n+z*z)
	return Score{Correct: correct, Accuracy: k / n, Low: max(0, middle-half), High: min(1, middle+half)}
}
