// Package fdist computes the F-distance between sequences of packet times: the share of their points that dynamic time
// warping has to stretch. It follows section IV of S. Feghhi and D. J. Leith, "A Web Traffic Analysis Attack Using
// Only Timing Information", IEEE TIFS 11(8), 2016.
package fdist

import (
	"context"
	"math"
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// outside is the cost of a cell that the band excludes. Every path costs less.
const outside = math.MaxInt64 / 2

// A Sequence is packet times, prepared for comparison.
type Sequence struct {
	slopes []int64 // twice the derivative estimate, in microseconds, so that costs are exact and ties are true ties
	top    int64
}

// New prepares times, which must not decrease.
func New(times []time.Duration) Sequence {
	s := Sequence{slopes: make([]int64, len(times))}
	us := func(i int) int64 { return times[max(0, min(i, len(times)-1))].Round(time.Microsecond).Microseconds() }
	for i := range times {
		s.slopes[i] = us(i) + us(i+1) - 2*us(i-1)
		s.top = max(s.top, s.slopes[i])
	}
	return s
}

// band is how far a path may stray from the diagonal: a fifth of the shorter sequence, or what it takes to end.
func band(n, m int) int { return max(min(n, m)/5, n-m, m-n) }

// Cells bounds the work of comparing sequences of n and m times. A cell takes a nanosecond or two, and 8 bytes.
func Cells(n, m int) int { return n * min(m, 2*band(n, m)+1) }

// Distance returns F, from 0 for equal sequences to 1. An empty sequence is at 1 from any other.
// Among equally cheap paths it prefers, from the end, the diagonal, then a step in t; so order can matter.
func Distance(t, u Sequence) float64 { return new(table).distance(t, u) }

// A table holds the least cost of reaching each cell of the band. It is reused from pair to pair.
type table struct{ cost []int64 }

func (w *table) distance(t, u Sequence) float64 {
	a, b := t.slopes, u.slopes
	n, m := len(a), len(b)
	switch {
	case slices.Equal(a, b):
		return 0
	case n == 0 || m == 0:
		return 1
	}
	if excess := 2*bits.Len64(uint64(max(t.top, u.top))) + bits.Len(uint(n+m)) - 62; excess > 0 {
		a, b = coarser(a, (excess+1)/2), coarser(b, (excess+1)/2) // pauses so long that the sum could overflow
	}

	// Rows and columns count from 1. Row i holds columns first(i)-1 to last+1, where both ends are outside.
	reach := band(n, m)
	stride := min(m, 2*reach+1) + 2
	first := func(i int) int { return max(1, i-reach) }
	at := func(i, j int) int { return i*stride + j - first(i) + 1 }
	w.cost = slices.Grow(w.cost[:0], (n+1)*stride)[:(n+1)*stride]
	cost := w.cost
	for j := range stride {
		cost[j] = outside
	}
	cost[0] = 0
	for i := 1; i <= n; i++ {
		lo, hi := first(i), min(m, i+reach)
		row := cost[i*stride:]
		row[0], row[hi-lo+2] = outside, outside
		fillRow(row[1:], cost[at(i-1, lo-1):], b[lo-1:hi], a[i-1])
	}

	// With the diagonal preferred, a run never turns a corner: each has one point more than it has steps.
	stretched, inRun := 0, false
	for i, j := n, m; i > 1 || j > 1; {
		diagonal, above, left := cost[at(i-1, j-1)], cost[at(i-1, j)], cost[at(i, j-1)]
		switch {
		case diagonal <= above && diagonal <= left:
			i, j, inRun = i-1, j-1, false
			continue
		case above <= left:
			i--
		default:
			j--
		}
		if stretched++; !inRun {
			stretched, inRun = stretched+1, true
		}
	}
	return float64(stretched) / float64(n+m)
}

// fillRow is the inner loop. previous starts one column before row and slopes.
//
//go:noinline
func fillRow(row, previous, slopes []int64, slope int64) {
	diagonal, left := previous[0], int64(outside)
	row, previous = row[:len(slopes)], previous[1:][:len(slopes)]
	for j, s := range slopes {
		above := previous[j]
		left = min(min(diagonal, above), left) + (s-slope)*(s-slope)
		row[j], diagonal = left, above
	}
}

func coarser(slopes []int64, shift int) []int64 {
	out := make([]int64, len(slopes))
	for i, s := range slopes {
		out[i] = s >> shift
	}
	return out
}

// Matrix returns the distance of every pair, the earlier of the two as t, using all cores. If progress is not nil it
// is called, from several goroutines, with the number of pairs just finished. The only error is the context's.
func Matrix(ctx context.Context, sequences []Sequence, progress func(pairs int)) ([][]float64, error) {
	n := len(sequences)
	d := make([][]float64, n)
	for i := range d {
		d[i] = make([]float64, n)
	}
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			var w table
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				for j := i + 1; j < n && ctx.Err() == nil; j++ {
					d[i][j] = w.distance(sequences[i], sequences[j])
					d[j][i] = d[i][j]
				}
				if progress != nil {
					progress(n - 1 - i)
				}
			}
		})
	}
	workers.Wait()
	return d, ctx.Err()
}
