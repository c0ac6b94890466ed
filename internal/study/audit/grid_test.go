package audit

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
)

func TestTheGridInACapture(t *testing.T) {
	for name, c := range map[string]struct {
		runs         int
		late         time.Duration // the most by which a hold begins after its point of the grid
		standbyBPS   float64
		oneWay       bool
		first, other Grid
		text         string
	}{
		"on the grid":       {runs: 14, late: 32 * ms, standbyBPS: 64e3, first: OnGrid, other: OnGrid, text: "begin on one grid of"},
		"off the grid":      {runs: 14, late: 100 * ms, standbyBPS: 64e3, first: OffGrid, other: GridUnknown, text: "scatter over"},
		"few holds":         {runs: 3, late: 1, standbyBPS: 64e3, first: GridUnknown, other: GridUnknown, text: "too few holds"},
		"a slow standby":    {runs: 14, late: 100 * ms, standbyBPS: 24e3, first: OffGrid, other: GridUnknown, text: "scatter over"},
		"an unknown leader": {runs: 14, late: 100 * ms, standbyBPS: 64e3, oneWay: true, first: GridUnknown, text: "cannot tell"},
	} {
		random := rand.New(rand.NewPCG(1, 1))
		var r sim.Holds
		for i := range time.Duration(c.runs) {
			at := i*9300*ms + time.Duration(random.Int64N(int64(c.late)))
			r.Down = append(r.Down, sim.Run{Start: at, End: at + 2000*ms})
			r.Up = append(r.Up, sim.Run{Start: at + 40*ms, End: at + 2040*ms})
		}
		frames := sim.OnDemand{UpBPS: 2e6, DownBPS: 3e6, StandbyBPS: c.standbyBPS}.Frames(r, 7*time.Second, r.Span()+14*time.Second)
		report := auditTrace(t, slices.DeleteFunc(frames, func(p trace.Packet) bool { return c.oneWay && p.Up }))
		for i, v := range report.Streams {
			want := []Grid{c.first, c.other}[i]
			if v.OnDemand == nil || v.OnDemand.Grid != want || (v.Verdict == Uneven) != (want == OffGrid) {
				t.Errorf("%s, %s: %s with the notes %q, want the grid %s", name, v.Name, v.Verdict, v.Notes, want)
			}
		}
		var text strings.Builder
		if err := report.Text(&text); err != nil || !strings.Contains(strings.Join(strings.Fields(text.String()), " "), c.text) {
			t.Errorf("%s: %v, want %q in\n%s", name, err, c.text, &text)
		}
	}
}

// gridOf judges a leader's runs, about a minute apart. place turns a point of its grid into the time of the capture.
func gridOf(runs int, random *rand.Rand, place func(at float64) float64) Grid {
	h := &Holds{StandbySize: 496, StandbyBPS: 64e3}
	var at float64
	for range runs {
		at += 31 + 0.1*float64(random.IntN(600))
		h.Runs = append(h.Runs, Full{Start: place(at), Lag: new(0.04), fromStandby: true, stretch: stretch{packets: 60001, last: 30}})
	}
	h.judgeGrid()
	return h.Grid
}

func TestSlowHoldsTellNothingOfTheGrid(t *testing.T) {
	h := &Holds{StandbySize: 496, StandbyBPS: 64e3, Runs: []Full{{fromStandby: true, stretch: stretch{packets: 601, last: 30}}}}
	if note := h.judgeGrid(); h.Grid != GridUnknown || !strings.Contains(note, "too far apart") {
		t.Errorf("with frames 50 ms apart the grid is %s: %s", h.Grid, note)
	}
}

func TestTheGridThroughHoursOfDrift(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		drift := (2*random.Float64() - 1) * 80e-6
		// The drift itself swings by 10 ppm, as with the temperature, and a start waits for a dithered standby frame.
		captured := func(at float64) float64 {
			return at*(1+drift) + 0.05*math.Sin(at/5000) + 0.032*random.Float64() + 0.015*random.Float64()
		}
		if got := gridOf(500, random, captured); got != OnGrid {
			t.Errorf("seed %d: a drift of %.0f ppm reads as %s", seed, 1e6*drift, got)
		}
		if got := gridOf(100, random, func(at float64) float64 { return captured(at) + 0.1*random.Float64() }); got != OffGrid {
			t.Errorf("seed %d: starts at random read as %s", seed, got)
		}
	}
}

func TestStartsAtRandomSeldomPassForAGrid(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for runs := range 12 {
		const trials = 500
		passed := 0
		for range trials {
			if gridOf(runs, random, func(at float64) float64 { return at + 0.1*random.Float64() }) == OnGrid {
				passed++
			}
		}
		if passed > mostLuck*trials {
			t.Errorf("%d runs at random pass %d times in %d", runs, passed, trials)
		}
	}
}
