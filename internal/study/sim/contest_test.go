package sim

import (
	"cmp"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/study/sim/path"
)

var contestSeeds = flag.Int("contest-seeds", 1, "with how many seeds TestSharesWithGreedyTCP runs each contest")

// A contest is a pair and one greedy flow on one bottleneck.
type contest struct {
	rival    Algorithm
	bps      float64
	rtt      time.Duration
	rate     float64 // the pair's full rate, over the capacity
	tcpFirst bool
	buffer   time.Duration // what the bottleneck holds, or 0 for path.DefaultBuffer
	seed     uint64
	rivalRTT time.Duration // or 0 for the pair's
	fixed    bool          // the pair does not follow the path
}

func (c contest) run(t *testing.T) (s *Pair, rival *Flow, ours, theirs float64) {
	s = journey(t, func(config *PairConfig) {
		config.Ends = [2]EndConfig{{RateBPS: 1e6}, {RateBPS: c.rate * c.bps, Fixed: c.fixed}}
		config.Paths[Up] = path.Config{Delay: c.rtt / 2, Jitter: ms}
		config.Paths[Down] = path.Config{Delay: c.rtt / 2, Jitter: ms, BPS: c.bps, Buffer: int(c.bps / 8 * c.buffer.Seconds())}
		config.Seed = c.seed
	})
	if c.tcpFirst {
		s.Restart(Server, StockVPN)
	} else {
		s.Run(10 * time.Second)
	}
	rival = s.Compete(Down, c.rival)
	if ackTime := rival.ackTime; c.rivalRTT != 0 {
		rival.ackTime = func() int64 { return ackTime() + int64(c.rivalRTT-c.rtt) }
	}
	if c.tcpFirst {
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

// typical picks the contests that run without -all.
func (c contest) typical() bool { return c.bps == 5e6 && c.rtt == 40*ms }

// expectFair wants a quarter for each side, and the path for the pair once TCP has ended.
func (c contest) expectFair(t *testing.T) (ours, theirs float64) {
	s, rival, ours, theirs := c.run(t)
	if min(ours, theirs) < 0.25 {
		t.Errorf("%+v: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
	}
	c.expectRecovery(t, s, rival)
	return ours, theirs
}

func (c contest) expectRecovery(t *testing.T, s *Pair, rival *Flow) {
	rival.Stop()
	s.Run(10 * time.Second)
	if span := s.Measure(5 * time.Second)[Down]; span.Filled < min(0.7, c.rate) || span.Delay > 30*ms {
		t.Errorf("%+v: 10 s after TCP ends, it %v", c, span)
	}
}

func TestSharesWithGreedyTCP(t *testing.T) {
	// In these TCP has filled the buffer first, so the pair has never seen the path without a queue.
	hard := []contest{
		{rival: Cubic, bps: 20e6, rtt: 10 * ms, rate: 0.9, tcpFirst: true, seed: 1},
		{rival: Cubic, bps: 20e6, rtt: 40 * ms, rate: 0.9, tcpFirst: true, seed: 1},
		{rival: BBR, bps: 20e6, rtt: 100 * ms, rate: 0.3, tcpFirst: true, seed: 1},
	}
	rates := []float64{0.3, 0.5, 0.9, 3}
	if *all {
		rates = append(rates, 0.7, 0.8, 0.95)
	}
	for _, algorithm := range []Algorithm{Cubic, BBR} {
		count, leastOurs, leastTheirs := 0, 1.0, 1.0
		for seed := range uint64(*contestSeeds) {
			for _, c := range contests(algorithm, rates, 1+seed) {
				sampled := c.typical() || slices.Contains(hard, c)
				if (*all || sampled) && c != closeContest(c.seed) {
					ours, theirs := c.expectFair(t)
					count, leastOurs, leastTheirs = count+1, min(leastOurs, ours), min(leastTheirs, theirs)
				}
			}
		}
		t.Logf("in %d contests with %s the pair has at least %.0f%%, and TCP at least %.0f%%", count, algorithm, 100*leastOurs, 100*leastTheirs)
	}
}

// closeContest has a full rate of little over a quarter, and a second of queue, in which surveys are slow.
func closeContest(seed uint64) contest {
	return contest{rival: Cubic, bps: 2e6, rtt: 100 * ms, rate: 0.3, tcpFirst: true, seed: seed}
}

// One run of it falls either side of a quarter by chance, so it is judged over several.
func TestKeepsAQuarterOnAverageInALongQueue(t *testing.T) {
	const runs = 10
	var mean float64
	for seed := range uint64(runs) {
		c := closeContest(seed)
		s, rival, ours, theirs := c.run(t)
		if ours < 0.2 || theirs < 0.25 {
			t.Errorf("%+v: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
		}
		c.expectRecovery(t, s, rival)
		mean += ours / runs
	}
	if mean < 0.25 {
		t.Errorf("the pair has %.1f%% on average", 100*mean)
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

// fairOf returns in how many of the contests both sides keep a quarter.
func fairOf(t *testing.T, list []contest) (fair int) {
	for _, c := range list {
		s, _, ours, theirs := c.run(t)
		s.Close() // now, since there are many
		if min(ours, theirs) >= 0.25 {
			fair++
		}
	}
	return fair
}

// Not every contest in a small buffer can be fair. Most must be, and more than with a rate that does not follow.
func TestSmallerBuffers(t *testing.T) {
	for _, algorithm := range []Algorithm{Cubic, BBR} {
		for _, buffer := range []time.Duration{100 * ms, 0, 20 * ms} { // 0 is one round trip's worth
			var following, fixed []contest
			for _, c := range contests(algorithm, []float64{0.3, 0.5, 0.9, 3}, 1) {
				if !*all && !c.typical() {
					continue
				}
				c.buffer = cmp.Or(buffer, c.rtt)
				following = append(following, c)
				c.fixed = true
				fixed = append(fixed, c)
			}
			fair, control := fairOf(t, following), fairOf(t, fixed)
			t.Logf("%s in a buffer of %v: %d of %d are fair, and %d at a fixed rate", algorithm, buffer, fair, len(following), control)
			if 2*fair <= len(following) || fair <= control {
				t.Error("want most to be fair, and more than at a fixed rate")
			}
		}
	}
}

// randomContest draws each figure evenly on a logarithmic scale. The buffer holds 8 packets at least.
func randomContest(seed uint64) contest {
	random := rand.New(rand.NewPCG(seed, 5))
	draw := func(least, most float64) float64 { return least * math.Pow(most/least, random.Float64()) }
	c := contest{rival: []Algorithm{Cubic, BBR}[seed%2], tcpFirst: seed%4 < 2, seed: seed}
	c.bps, c.rate, c.rtt = draw(2e6, 25e6), draw(0.3, 3), time.Duration(draw(10, 150))*ms
	c.buffer = time.Duration(draw(max(15, 8*outerSegment*8e3/c.bps), 800)) * ms
	c.rivalRTT = time.Duration(draw(0.5, 2) * float64(c.rtt))
	return c
}

// A rival is hidden if the pair saw nothing that it may act on. That must only happen to a full rate that just fits.
func TestRandomContests(t *testing.T) {
	count := 20
	if *all {
		count = 2000
	}
	hidden, unfair, least := 0, 0, 1.0
	for seed := range uint64(count) {
		c := randomContest(seed)
		s, _, ours, theirs := c.run(t)
		s.Close() // now, since there are many
		switch worst := min(ours, theirs); {
		case worst >= 0.25:
			continue
		case s.Totals(Down).Changes == 0 && c.rate > 0.7 && c.rate < 1:
			hidden++
		default:
			unfair, least = unfair+1, min(least, worst)
		}
		t.Logf("%+v: the pair has %.0f%%, and TCP %.0f%%", c, 100*ours, 100*theirs)
	}
	t.Logf("of %d contests, the rival is hidden in %d; %d more are unfair, and leave one side %.0f%% or more", count, hidden, unfair, 100*least)
	if hidden > count/100 || unfair > count/100 || least < 0.1 {
		t.Error("want at most 1% of each kind, and 10% or more")
	}
}

// BBR goes on through loss that it causes itself. Giving way to that loss would leave the pair almost nothing.
func TestKeepsItsShareBesideBBRInAShortBuffer(t *testing.T) {
	for _, c := range []contest{
		{rival: BBR, bps: 2e6, rtt: 100 * ms, rate: 0.5, buffer: 100 * ms, seed: 1},
		{rival: BBR, bps: 5e6, rtt: 40 * ms, rate: 3, buffer: 20 * ms, seed: 1},
		{rival: BBR, bps: 20e6, rtt: 100 * ms, rate: 0.3, buffer: 50 * ms, seed: 1},
	} {
		c.expectFair(t)
	}
}

// The rate is not yet the full one, so loss alone may be taken as a sign.
func TestFindsARivalInAPolicer(t *testing.T) {
	contest{rival: Cubic, bps: 20e6, rtt: 10 * ms, rate: 3, buffer: 10 * ms, seed: 1}.expectFair(t)
}

func TestRandomLossIsNoRival(t *testing.T) {
	for _, rate := range []float64{500e3, 3e6} {
		s := journey(t, func(c *PairConfig) { c.Ends[Laptop].RateBPS, c.Paths[Up].BPS, c.Paths[Up].Loss = rate, 1.2*rate, 0.02 })
		s.Run(5 * time.Second)
		rival := s.Compete(Up, BBR)
		s.Run(30 * time.Second)
		if share := 8 * float64(rival.Bytes) / 30 / (1.2 * rate); share < 0.25 {
			t.Errorf("%v bit/s: the rival has %.0f%%", rate, 100*share)
		}
		rival.Stop()
		expectFull(t, s, 20*time.Second)
	}
}

func TestHeavyRandomLossKeepsMostOfTheRate(t *testing.T) {
	for _, loss := range []float64{0.05, 0.15, 0.35} {
		s := journey(t, func(c *PairConfig) { c.Paths[Up].Loss = loss })
		s.Run(30 * time.Second)
		if span := s.Measure(2 * time.Minute)[Up]; span.SentBPS < 0.7*3e6 {
			t.Errorf("at a loss of %v it %v", loss, span)
		}
	}
}
