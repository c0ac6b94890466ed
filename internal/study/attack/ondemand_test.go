package attack

import (
	"testing"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

func attackOnDemand(t *testing.T, all []*trace.Trace, o Options) (c OnDemand) {
	t.Helper()
	traces, l, _, err := label(all)
	if err != nil {
		t.Fatal(err)
	}
	views, err := c.replay(t.Context(), traces, l, o)
	if err == nil {
		err = c.classify(t.Context(), views, l, 1, func(float64) {})
	}
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestOnDemandLeaksOnlyWhatOutlastsAHold(t *testing.T) {
	traces := visits(10, 10)
	for i, visit := range traces {
		visit.Packets = []trace.Packet{{Size: 50_000}}
		if i >= 10 {
			visit.Packets = append(visit.Packets, trace.Packet{Time: 4 * time.Second, Size: 50_000})
		}
	}
	for hold, want := range map[time.Duration]float64{2 * time.Second: 1, 10 * time.Second: 0.5} {
		c := attackOnDemand(t, traces, Options{RateBPS: 1e6, RateInBPS: 3e6, Hold: hold})
		if c.BestGuess.Accuracy != want || c.Accuracy != want {
			t.Errorf("holds of %v: the best guess scores %v and the best attack %v, want %v", hold, c.BestGuess.Accuracy, c.Accuracy, want)
		}
	}
}

func TestTheBoundCountsPatternsAndConcedesOutliers(t *testing.T) {
	var bits, pages []int
	for i := range 100 {
		bits, pages = append(bits, 1), append(pages, i%20)
	}
	if got := bound(bits, pages); got != 0.1 {
		t.Errorf("one bit names %v of 20 pages, want two of them", got)
	}
	bits[0], bits[50] = 22, 3
	if got := bound(bits, pages); got != 0.12 {
		t.Errorf("with two visits that stand out, the bound is %v", got)
	}
}

func TestOnDemandHidesThePublicPages(t *testing.T) {
	traces, _, err := trace.LoadDir(tracetest.Data(t, "web"), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if c := attackOnDemand(t, traces, Options{RateBPS: 1e6, RateInBPS: 13e6}); max(c.Accuracy, c.BestGuess.Accuracy) > 0.05 || c.Bound != 0.08 {
		t.Errorf("%+v", c)
	}
}
