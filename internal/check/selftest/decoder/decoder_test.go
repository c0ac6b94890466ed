package decoder

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

const windowNS = 50_000_000

// A sender is a dithered clock with a planted leak. The leak changes a frame in a window whose bit is 1.
type sender struct {
	tickNS  float64
	perTick int
	leak    func(r *rand.Rand, position int, f *Frame)
}

func (s sender) frames(r *rand.Rand, ticks int, busy func(atNS int64) bool) (frames []Frame) {
	for tick := range ticks {
		// A slow wander stands for the other guests of a shared machine.
		at := 1e9 + s.tickNS*(float64(tick)+0.1*min(max(r.NormFloat64(), -3), 3)) + 3e3*math.Sin(float64(tick)/3000)
		for position := range s.perTick {
			f := Frame{int64(at), 1514}
			if s.leak != nil && busy(f.AtNS) {
				s.leak(r, position, &f)
			}
			frames = append(frames, f)
			at += 30e3 + 20e3*r.Float64()
		}
	}
	return frames
}

func (s sender) attack(seed uint64, windows int) (Grid, Reading) {
	r := rand.New(rand.NewPCG(seed, 0))
	bits := make([]bool, windows)
	for i := range bits {
		bits[i] = r.IntN(2) == 1
	}
	const startNS = 3_000_000_000
	frames := s.frames(r, int(float64(2e9+windows*windowNS)/s.tickNS), func(at int64) bool {
		return at >= startNS && bits[min(int(at-startNS)/windowNS, windows-1)]
	})
	grid := Calibrate(frames[:int(2e9/s.tickNS)*s.perTick], s.tickNS/float64(s.perTick))
	reducer := NewReducer(grid, startNS, windowNS, windows)
	for _, f := range frames {
		reducer.Add(f)
	}
	return grid, Decode(reducer.Finish(), bits)
}

func TestPlantedLeaksAreRead(t *testing.T) {
	for name, c := range map[string]struct {
		sender
		accuracy float64
		feature  string
	}{
		// 50 ticks dithered by 100 µs leave 14 µs of noise a window, so no decoder can pass 76%.
		"ticks 20 µs late": {sender{1e6, 1, func(_ *rand.Rand, _ int, f *Frame) { f.AtNS += 20e3 }}, 0.69, "off the grid"},
		"first frame 1.5 µs late": {sender{968_960, 8, func(_ *rand.Rand, position int, f *Frame) {
			if position == 0 {
				f.AtNS += 1500
			}
		}}, 0.9, "1st gap"},
		"one tick in 40 stalls": {sender{968_960, 8, func(r *rand.Rand, position int, f *Frame) {
			if position == 7 && r.IntN(40) == 0 {
				f.AtNS += 25e3
			}
		}}, 0.75, "greatest"},
		"one frame in 20 is short": {sender{1_211_200, 2, func(r *rand.Rand, _ int, f *Frame) {
			if r.IntN(20) == 0 {
				f.Size--
			}
		}}, 0.97, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			grid, r := c.attack(1, 1000)
			t.Logf("accuracy %.3f, %v", r.Accuracy(), r.Telling[0])
			if grid.TickNS != c.tickNS {
				t.Errorf("found a tick of %v ns, want %v", grid.TickNS, c.tickNS)
			}
			if !r.Leaks() || r.Accuracy() < c.accuracy || !strings.Contains(r.Telling[0].Feature, c.feature) {
				t.Errorf("read %.3f by %q, want %.2f by %q", r.Accuracy(), r.Telling[0].Feature, c.accuracy, c.feature)
			}
		})
	}
}

// The drift is the slot clock's, 60 µs that last 20 ms. It leaves 45 µs of noise in a window's mean.
func TestAShiftIsReadThroughADriftingGrid(t *testing.T) {
	const tick, windows, startNS, shift = 500_000, 1000, 3_000_000_000, 30e3
	r := rand.New(rand.NewPCG(1, 0))
	bits := make([]bool, windows)
	for i := range bits {
		bits[i] = r.IntN(2) == 1
	}
	var frames []Frame
	drift, kept := 0.0, math.Exp(-tick/20e6)
	for at := int64(1e9); at < startNS+windows*windowNS; at += tick {
		drift = kept*drift + math.Sqrt(1-kept*kept)*60e3*r.NormFloat64()
		off := drift + 20e3*r.NormFloat64()
		if since := at - startNS; since >= 0 && bits[since/windowNS] && since%windowNS < windowNS*9/10 {
			off += shift
		}
		frames = append(frames, Frame{at + int64(off), 1514})
	}
	reducer := NewReducer(Calibrate(frames[:2e9/tick], tick), startNS, windowNS, windows)
	for _, f := range frames {
		reducer.Add(f)
	}
	// The mean alone allows 62%.
	if got := Decode(reducer.Finish(), bits); got.Accuracy() < 0.7 || !strings.Contains(got.Telling[0].Feature, "jumps") {
		t.Errorf("read %.3f by %q, want 0.7 by the jumps", got.Accuracy(), got.Telling[0].Feature)
	}
}

func TestNoLeakIsReadAtChance(t *testing.T) {
	right, guessed := 0, 0
	for seed := range uint64(12) {
		_, r := sender{tickNS: 1e6, perTick: 1 + int(seed%3)}.attack(seed, 300)
		if r.Leaks() {
			t.Errorf("seed %d: found a leak where there is none: %+v", seed, r)
		}
		right, guessed = right+r.Right, guessed+r.Guessed
	}
	if z := (float64(right) - float64(guessed)/2) / math.Sqrt(float64(guessed)/4); math.Abs(z) > 3 {
		t.Errorf("%d of %d right", right, guessed)
	}
}

func TestTreesFindWhatNoLineSeparates(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	f := Features{Names: []string{"spread", "noise", "more noise"}}
	var bits []bool
	for i := range 1000 {
		bits = append(bits, r.IntN(2) == 1)
		f.Rows = append(f.Rows, []float32{float32(r.NormFloat64()), r.Float32(), r.Float32()})
		if bits[i] {
			f.Rows[i][0] *= 6
		}
	}
	if got := Decode(f, bits).Accuracy(); got < 0.78 {
		t.Errorf("accuracy %.3f; the best possible is 0.85", got)
	}
}

func TestSilenceIsNoLeak(t *testing.T) {
	bits := make([]bool, 40)
	for i := range bits {
		bits[i] = i%3 == 0
	}
	if r := Decode(NewReducer(Calibrate(nil, 1e6), 0, windowNS, len(bits)).Finish(), bits); r.Leaks() || r.Guessed != 36 {
		t.Errorf("%+v", r)
	}
}

func TestOddTickIsFound(t *testing.T) {
	idle := sender{tickNS: 733_123, perTick: 3}.frames(rand.New(rand.NewPCG(1, 0)), 2700, nil)
	if got := Calibrate(idle, 100e3).TickNS; math.Abs(got/733_123-1) > 1e-4 {
		t.Errorf("tick %v ns", got)
	}
}

func TestInterval(t *testing.T) {
	// With no failure the lower end is the nth root of 0.025; the other rows are from tables.
	for _, c := range [][4]float64{{10, 10, math.Pow(0.025, 0.1), 1}, {0, 10, 0, 0.3085}, {5, 10, 0.1871, 0.8129}, {50, 100, 0.3983, 0.6017}} {
		if low, high := interval(int(c[0]), int(c[1])); math.Abs(low-c[2]) > 1e-4 || math.Abs(high-c[3]) > 1e-4 {
			t.Errorf("%v of %v: %.4f to %.4f, want %.4f to %.4f", c[0], c[1], low, high, c[2], c[3])
		}
	}
	if got := (Reading{High: 0.89}).BitsPerWindow(); math.Abs(got-0.5) > 0.001 {
		t.Errorf("89%% right carries %v bits, want 0.5", got)
	}
}

func BenchmarkGigabitSecond(b *testing.B) {
	r := rand.New(rand.NewPCG(1, 0))
	grid := Grid{TickNS: 400e3, burstGap: 20e3}
	for b.Loop() {
		reducer := NewReducer(grid, 0, windowNS, 20)
		for i := range int64(82_500) {
			reducer.Add(Frame{1 + i/33*400e3 + i%33*2000 + r.Int64N(500), 1514})
		}
		reducer.Finish()
	}
}

func BenchmarkDecodeFiveMinutes(b *testing.B) {
	for b.Loop() {
		sender{tickNS: 1e6, perTick: 10}.attack(1, 6000)
	}
}
