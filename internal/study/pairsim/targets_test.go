package pairsim

import (
	"cmp"
	"flag"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/study/path"
	"pfshaper/internal/study/trace/tracetest"
)

// These tests log the figures of docs/pairing.md.

var (
	all          = flag.Bool("all", false, "run every seed and path of the benchmarks, and not a sample")
	contestSeeds = flag.Int("contest-seeds", 1, "with how many seeds TestSharesWithGreedyTCP runs each contest")
)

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
	buffer   time.Duration // what the bottleneck holds, or 0 for path.DefaultBuffer
	seed     uint64
}

func (c contest) run(t *testing.T) (s *Sim, rival *Flow, ours, theirs float64) {
	s = journey(t, func(config *Config) {
		config.Ends = [2]EndConfig{{RateBPS: 1e6}, {RateBPS: c.rate * c.bps}}
		config.Paths[Up] = path.Config{Delay: c.rtt / 2, Jitter: ms}
		config.Paths[Down] = path.Config{Delay: c.rtt / 2, Jitter: ms, BPS: c.bps, Buffer: int(c.bps / 8 * c.buffer.Seconds())}
		config.Seed = c.seed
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

// contests returns every combination of these with three capacities, three round trips and both orders.
func contests(rival Algorithm, rates []float64, seed uint64) (list []contest) {
	for _, bps := range []float64{2e6, 5e6, 20e6} {
		for _, rtt := range []time.Duration{10 * ms, 40 * ms, 100 * ms} {
			for _, rate := range rates {
				for _, tcpFirst := range []bool{false, true} {
					list = append(list, contest{rival: rival, bps: bps, rtt: rtt, rate: rate, tcpFirst: tcpFirst, seed: seed})
				}
			}
		}
	}
	return list
}

// expectFair wants a quarter for each side, and the path for the pair once TCP has ended.
func (c contest) expectFair(t *testing.T) (ours, theirs float64) {
	s, rival, ours, theirs := c.run(t)
	if min(ours, theirs) < 0.25 {
		t.Errorf("%+v: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
	}
	rival.Stop()
	s.Run(10 * time.Second)
	if span := s.Measure(5 * time.Second)[Down]; span.Filled < min(0.7, c.rate) || span.Delay > 30*ms {
		t.Errorf("%+v: 10 s after TCP ends, it %v", c, span)
	}
	return ours, theirs
}

func TestSharesWithGreedyTCP(t *testing.T) {
	// In these TCP has filled the buffer first, so the pair has never seen the path without a queue.
	hard := []contest{
		{Cubic, 20e6, 10 * ms, 0.9, true, 0, 1}, {Cubic, 20e6, 40 * ms, 0.9, true, 0, 1},
		{Cubic, 2e6, 100 * ms, 0.3, true, 0, 1}, {BBR, 20e6, 100 * ms, 0.3, true, 0, 1},
	}
	rates := []float64{0.3, 0.5, 0.9, 3}
	if *all {
		rates = append(rates, 0.7, 0.8, 0.95)
	}
	for _, algorithm := range []Algorithm{Cubic, BBR} {
		count, leastOurs, leastTheirs := 0, 1.0, 1.0
		for seed := range uint64(*contestSeeds) {
			for _, c := range contests(algorithm, rates, 1+seed) {
				if *all || c.bps == 5e6 && c.rtt == 40*ms || slices.Contains(hard, c) {
					ours, theirs := c.expectFair(t)
					count, leastOurs, leastTheirs = count+1, min(leastOurs, ours), min(leastTheirs, theirs)
				}
			}
		}
		t.Logf("in %d contests with %s the pair has at least %.0f%%, and TCP at least %.0f%%", count, algorithm, 100*leastOurs, 100*leastTheirs)
	}
}

// The queue in these buffers never reaches the 30 ms at which the rate is cut, and cubic causes little loss.
func TestSharesAShortBuffer(t *testing.T) {
	for _, rtt := range []time.Duration{10 * ms, 40 * ms} {
		for _, rate := range []float64{0.3, 0.7, 0.9, 3} {
			contest{rival: Cubic, bps: 20e6, rtt: rtt, rate: rate, buffer: 20 * ms, seed: 1}.expectFair(t)
		}
	}
}

// Not every contest in a smaller buffer is fair, as the limits in docs/pairing.md say. This keeps the count from falling.
func TestSmallerBuffers(t *testing.T) {
	if !*all {
		t.Skip("needs -all")
	}
	for _, row := range []struct {
		rival  Algorithm
		buffer time.Duration // 0 for one round trip's worth
		want   int
	}{
		{Cubic, 100 * ms, 70}, {Cubic, 0, 56}, {Cubic, 20 * ms, 47},
		{BBR, 100 * ms, 63}, {BBR, 0, 33}, {BBR, 20 * ms, 29},
	} {
		list, fair := contests(row.rival, []float64{0.3, 0.5, 0.9, 3}, 1), 0
		leastOurs, leastTheirs := 1.0, 1.0
		for _, c := range list {
			c.buffer = cmp.Or(row.buffer, c.rtt)
			_, _, ours, theirs := c.run(t)
			if leastOurs, leastTheirs = min(leastOurs, ours), min(leastTheirs, theirs); min(ours, theirs) >= 0.25 {
				fair++
			}
		}
		t.Logf("%+v: %d of %d are fair; the pair has at least %.0f%%, and TCP at least %.0f%%", row, fair, len(list), 100*leastOurs, 100*leastTheirs)
		if fair < row.want {
			t.Errorf("%+v: only %d are fair", row, fair)
		}
	}
}

// Each direction's reports wait in the other's queue, so the cut comes late and the buffers are full by then.
func TestDrainsAPathTooNarrowBothWays(t *testing.T) {
	for _, row := range []struct {
		times  float64
		within time.Duration
	}{{3, 5 * time.Second}, {5, 7 * time.Second}, {10, 14 * time.Second}} {
		var longest time.Duration
		for seed := range seeds() {
			s := journey(t, func(c *Config) { c.Seed = seed })
			s.Run(5 * time.Second)
			s.narrow(3e6/row.times, 12e6/row.times)
			began := s.Now()
			for s.Run(time.Second); s.Now()-began <= 2*row.within; {
				if spans := s.Measure(500 * ms); max(spans[Up].Delay, spans[Down].Delay) < 100*ms {
					longest = max(longest, s.Now()-500*ms-began)
					break
				}
				longest = max(longest, s.Now()-began)
			}
		}
		if t.Logf("%v times too narrow: drained within %v", row.times, longest); longest > row.within {
			t.Errorf("want %v", row.within)
		}
	}
}
