package figures

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

func build(t *testing.T, from func(context.Context) (figure, error)) figure {
	t.Helper()
	f, err := from(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func want(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestFigure2(t *testing.T) {
	f := build(t, waits)
	share, exact, miller := f.column("g_over_tau"), f.column("exact_wait"), f.column("miller_wait")
	for c, waits := range map[float64][2]float64{0.31: {61.17, 67.85}, 0.5: {18.21, 18.63}, 1: {0, 0}} {
		want(t, fmt.Sprint("the exact wait at ", c), exact[slices.Index(share, c)], waits[0], 0.005)
		want(t, fmt.Sprint("Miller's wait at ", c), miller[slices.Index(share, c)], waits[1], 0.005)
	}
	for i, simulated := range f.column("simulated_wait") {
		noise := 0.05 + 0.03*exact[i]
		if share[i] < 0.35 { // near full load, 1000 cycles hold few independent busy periods
			noise = 0.25 * exact[i]
		}
		want(t, fmt.Sprint("the simulated wait at ", share[i]), simulated, exact[i], noise)
	}
	if !strings.Contains(f.Note, "Newell") {
		t.Error("it does not say that Newell's curve is left out")
	}
}

func TestFigures6And7(t *testing.T) {
	both, one := build(t, twoPrivateFlows), build(t, onePrivateFlow)
	for column, value := range map[string]float64{
		"sigma1": 5, "miller_p1": 0.47141, "miller_p2": 0.44993, "miller_d1": 0.05139, "miller_d2": 0.02727,
		"exact_p1": 0.47381, "exact_p2": 0.45227, "exact_d1": 0.04784, "exact_d2": 0.02608,
	} {
		want(t, column, both.column(column)[0], value, 5e-6)
	}
	want(t, "the last deadline", slices.Max(one.column("sigma1")), 15, 0)
	for i, sigma := range both.column("sigma1") {
		for _, rate := range []string{"miller_p", "miller_d"} {
			if lead := both.column(rate + "1")[i] - both.column(rate + "2")[i]; sigma != 10 && (lead > 0) != (sigma < 10) {
				t.Errorf("at %v the tighter deadline does not get the larger %s", sigma, rate)
			}
		}
		want(t, "the real rate beside an open flow", one.column("exact_p1")[i], 0.5, 1e-12)
		want(t, "the open flow's dummy rate", one.column("miller_d2")[i], 0, 0)
		if one.column("miller_p1")[i] <= both.column("miller_p1")[i] {
			t.Errorf("at %v an open neighbour does not leave more", sigma)
		}
	}
}

func TestCostOfALoadWorkedByHand(t *testing.T) {
	// On-slots are 0 to 4 and 10 to 14 ms. The packets leave at 0, 1, 10 and 11 ms.
	const ms = time.Millisecond
	f := build(t, Pages{loads: []load{{"a", []time.Duration{0, 0, 6 * ms, 7 * ms}}}}.costAtHalf)
	for column, value := range map[string]float64{
		"raw_seconds": 0.007, "shaped_seconds": 0.011, "raw_packets": 4, "shaped_packets": 7, "mean_wait_seconds": 0.00225,
	} {
		want(t, column, f.column(column)[0], value, 1e-12)
	}
}

func TestShapedLoadsOfOneDurationLookTheSame(t *testing.T) {
	pages := Synthetic()
	for i, l := range pages.loads {
		pages.loads[i].times = append(l.times, 10*time.Second)
	}
	f := build(t, pages.distances)
	if raw, shaped := slices.Min(f.column("f_raw")), slices.Max(f.column("f_shaped")); len(f.Rows) != 45 || raw < 0.3 || shaped != 0 {
		t.Errorf("%d pairs, at least %v apart raw and up to %v shaped", len(f.Rows), raw, shaped)
	}
}

func visit(name, label string, packets int, gap time.Duration) *trace.Trace {
	t := &trace.Trace{Name: name, Label: label, Packets: []trace.Packet{{Size: 100}}}
	for i := range packets {
		t.Packets = append(t.Packets, trace.Packet{Time: time.Second + time.Duration(i)*gap, Size: 100, Up: true})
	}
	return t
}

func TestChoose(t *testing.T) {
	const ms = time.Millisecond
	pages, warnings, err := Choose([]*trace.Trace{
		visit("a-few", "a", 5, ms), visit("a-usual", "a", 100, ms), visit("a-slow", "a", 100, 9*ms), visit("b-usual", "b", 100, ms),
		visit("b-mute", "b", 0, ms), visit("huge", "", 5000, ms), visit("long", "", 50, time.Second), visit("tiny", "", 1, ms),
	})
	var got []string
	for _, l := range pages.loads {
		got = append(got, fmt.Sprint(l.name, " ", len(l.times), " ", l.times[0]))
	}
	if want := []string{"a-usual 100 0s", "b-usual 100 0s", "huge 2000 0s", "long 31 0s", "tiny 1 0s"}; err != nil || !slices.Equal(got, want) || len(warnings) != 3 {
		t.Errorf("%q, want %q; warnings %q; %v", got, want, warnings, err)
	}
	if _, _, err := Choose([]*trace.Trace{visit("a-1", "a", 9, ms), visit("a-2", "a", 9, ms)}); err == nil {
		t.Error("one page was enough")
	}
}

// These are the figures that docs/maths.md links to.
func TestFigures3To5OfRealPages(t *testing.T) {
	traces, _, err := trace.LoadDir(tracetest.Data(t, "web"), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	pages, _, err := Choose(traces)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, from := range []func(context.Context) (figure, error){pages.distances, pages.costAtHalf, pages.costAtHundredth} {
		f := build(t, from)
		if !strings.Contains(f.Note, "not the paper's traces") {
			t.Errorf("%s does not say whose traces it shows", f.Title)
		}
		for _, panel := range f.Panels {
			got = append(got, panel.Title)
		}
	}
	want := []string{
		"Raw: mean 0.658, standard deviation 0.067",
		"Slotted: mean 0.457, standard deviation 0.106",
		"Shaped: mean 0.099, standard deviation 0.083",
		"Duration: a packet waits 21 ms on average", "Packets: 6.91 dummies for each real one",
		"Duration: a packet waits 7.034 s on average", "Packets: 0.02 dummies for each real one",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}
