package pairsim

import (
	"flag"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/study/path"
	"pfshaper/internal/study/trace/tracetest"
)

// These tests log the figures of docs/pairing.md.

var all = flag.Bool("all", false, "run every seed and path of the benchmarks, and not a sample")

// callBesideDownload runs both for two minutes over a capacity trace.
func callBesideDownload(t *testing.T, trace path.Trace, seed uint64) (span Span, loss float64, delay time.Duration) {
	s := journey(t, func(c *Config) { c.Ends[Laptop].RateInBPS, c.Paths[Down].Trace, c.Seed = 25e6, trace, seed })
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

// A contest is a pair and one greedy flow on one bottleneck.
type contest struct {
	rival    Algorithm
	bps      float64
	rtt      time.Duration
	rate     float64 // the pair's full rate, over the capacity
	tcpFirst bool
}

// knownShort reports whether this is one of the contests in which a side is known to get under a quarter, as the limits
// in docs/pairing.md say. In all of them TCP filled the buffer first, so the pair never saw the path without a queue.
func (c contest) knownShort() bool {
	return slices.Contains([]contest{
		{Cubic, 20e6, 10 * ms, 0.9, true}, {Cubic, 20e6, 40 * ms, 0.9, true},
		{Cubic, 2e6, 100 * ms, 0.3, true}, {BBR, 20e6, 100 * ms, 0.3, true},
	}, c)
}

func (c contest) run(t *testing.T) (s *Sim, rival *Flow, ours, theirs float64) {
	s = journey(t, func(config *Config) {
		config.Ends = [2]EndConfig{{RateBPS: 1e6}, {RateBPS: c.rate * c.bps}}
		config.Paths[Up] = path.Config{Delay: c.rtt / 2, Jitter: ms}
		config.Paths[Down] = path.Config{Delay: c.rtt / 2, Jitter: ms, BPS: c.bps}
	})
	if c.tcpFirst {
		s.Restart(Server, StockVPN)
	} else {
		s.Run(10 * time.Second)
	}
	if rival = s.Compete(Down, c.rival); c.tcpFirst {
		s.Run(10 * time.Second)
		s.Restart(Server, Pairing)
	}
	s.Run(10 * time.Second)
	before := rival.Bytes
	ours = s.Measure(time.Minute)[Down].Filled
	return s, rival, ours, 8 * float64(rival.Bytes-before) / 60 / c.bps
}

func TestSharesWithGreedyTCP(t *testing.T) {
	capacities, rtts := []float64{5e6}, []time.Duration{40 * ms}
	if *all {
		capacities, rtts = []float64{2e6, 5e6, 20e6}, []time.Duration{10 * ms, 40 * ms, 100 * ms}
	}
	for _, algorithm := range []Algorithm{Cubic, BBR} {
		leastOurs, leastTheirs := 1.0, 1.0
		for _, bps := range capacities {
			for _, rtt := range rtts {
				for i, rate := range []float64{0.3, 0.3, 0.5, 0.5, 0.9, 0.9, 3, 3} {
					c := contest{algorithm, bps, rtt, rate, i%2 == 1}
					s, rival, ours, theirs := c.run(t)
					if c.knownShort() {
						t.Logf("%+v, a known limit: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
					} else if leastOurs, leastTheirs = min(leastOurs, ours), min(leastTheirs, theirs); min(ours, theirs) < 0.25 {
						t.Errorf("%+v: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
					}
					rival.Stop()
					s.Run(10 * time.Second)
					if span := s.Measure(5 * time.Second)[Down]; span.Filled < min(0.7, rate) || span.Delay > 30*ms {
						t.Errorf("%+v: 10 s after TCP ends, it %v", c, span)
					}
				}
			}
		}
		t.Logf("otherwise, beside %s the pair has at least %.0f%%, and TCP at least %.0f%%", algorithm, 100*leastOurs, 100*leastTheirs)
	}
}
