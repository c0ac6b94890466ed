package attack

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// labels are the truth about a set of traces.
//
// Wherever a classifier cannot decide, it takes the page with the most visits, and then the first. That choice is the
// same for every trace, so traces that are all alike score exactly chance.
type labels struct {
	of     []int // each trace's page
	visits []int // each page's number of traces
}

// label numbers the pages. It leaves out traces with no label, and pages that cannot be both learnt and tested.
func label(all []*trace.Trace) (kept []*trace.Trace, l labels, warnings []string, err error) {
	counts, index := visitsByPage(all), map[string]int{}
	var unnamed, single []string
	for _, t := range all {
		switch {
		case t.Label == "":
			unnamed = append(unnamed, units.Text(t.Name))
			continue
		case counts[t.Label] == 1:
			single = append(single, fmt.Sprintf("%s (the only visit to %s)", units.Text(t.Name), units.Quote(t.Label)))
			continue
		}
		if _, known := index[t.Label]; !known {
			index[t.Label] = len(l.visits)
			l.visits = append(l.visits, counts[t.Label])
		}
		kept, l.of = append(kept, t), append(l.of, index[t.Label])
	}
	if len(l.visits) < 2 {
		return nil, l, nil, fmt.Errorf("an attack needs at least two pages with at least two visits each: "+
			"files named PAGE-VISIT.tsv, a folder of traces for each page, "+
			"a --label pattern for other file names, or an .npz file with labels y. %s",
			describePages(counts))
	}
	if unnamed != nil {
		warnings = append(warnings, fmt.Sprintf("skipped %s: the name is not PAGE-VISIT; --label takes a pattern for other file names", some(unnamed, 5)))
	}
	if single != nil {
		warnings = append(warnings, fmt.Sprintf("skipped %s; if the pages are wrong, give --label", some(single, 5)))
	}
	if len(kept) > MaxTraces {
		return nil, l, nil, fmt.Errorf("%d traces are more than the %d that can be compared pair by pair; use fewer pages or visits", len(kept), MaxTraces)
	}
	return kept, l, warnings, nil
}

// visitsByPage counts the traces that have each label.
func visitsByPage(traces []*trace.Trace) map[string]int {
	counts := map[string]int{}
	for _, t := range traces {
		if t.Label != "" {
			counts[t.Label]++
		}
	}
	return counts
}

// describePages lists the pages, so that the user sees whether the file names were understood.
func describePages(visits map[string]int) string {
	var pages []string
	for _, page := range slices.Sorted(maps.Keys(visits)) {
		pages = append(pages, fmt.Sprintf("%s (%d)", units.Text(page), visits[page]))
	}
	return "Pages (visits): " + cmp.Or(some(pages, 30), "none")
}

// some joins the first few items, and counts the rest.
func some(items []string, most int) string {
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

// chance is the accuracy of the best guess that ignores the traffic.
func (l labels) chance() float64 { return float64(slices.Max(l.visits)) / float64(len(l.of)) }

// correct counts the right guesses.
func (l labels) correct(guesses []int) (n int) {
	for i, guess := range guesses {
		if guess == l.of[i] {
			n++
		}
	}
	return n
}

// nearest guesses for each trace the page of the nearest other one: 1-NN, leave-one-out.
func (l labels) nearest(distance func(i, j int) float64) []int {
	guesses := make([]int, len(l.of))
	for i := range guesses {
		least := math.Inf(1)
		for j, page := range l.of {
			if j == i {
				continue
			}
			if d := distance(i, j); d < least || d == least && l.prefer(page, guesses[i]) {
				least, guesses[i] = d, page
			}
		}
	}
	return guesses
}

func (l labels) prefer(page, other int) bool {
	return cmp.Or(cmp.Compare(l.visits[other], l.visits[page]), cmp.Compare(page, other)) < 0
}

// deal spreads each page's visits evenly, at random, over n folds.
func (l labels) deal(n int, rng *rand.Rand) (foldOf []int) {
	order := rng.Perm(len(l.of))
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(l.of[a], l.of[b]) })
	foldOf = make([]int, len(order))
	for turn, i := range order {
		foldOf[i] = turn % n
	}
	return foldOf
}
