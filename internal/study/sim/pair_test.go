package sim

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace"
)

const ms = time.Millisecond

// journey starts the usual laptop and server on a wide path, with all the noise that a busy host adds to arrivals.
func journey(t *testing.T, edit func(*PairConfig)) *Pair {
	t.Helper()
	wide := path.Config{Delay: 20 * ms, BPS: 100e6, Jitter: 10 * ms}
	c := PairConfig{Ends: [2]EndConfig{{RateBPS: 3e6, RateInBPS: 12e6, Drift: 1e-4}, {RateBPS: 30e6}}, Paths: [2]path.Config{wide, wide}, Seed: 1}
	if edit != nil {
		edit(&c)
	}
	s, err := NewPair(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.Close()
		if err := s.Err(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func (s *Pair) narrow(up, down float64) {
	s.ChangePath(Up, func(c *path.Config) { c.BPS = up })
	s.ChangePath(Down, func(c *path.Config) { c.BPS = down })
}

func (s *Pair) outage(d time.Duration) {
	s.ChangePaths(func(c *path.Config) { c.Down = true })
	s.Run(d)
	s.ChangePaths(func(c *path.Config) { c.Down = false })
}

// atFullRate returns an error unless both ends are paired, and send all that they may in full frames.
func (s *Pair) atFullRate() error {
	for side, e := range s.hosts {
		want := e.RateBPS
		if ask := s.hosts[1-side].RateInBPS; ask > 0 {
			want = min(want, ask)
		}
		if d := e.governor.status().Pair; e.sendingBPS() != want || d.Presence != pairing.Here || d.FrameSize != e.FrameSize || e.limitedByPath() {
			return fmt.Errorf("at %v end %d sends %.0f of %.0f bit/s: %+v", s.Now(), side, e.sendingBPS(), want, d)
		}
	}
	return nil
}

func expectFull(t *testing.T, s *Pair, after time.Duration) {
	t.Helper()
	s.Run(after)
	if err := s.atFullRate(); err != nil {
		t.Error(err)
	}
}

// watchSizes counts the frames of each size from now on.
func watchSizes(s *Pair) map[int]int {
	sizes := map[int]int{}
	s.OnFrame = func(_ Side, _ time.Duration, size int) { sizes[size]++ }
	return sizes
}

func TestTheLaptopSetsBothRates(t *testing.T) {
	s := journey(t, nil)
	expectFull(t, s, time.Second)
	s.SetRateIn(Laptop, 6e6)
	expectFull(t, s, 200*ms)
	s.Run(3 * time.Second)
	up, down := s.Decision(Laptop), s.Decision(Server)
	if up.CapBPS() != 0 || down.CapBPS() != 6e6 || down.PathBPS != 0 || up.PeerShareBPS != 30e6 || math.Abs(up.RateInBPS/6e6-1) > 0.02 ||
		time.Duration(up.RTT) < 40*ms || time.Duration(up.RTT) > 60*ms {
		t.Errorf("up: %+v\ndown: %+v", up, down)
	}
}

func TestAWidePathLowersNothing(t *testing.T) {
	for name, edit := range map[string]func(*PairConfig){
		"2% loss, reordering and repeats": func(c *PairConfig) {
			for i := range c.Paths {
				c.Paths[i].Loss, c.Paths[i].Reorder, c.Paths[i].Duplicate = 0.02, 0.05, 0.01
			}
		},
		"2% loss at low rates": func(c *PairConfig) {
			c.Paths[Up].Loss, c.Paths[Down].Loss, c.Ends[Laptop].RateBPS, c.Ends[Laptop].RateInBPS = 0.02, 0.02, 30e3, 200e3
		},
		"clocks 0.1% apart": func(c *PairConfig) { c.Ends[Laptop].Drift = 1e-3 },
		"a long way":        func(c *PairConfig) { c.Paths[Up].Delay, c.Paths[Down].Delay = 300*ms, 300*ms },
		"stalls of 100 ms":  func(c *PairConfig) { c.Paths[Down].Trace = append(slices.Repeat(path.Trace{100e6}, 20), 0) },
	} {
		s := journey(t, edit)
		expectFull(t, s, 5*time.Second)
		sizes := watchSizes(s)
		if spans := s.Measure(3 * time.Minute); spans[Up].Changes+spans[Down].Changes != 0 || len(sizes) != 1 {
			t.Errorf("%s: up %v; down %v; sizes %v", name, spans[Up], spans[Down], sizes)
		}
		if want := s.links[Down].Config().Loss; s.Rate(Down) > 1e6 &&
			(math.Abs(s.Decision(Server).Loss-want) > 0.01 || math.Abs(s.Decision(Laptop).LossIn-want) > 0.01) {
			t.Errorf("%s: the loss is told as %v and %v", name, s.Decision(Server).Loss, s.Decision(Laptop).LossIn)
		}
	}
}

// The first seconds are searched for signs of a rival, which neither chance nor an outage may be taken for.
func TestAWidePathStartsAtTheFullRate(t *testing.T) {
	for seed := range 20 * seeds() {
		s := journey(t, func(c *PairConfig) {
			c.Seed, c.Ends[Laptop].RateBPS = seed, 100e3*float64(1+seed%30)
			for i := range c.Paths {
				if seed%2 == 0 {
					c.Paths[i].Loss, c.Paths[i].Reorder = 0.02, 0.05
				}
			}
		})
		for s.Now() < 6*time.Second {
			if seed%2 == 1 && s.Now() == 700*ms {
				s.outage(time.Duration(1+seed%20) * 20 * ms)
			}
			if s.Run(50 * ms); s.Rate(Up) < s.hosts[Laptop].RateBPS || s.Rate(Down) < 12e6 {
				t.Fatalf("seed %d: at %v the rates are %v and %v", seed, s.Now(), s.Rate(Up), s.Rate(Down))
			}
		}
	}
}

func TestFollowsANarrowPath(t *testing.T) {
	for seed := range uint64(12) {
		s := journey(t, func(c *PairConfig) { c.Seed = seed })
		s.Run(time.Duration(seed%2) * 5 * time.Second) // Every other path is narrow from the start.
		s.narrow(1.5e6, 5e6)
		s.Run(5*time.Second + time.Duration(1-seed%2)*2*time.Second)
		call := s.Call(Up, 19*time.Second)
		for side, span := range s.Measure(20 * time.Second) {
			t.Logf("seed %d, end %d: %v", seed, side, span)
			if span.Filled < 0.7 || span.Loss > 0 || span.Delay > 30*ms || !s.hosts[side].limitedByPath() {
				t.Errorf("seed %d, end %d: %v", seed, side, span)
			}
		}
		if mean, _ := call.Delay(); call.Loss() > 0 || mean > 60*ms {
			t.Errorf("seed %d: a call loses %v and waits %v", seed, call.Loss(), mean)
		}
		if offer := s.Decision(Laptop).PeerShareBPS; offer < 4e6 || offer > 10e6 {
			t.Errorf("seed %d: the server offers %v over a path of 5e6", seed, offer)
		}
		s.narrow(100e6, 100e6)
		expectFull(t, s, 15*time.Second)
	}
}

func TestFollowsAPolicer(t *testing.T) {
	for _, loss := range []float64{0, 0.02} {
		s := journey(t, func(c *PairConfig) { c.Paths[Down].BPS, c.Paths[Down].Buffer, c.Paths[Down].Loss = 5e6, 6000, loss })
		s.Run(5 * time.Second)
		if span := s.Measure(time.Minute)[Down]; span.Filled < 0.7 || span.Loss > 0.02 {
			t.Errorf("with a random loss of %v it %v", loss, span)
		}
		s.narrow(100e6, 100e6)
		expectFull(t, s, 20*time.Second)
	}
}

func TestComesBackFromAHundredth(t *testing.T) {
	s := journey(t, func(c *PairConfig) { c.Ends[Laptop].RateInBPS, c.Ends[Server].RateBPS = 0, 80e6 })
	s.Run(time.Second)
	s.narrow(100e6, 0.8e6)
	s.Run(20 * time.Second)
	if span := s.Measure(10 * time.Second)[Down]; span.Filled < 0.7 || span.Loss > 0 {
		t.Error(span)
	}
	s.narrow(100e6, 100e6)
	expectFull(t, s, 20*time.Second)
}

func TestALongerRouteIsNoCongestion(t *testing.T) {
	s := journey(t, nil)
	s.Run(5 * time.Second)
	s.ChangePaths(func(c *path.Config) { c.Delay += 60 * ms })
	expectFull(t, s, 20*time.Second)
}

func TestFollowOffKeepsTheRate(t *testing.T) {
	s := journey(t, func(c *PairConfig) { c.Ends[Server].Fixed, c.Paths[Down].BPS = true, 5e6 })
	expectFull(t, s, 20*time.Second)
}

func TestAnOutageIsNoCongestion(t *testing.T) {
	for _, d := range []time.Duration{50 * ms, 300 * ms, time.Second, 2 * time.Second, 4 * time.Second, 9 * time.Second} {
		for _, suspend := range []bool{false, true} {
			s := journey(t, nil)
			s.Run(5 * time.Second)
			changes := s.Totals(Up).Changes + s.Totals(Down).Changes
			if suspend {
				s.Suspend(Laptop)
				s.Run(d)
				s.Resume(Laptop)
			} else {
				s.outage(d)
			}
			expectFull(t, s, 5*time.Second)
			if n := s.Totals(Up).Changes + s.Totals(Down).Changes - changes; n != 0 {
				t.Errorf("%v, suspended: %v: the caps changed %d times", d, suspend, n)
			}
		}
	}
}

func TestAwayAndBack(t *testing.T) {
	s := journey(t, func(c *PairConfig) { c.Paths[Down].BPS = 5e6 })
	s.Run(10 * time.Second)
	s.Suspend(Laptop)
	s.Run(11 * time.Second)
	before := s.Totals(Down).Frames
	if s.Run(10 * time.Second); s.Decision(Server).Presence != pairing.Away || s.Totals(Down).Frames-before != 10 {
		t.Errorf("%d frames in 10 s: %+v", s.Totals(Down).Frames-before, s.Decision(Server))
	}
	if s.Run(2 * time.Hour); s.Decision(Server).Presence != pairing.Gone {
		t.Errorf("after two hours: %+v", s.Decision(Server))
	}
	s.ChangePaths(func(c *path.Config) { c.BPS, c.Delay = 100e6, 90*ms }) // It wakes on another network.
	s.Resume(Laptop)
	expectFull(t, s, 2*time.Second)
	s.outage(time.Minute)
	expectFull(t, s, 3*time.Second)
}

func TestAPeerThatHearsNothingIsSentLittle(t *testing.T) {
	s := journey(t, nil)
	s.Run(5 * time.Second)
	s.ChangePath(Down, func(c *path.Config) { c.Down = true })
	if s.Run(12 * time.Second); s.Rate(Down) > pairing.MinRateBPS {
		t.Errorf("%v bit/s into a path that is down one way", s.Rate(Down))
	}
	s.ChangePath(Down, func(c *path.Config) { c.Down = false })
	expectFull(t, s, 3*time.Second)
}

func TestTheFarEndChanges(t *testing.T) {
	s := journey(t, nil)
	for _, software := range []Software{Pairing, PackingOnly, StockVPN} {
		expectFull(t, s, 2*time.Second)
		s.Restart(Server, software)
		s.Run(30 * time.Second)
		sizes := watchSizes(s)
		s.Run(time.Minute)
		paired, want := software == Pairing, 3e6
		if !paired {
			want = demand.DefaultStandbyBPS // A peer that has paired before is expected to again.
		}
		if d := s.Decision(Laptop); d.Paired != paired || d.Paired != (d.Version == 2) || s.Rate(Up) != want || len(sizes) != 1 {
			t.Errorf("software %d: %v bit/s, %+v, sizes %v", software, s.Rate(Up), d, sizes)
		}
		s.Restart(Server, Pairing)
	}
}

func TestAStockPeerIsSentOneSize(t *testing.T) {
	s := journey(t, func(c *PairConfig) { c.Ends[Server].Software = StockVPN })
	s.Run(3100 * ms)
	sizes := watchSizes(s)
	if s.Run(5 * time.Minute); len(sizes) != 1 {
		t.Error(sizes)
	}
}

func TestFramesFitTheMTU(t *testing.T) {
	for _, mtu := range []int{1280, 1400, 1000} {
		for _, when := range []string{"from the start", "for a late starter", "suddenly", "one way", "after sleep", "in standby"} {
			s := journey(t, func(c *PairConfig) {
				c.Ends = [2]EndConfig{{RateBPS: 500e3, Overhead: 80}, {RateBPS: 1e6, Overhead: 80}}
			})
			blackHole := func(c *path.Config) { c.MTU = mtu }
			if when != "from the start" && when != "for a late starter" {
				s.Run(5 * time.Second)
			}
			if s.ChangePath(Down, blackHole); when != "one way" {
				s.ChangePath(Up, blackHole)
			}
			switch when {
			case "for a late starter":
				s.Restart(Laptop, StockVPN)
				s.Run(time.Minute)
				s.Restart(Laptop, Pairing)
			case "after sleep":
				s.Suspend(Laptop)
				s.Run(4 * time.Minute)
				s.Resume(Laptop)
			case "in standby":
				s.SetSpent(Laptop, true)
				s.SetSpent(Server, true)
				s.Run(time.Minute)
				s.SetSpent(Laptop, false)
				s.SetSpent(Server, false)
			}
			if s.Run(4 * time.Second); mtu < 1280 {
				s.Run(3 * time.Second)
			}
			full := []trace.Packet{{Size: 1420}, {Time: 100 * ms, Size: 1420}}
			up, down := s.Play(Up, full), s.Play(Down, full)
			if s.Run(time.Second); up.Loss()+down.Loss() != 0 {
				t.Errorf("MTU %d %s: full packets do not pass: %+v, %+v", mtu, when, s.Decision(Laptop), s.Decision(Server))
			}
			s.Run(10 * time.Second)
			sizes := watchSizes(s)
			s.Run(time.Minute)
			probes := sizes[1420]
			if size := s.Decision(Server).FrameSize; size != (mtu-80)/16*16 || s.Rate(Down) != 1e6 || when != "one way" && probes > 6 {
				t.Errorf("MTU %d %s: %v bit/s in frames of %d bytes; sizes %v", mtu, when, s.Rate(Down), size, sizes)
			}
			s.ChangePaths(func(c *path.Config) { c.MTU = 0 })
			expectFull(t, s, 70*time.Second)
		}
	}
}

func TestAHoldStartsAtTheRateThatLastWorked(t *testing.T) {
	s := journey(t, func(c *PairConfig) { c.Paths[Down].BPS = 5e6 })
	s.Run(20 * time.Second)
	s.SetSpent(Server, true)
	s.Run(10 * time.Second)
	rival := s.Compete(Down, Cubic)
	s.Run(30 * time.Second)
	rival.Stop()
	s.Run(5 * time.Minute)
	s.SetSpent(Server, false)
	if span := s.Measure(time.Second)[Down]; span.Filled < 0.7 || span.Delay > 30*ms {
		t.Error(span)
	}
}

func TestTrafficSteersNothing(t *testing.T) {
	type frame struct {
		from Side
		at   time.Duration
		size int
	}
	run := func(busy bool) (frames []frame) {
		s := journey(t, func(c *PairConfig) {
			c.Paths[Down].Trace, c.Paths[Down].Loss, c.Paths[Up].MTU = path.Mobile(1e6, 12e6, time.Minute, 1), 0.01, 1400
		})
		s.OnFrame = func(from Side, at time.Duration, size int) { frames = append(frames, frame{from, at, size}) }
		rival := s.Compete(Down, Cubic)
		s.Run(time.Second)
		download := new(Flow)
		if busy {
			download = s.Download(Down, Cubic)
			s.Call(Up, time.Minute)
		}
		s.Run(30 * time.Second)
		rival.Stop()
		s.ChangePath(Up, func(c *path.Config) { c.BPS = 300e3 }) // The server brakes.
		if s.Run(30 * time.Second); s.Totals(Down).Changes < 100 || busy && download.Bytes < 5e6 {
			t.Errorf("%d changes of rate and %d bytes of traffic are too few to tell", s.Totals(Down).Changes, download.Bytes)
		}
		return frames
	}
	if !slices.Equal(run(false), run(true)) {
		t.Error("the frames' times or sizes depend on the traffic")
	}
}

func (e *host) limitedByPath() bool {
	d := e.governor.status().Pair
	return d.PathBPS > 0 && d.PathBPS <= e.RateBPS && d.PathBPS != d.RequestBPS && d.PathBPS == d.CapBPS()
}
