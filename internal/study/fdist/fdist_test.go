package fdist

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func sequence(unit time.Duration, times ...int) Sequence {
	out := make([]time.Duration, len(times))
	for i, t := range times {
		out[i] = time.Duration(t) * unit
	}
	return New(out)
}

func TestThePapersExampleAtAnyScale(t *testing.T) {
	for _, unit := range []time.Duration{time.Microsecond, time.Second, 100 * time.Hour} {
		a, b := sequence(unit, 0, 10, 18, 24, 32, 38, 42), sequence(unit, 0, 8, 18, 26, 32, 36)
		if got := Distance(a, b); got != 5.0/13 {
			t.Errorf("in units of %v: F = %v, want 5/13", unit, got)
		}
	}
}

func TestEmptySequences(t *testing.T) {
	if same, other := Distance(New(nil), New(nil)), Distance(New(nil), sequence(1, 0)); same != 0 || other != 1 {
		t.Errorf("got %v and %v, want 0 and 1", same, other)
	}
}

// obvious fills the whole table, writes the path down and cuts it into runs.
func obvious(a, b []int64) float64 {
	n, m := len(a), len(b)
	cost := map[[2]int]float64{{-1, -1}: 0}
	best := func(i, j int) (from [2]int, least float64) {
		least = math.Inf(1)
		for _, p := range [][2]int{{i - 1, j - 1}, {i - 1, j}, {i, j - 1}} {
			if c, ok := cost[p]; ok && c < least {
				from, least = p, c
			}
		}
		return from, least
	}
	for i := range n {
		for j := range m {
			if math.Abs(float64(i-j)) <= max(0.2*float64(min(n, m)), math.Abs(float64(n-m))) {
				_, least := best(i, j)
				cost[[2]int{i, j}] = least + math.Pow(float64(a[i]-b[j]), 2)
			}
		}
	}
	var path [][2]int
	for p := [2]int{n - 1, m - 1}; p[0] >= 0; p, _ = best(p[0], p[1]) {
		path = append(path, p)
	}
	shares := func(k, l int) bool {
		return l >= 0 && l < len(path) && (path[k][0] == path[l][0] || path[k][1] == path[l][1])
	}
	stretched := 0
	for k := range path {
		if shares(k, k-1) || shares(k, k+1) {
			stretched++
		}
	}
	return float64(stretched) / float64(n+m)
}

func TestAgainstTheObviousTwin(t *testing.T) {
	var reused table
	rapid.Check(t, func(t *rapid.T) {
		draw := func(name string) Sequence {
			times := rapid.SliceOfN(rapid.IntRange(0, 4), 1, 40).Draw(t, name)
			for i := 1; i < len(times); i++ {
				times[i] += times[i-1]
			}
			return sequence(time.Microsecond, times...)
		}
		a, b := draw("t"), draw("u")
		if got, want := reused.distance(a, b), obvious(a.slopes, b.slopes); got != want {
			t.Fatalf("F = %v, want %v", got, want)
		}
	})
}
