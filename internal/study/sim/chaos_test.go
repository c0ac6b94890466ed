package sim

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"pfshaper/internal/study/sim/path"
)

var hours = flag.Int("hours", 4, "how many simulated hours TestNoPairStaysStuck runs")

// TestNoPairStaysStuck does a few random things to a pair, mends the path, and expects the full rate again.
func TestNoPairStaysStuck(t *testing.T) {
	for seed := range uint64(*hours) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 1))
			good := path.Config{Delay: 20 * ms, BPS: 20e6, Jitter: 10 * ms, Loss: 0.01}
			s := journey(t, func(c *PairConfig) {
				c.Seed, c.Paths = seed, [2]path.Config{good, good}
				c.Ends = [2]EndConfig{{RateBPS: 300e3, RateInBPS: 600e3, Drift: 4e-4 * (random.Float64() - 0.5)}, {RateBPS: 1e6}}
			})
			for s.Now() < time.Hour {
				var story []string
				for range 1 + random.IntN(6) {
					what := upset(s, random)
					d := time.Duration(random.Int64N(int64(200*time.Second) >> random.IntN(12)))
					story = append(story, fmt.Sprint(what, " at ", s.Now()))
					s.Run(d)
				}
				s.ChangePaths(func(c *path.Config) { *c = good })
				for side := range Side(2) {
					s.Resume(side)
					s.SetSpent(side, false)
					if s.hosts[side].Software != Pairing {
						s.Restart(side, Pairing)
					}
				}
				// The slowest cure is the next search for a larger MTU.
				deadline := s.Now() + 80*time.Second
				for s.Run(5 * time.Second); s.atFullRate() != nil; s.Run(time.Second) {
					if s.Now() > deadline {
						t.Fatalf("%v\nafter %q", s.atFullRate(), story)
					}
				}
			}
		})
	}
}

// upset does one thing to an end or to the path, and says what.
func upset(s *Pair, random *rand.Rand) string {
	side := Side(random.IntN(2))
	switch random.IntN(12) {
	case 0, 1:
		s.Suspend(side)
		return fmt.Sprint("suspend ", side)
	case 2:
		s.Resume(side)
		return fmt.Sprint("resume ", side)
	case 3, 4:
		software := Software(max(random.IntN(4)-1, 0))
		s.Restart(side, software)
		return fmt.Sprint("restart ", side, " as ", software)
	case 5:
		s.SetSpent(side, true)
		return fmt.Sprint("standby ", side)
	}
	c := s.links[side].Config()
	switch random.IntN(6) {
	case 0:
		c.Down = true
	case 1:
		c.Loss = random.Float64()
	case 2:
		c.BPS, c.Buffer = 20e3+5e5*random.Float64(), 3000<<random.IntN(7)
	case 3:
		c.MTU = 400 + random.IntN(1100)
	case 4:
		c.Delay = time.Duration(random.Int64N(int64(500 * ms)))
	case 5:
		c.Reorder, c.Duplicate, c.ReorderBy = 0.3, 0.1, time.Duration(random.Int64N(int64(3*time.Second)))
	}
	if s.ChangePath(side, func(p *path.Config) { *p = c }); random.IntN(2) == 0 {
		s.ChangePaths(func(p *path.Config) { *p = c })
		return fmt.Sprintf("both paths %+v", c)
	}
	return fmt.Sprintf("path %d %+v", side, c)
}
