package sim

import (
	"flag"
	"testing"
	"time"

	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace/tracetest"
)

// These tests log the figures of docs/performance.md, and more.

var all = flag.Bool("all", false, "run every seed and path of the benchmarks, and not a sample")

// callBesideDownload runs both for two minutes over a capacity trace.
func callBesideDownload(t *testing.T, trace path.Trace, seed uint64) (span Span, loss float64, delay time.Duration) {
	s := journey(t, func(c *PairConfig) { c.Ends[Laptop].RateInBPS, c.Paths[Down].Trace, c.Seed = 25e6, trace, seed })
	s.Run(5 * time.Second)
	s.Download(Down, Cubic)
	call := s.Call(Down, 2*time.Minute)
	span = s.Measure(2 * time.Minute)[Down]
	s.Run(5 * time.Second)
	delay, p95 := call.Delay()
	t.Logf("seed %d: %v; the call loses %.2f%%, and waits %v, or %v at the 95th percentile",
		seed, span, 100*call.Loss(), delay.Round(ms), p95.Round(ms))
	return span, call.Loss(), delay
}

func seeds() uint64 {
	if *all {
		return 20
	}
	return 2
}

func TestStarlink(t *testing.T) {
	trace, err := path.LoadTrace(tracetest.Data(t, "starlink.txt"))
	if err != nil {
		t.Fatal(err)
	}
	for seed := range seeds() {
		if span, loss, delay := callBesideDownload(t, trace.Scaled(0.25), seed); span.Filled < 0.75 || loss >= 0.01 || delay >= 60*ms {
			t.Error("want 75% filled, under 1% lost and under 60 ms")
		}
	}
}

func TestMobileLink(t *testing.T) {
	for seed := range seeds() {
		if span, loss, _ := callBesideDownload(t, path.Mobile(1e6, 12e6, 130*time.Second, seed), seed); span.Filled < 0.55 || loss >= 0.03 {
			t.Error("want 55% filled, and under 3% lost")
		}
	}
}

// drainTime makes both directions so many times too narrow at a time, and returns for how long frames then wait over 200 ms.
func drainTime(t *testing.T, at time.Duration, times float64) (longest time.Duration) {
	for seed := range seeds() {
		s := journey(t, func(c *PairConfig) { c.Seed = seed })
		s.Run(at)
		s.narrow(3e6/times, 12e6/times)
		for s.Now() < at+40*time.Second {
			if spans := s.Measure(100 * ms); max(spans[Up].Delay, spans[Down].Delay) > 200*ms {
				longest = max(longest, s.Now()-at)
			}
		}
	}
	t.Logf("%v times too narrow from %v on: drained within %v", times, at, longest)
	return longest
}

// Each direction's reports wait in the other's queue, so the controllers hear of it late.
func TestDrainsAPathTooNarrowBothWays(t *testing.T) {
	for _, times := range []float64{3, 5, 10} {
		if drainTime(t, 5*time.Second, times) > 5*time.Second {
			t.Error("want 5 s")
		}
	}
}

// The buffers are full before the ends have paired, so neither knows how much of the delay is queue.
func TestDrainsAPathTooNarrowFromTheStart(t *testing.T) {
	if drainTime(t, 0, 3) > 10*time.Second || drainTime(t, 0, 10) > 25*time.Second {
		t.Error("want 10 s at 3 times, and 25 s at 10")
	}
}

// The other direction may be braked, but only until a report says that it is clear.
func TestOneDirectionNarrows(t *testing.T) {
	for times, within := range map[float64]time.Duration{2: 0, 10: 1500 * ms} {
		var longest time.Duration
		for seed := range seeds() {
			s := journey(t, func(c *PairConfig) { c.Seed = seed })
			s.Run(5 * time.Second)
			s.narrow(100e6, 12e6/times)
			for began := s.Now(); s.Now()-began < 15*time.Second; s.Run(25 * ms) {
				if s.Rate(Up) < 3e6 {
					longest = max(longest, s.Now()-began)
				}
			}
		}
		if t.Logf("%v times too narrow: the other direction is at its full rate from %v on", times, longest); longest > within {
			t.Errorf("want %v", within)
		}
	}
}
