package attack

import (
	"fmt"
	"slices"
	"testing"

	"pfshaper/internal/study/fdist"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

// pageLoads returns the first visits to the first pages of the public data set.
func pageLoads(t *testing.T, pages, visits int) ([]*trace.Trace, labels) {
	t.Helper()
	all, _, err := trace.LoadDir(tracetest.Data(t, "web"), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	traces, l, _, err := label(slices.DeleteFunc(all, func(t *trace.Trace) bool {
		var page, visit int
		fmt.Sscanf(t.Name, "%d-%d", &page, &visit)
		return page >= pages || visit >= visits
	}))
	if err != nil || len(traces) != pages*visits {
		t.Fatalf("%d traces: %v", len(traces), err)
	}
	return traces, l
}

// fFigures returns the right guesses, and the mean distance within a page and between pages.
func fFigures(t *testing.T, sequences []fdist.Sequence, l labels) string {
	d, err := fdist.Matrix(t.Context(), sequences, nil)
	if err != nil {
		t.Fatal(err)
	}
	sum, n := map[bool]float64{}, map[bool]float64{}
	for i := range d {
		for j := range i {
			sum[l.of[i] == l.of[j]] += d[i][j]
			n[l.of[i] == l.of[j]]++
		}
	}
	guesses := l.nearest(func(i, j int) float64 { return d[i][j] })
	return fmt.Sprintf("%d %.4f %.4f", l.correct(guesses), sum[true]/n[true], sum[false]/n[false])
}

// The figures come with the data set, from an independent implementation.
func TestReferenceFigures(t *testing.T) {
	for _, want := range []struct {
		pages, visits int
		uplink, all   string
		counts        int
	}{
		{10, 20, "72 0.6095 0.6678", "99 0.7020 0.7730", 109},
		{25, 30, "208 0.6006 0.6545", "", 304},
	} {
		traces, l := pageLoads(t, want.pages, want.visits)
		var views []view
		var all []fdist.Sequence
		for _, visit := range traces {
			views, all = append(views, newView(visit.Packets)), append(all, fdist.New(trace.Times(visit.Packets)))
		}
		if got := l.correct(l.nearest(func(i, j int) float64 { return countDistance(&views[i], &views[j]) })); got != want.counts {
			t.Errorf("%d pages, counts: %d right, want %d", want.pages, got, want.counts)
		}
		uplink, step := timeSequences(views)
		if got := fFigures(t, uplink, l); got != want.uplink || step != 1 {
			t.Errorf("%d pages, F of the uplink (one packet in %d): %s, want %s", want.pages, step, got, want.uplink)
		}
		if want.all != "" {
			if got := fFigures(t, all, l); got != want.all {
				t.Errorf("%d pages, F of all packets: %s, want %s", want.pages, got, want.all)
			}
		}
	}
}
