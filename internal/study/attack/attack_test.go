package attack

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/fdist"
	"pfshaper/internal/study/trace"
)

const ms = time.Millisecond

// visits makes loads of pages that differ in size and duration, as many of each as the counts say.
func visits(counts ...int) (traces []*trace.Trace) {
	rng := rand.New(rand.NewPCG(1, 1))
	for page, n := range counts {
		for visit := range n {
			t := &trace.Trace{Name: fmt.Sprint(page, "-", visit), Label: fmt.Sprint(page)}
			for i := range 30 + 20*page + rng.IntN(3) {
				t.Packets = append(t.Packets, trace.Packet{Time: time.Duration(i)*10*ms + time.Duration(rng.IntN(5000))*time.Microsecond, Size: 1200, Up: i%5 == 0})
			}
			traces = append(traces, t)
		}
	}
	return traces
}

func attack(t *testing.T, traces []*trace.Trace, seed uint64) *Report {
	t.Helper()
	done := 0.0
	r, err := Run(t.Context(), traces, Options{RateBPS: 3e6, Seed: seed, Progress: func(_ string, share float64) { done = share }})
	if err != nil || math.Abs(done-1) > 1e-6 {
		t.Fatalf("progress ended at %v: %v", done, err)
	}
	return r
}

func TestOnlyShapingBothEndsAlwaysGivesExactlyChance(t *testing.T) {
	for _, counts := range [][]int{{7, 7, 7}, {2, 2}, {3, 11, 6, 11}, {13, 14}, {10, 10, 10, 10}} {
		for seed := range uint64(3) {
			r := attack(t, visits(counts...), seed)
			for _, s := range []Score{r.Shaped.Score, r.Shaped.FDistance, r.Shaped.Counts, r.Shaped.Forest} {
				if s.Correct != slices.Max(counts) || s.Accuracy != r.Chance {
					t.Errorf("visits %v: shaped scores %+v, but chance is %v", counts, s, r.Chance)
				}
			}
			for _, c := range []Case{r.Undefended, r.Slotted, r.UplinkOnly, r.UntilPageEnds} {
				if c.Forest.Accuracy < 0.95 {
					t.Errorf("visits %v: %s leaks, but the forest scores %v", counts, c.title, c.Forest.Accuracy)
				}
			}
		}
	}
}

// If a classifier saw the labels that it is tested on, it would do well on labels that mean nothing.
func TestShuffledLabelsGiveChance(t *testing.T) {
	traces := visits(40, 40, 40, 40)
	rand.New(rand.NewPCG(2, 2)).Shuffle(len(traces), func(i, j int) { traces[i].Label, traces[j].Label = traces[j].Label, traces[i].Label })
	for _, c := range attack(t, traces, 1).rows {
		if c.Accuracy > 0.25+3.5*math.Sqrt(0.25*0.75/160) {
			t.Errorf("%s: %v, but chance is 0.25", c.title, c.Accuracy)
		}
	}
}

func TestCosts(t *testing.T) {
	var traces []*trace.Trace
	for _, page := range []string{"a", "a", "b", "b", "lonely", ""} {
		traces = append(traces, &trace.Trace{Label: page, Packets: []trace.Packet{{Size: 100, Up: true}, {Time: 99 * ms, Size: 2900}}})
	}
	r := attack(t, traces, 1) // a slot every 4 ms: the answer leaves at 100 and 104 ms
	for _, want := range []struct {
		c             Case
		bytes, loaded float64
	}{
		{r.Undefended, 3000, 0.099}, {r.Slotted, 3 * 1500, 0.104}, {r.UplinkOnly, 250*1500 + 2900, 0.099},
		{r.UntilPageEnds, 2 * 27 * 1500, 0.104}, {r.Shaped, 2 * 250 * 1500, 0.104},
	} {
		if c := want.c; c.BytesPerLoad != want.bytes || c.DataRatio != want.bytes/3000 || math.Abs(c.LoadSeconds-want.loaded) > 1e-9 {
			t.Errorf("%s: %v bytes in %v s, want %v in %v", c.title, c.BytesPerLoad, c.LoadSeconds, want.bytes, want.loaded)
		}
	}
	if warnings := strings.Join(r.Warnings, "\n"); r.Traces != 4 || math.Round(r.Shaped.BytesPerDay) != 2*3e6/8*86400 ||
		!strings.Contains(warnings, `only visit to "lonely"`) || !strings.Contains(warnings, "3 traces are exact copies") {
		t.Errorf("%d traces, %v bytes a day, warnings:\n%s", r.Traces, r.Shaped.BytesPerDay, warnings)
	}
}

func TestRunsRepeatAndStop(t *testing.T) {
	if a, b := attack(t, visits(5, 5, 5), 7), attack(t, visits(5, 5, 5), 7); !reflect.DeepEqual(a, b) {
		t.Errorf("one seed, two reports:\n%+v\n%+v", a, b)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Run(ctx, visits(5, 5), Options{RateBPS: 1e6, Progress: func(string, float64) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted run gave %v", err)
	}
}

func TestWilsonsInterval(t *testing.T) {
	guesses := append(make([]int, 10), slices.Repeat([]int{1}, 90)...)
	if s := score(labels{of: make([]int, 100)}, guesses); fmt.Sprintf("%.4f %.4f", s.Low, s.High) != "0.0552 0.1744" {
		t.Errorf("10 of 100 gave %+v", s)
	}
}

func TestTamaraw(t *testing.T) {
	page := []trace.Packet{{Size: 700, Up: true}, {Size: 700, Up: true}, {Time: 100 * ms, Size: 60 * frameSize}}
	rng, least := rand.New(rand.NewPCG(1, 1)), 0
	for range 1000 {
		o := tamaraw(page, rng)
		up, down := trace.Direction(o.wire, true), trace.Direction(o.wire, false)
		if o.loaded != (9+59)*12*ms || len(up)%50 != 0 || len(down)%50 != 0 || len(down) < 100 ||
			up[49].Time != 49*40*ms || trace.Bytes(o.wire) != int64(frameSize*len(o.wire)) {
			t.Fatalf("%d frames up, %d down, loaded at %v", len(up), len(down), o.loaded)
		}
		if len(down) == 100 {
			least++
		}
	}
	if least < 440 || least > 560 {
		t.Errorf("%d of 1000 stop at the first multiple, want half", least)
	}
}

func TestFront(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var up, down, seconds float64
	for range 1000 {
		o := front([]trace.Packet{{Size: 100}, {Time: time.Minute, Size: 100, Up: true}}, rng)
		sent := trace.Direction(o.wire, true)
		up, down = up+float64(len(sent)-1)/1000, down+float64(len(o.wire)-len(sent)-1)/1000
		seconds += sent[(len(sent)-1)/2].Time.Seconds() / 1000
		if o.loaded != time.Minute || trace.Duration(o.wire) != time.Minute {
			t.Fatalf("the page ends at %v and the padding at %v", o.loaded, trace.Duration(o.wire))
		}
	}
	// The median of a Rayleigh distribution is 1.177 times its scale, and the mean scale is 4.5 s.
	if math.Abs(up-300) > 20 || math.Abs(down-700) > 45 || math.Abs(seconds-5.3) > 0.3 {
		t.Errorf("%v dummies up and %v down, around %v s", up, down, seconds)
	}
}

func TestThinningKeepsTheDuration(t *testing.T) {
	var views []view
	for _, n := range []int{3000, 6000, 6000} {
		packets := make([]trace.Packet, n)
		for i := range packets {
			packets[i] = trace.Packet{Time: time.Duration(i) * ms, Size: 1, Up: true}
		}
		views = append(views, newView(packets))
	}
	s, step := timeSequences(views)
	if near, far := fdist.Distance(s[1], s[2]), fdist.Distance(s[0], s[1]); step != 4 || near != 0 || math.Abs(far-1.0/3) > 0.01 {
		t.Errorf("one packet in %d: distances %v and %v, want 0 and a third", step, near, far)
	}
}
