package sim

import (
	"context"
	"errors"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"pfshaper/internal/study/trace"
	"pfshaper/policy"
	"pfshaper/solver"
)

func run(t *testing.T, s Shaper, packets []trace.Packet, o Options) *Result {
	t.Helper()
	r, err := s.Run(t.Context(), packets, o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestWaitsAgreeWithTheMaths(t *testing.T) {
	const until = 1000 * time.Second
	block := Bare(ms, 50, 100)
	block.Block = true
	for name, c := range map[string]struct {
		shaper   Shaper
		arrivals []trace.Packet
		p, want  float64
	}{
		"a block":    {block, Bernoulli(0.3, 1e6, until, 100, 1), 0.3, solver.Wait(0.3, 50, 100)},
		"spread":     {Bare(ms, 50, 100), Bernoulli(0.3, 1e6, until, 100, 2), 0.3, 1.25},
		"one in ten": {Bare(ms, 1, 10), Bernoulli(0.05, 1e6, 4*until, 100, 3), 0.05, 9},
		"Poisson":    {Bare(ms, 1, 2), Poisson(0.3, 1e6, until, 100, 4), 0.3, 2.5},
	} {
		r := run(t, c.shaper, c.arrivals, Options{})
		if got := float64(r.MeanDelay()) / 1e6; math.Abs(got/c.want-1) > 0.03 || r.Delivered != int64(len(c.arrivals)) {
			t.Errorf("%s: %d of %d wait %.3f slots, want %.3f", name, r.Delivered, len(c.arrivals), got, c.want)
		}
		f := c.shaper.Flows[0]
		if got, want := float64(r.Dummy)/float64(r.Duration/ms), solver.DummyRate(c.p, int(f.G), int(f.Tau)); math.Abs(got/want-1) > 0.02 {
			t.Errorf("%s: %.4f dummies a slot, want %.4f", name, got, want)
		}
	}
}

func TestASmallCaseByHand(t *testing.T) {
	s := Bare(10*ms, 2, 4)
	s.Block = true
	r := run(t, s, []trace.Packet{{Time: 0, Size: 100}, {Time: 15 * ms, Size: 3100}}, Options{Frames: true})
	if got, want := trace.Times(r.Frames), []time.Duration{0, 10 * ms, 40 * ms, 50 * ms, 80 * ms}; !slices.Equal(got, want) {
		t.Errorf("frames at %v, want %v", got, want)
	}
	want := Counts{Packets: 4, Bytes: 3200, Delivered: 4, Real: 4, Dummy: 1, WireBytes: 5 * 1514, Delays: []time.Duration{0, 25 * ms, 35 * ms, 65 * ms}}
	if !reflect.DeepEqual(r.Counts, want) || r.Duration != 80*ms {
		t.Errorf("%+v until %v, want %+v", r.Counts, r.Duration, want)
	}
}

// The frames of a window are the same whatever the traffic, and skipping idle slots changes no count.
func TestFramesDoNotDependOnTraffic(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tau := rapid.Uint32Range(1, 20).Draw(t, "tau")
		s := Bare(ms, rapid.Uint32Range(1, tau).Draw(t, "g"), tau).WithDeadline(rapid.SampledFrom([]time.Duration{0, 20 * ms}).Draw(t, "deadline"))
		s.Block, s.Pack = rapid.Bool().Draw(t, "block"), rapid.Bool().Draw(t, "pack")
		packets := Poisson(rapid.Float64Range(0.001, 2).Draw(t, "p"), 1e6, time.Second, rapid.IntRange(1, 4000).Draw(t, "size"), 1)
		o := Options{Window: 700 * ms, Frames: true}
		idle, err1 := s.Run(t.Context(), nil, o)
		busy, err2 := s.Run(t.Context(), packets, o)
		o.Frames = false
		quick, err3 := s.Run(t.Context(), packets, o)
		whole, err4 := s.Run(t.Context(), packets, Options{})
		if err := errors.Join(err1, err2, err3, err4); err != nil {
			t.Fatal(err)
		}
		if !slices.Equal(idle.Frames, busy.Frames) || !reflect.DeepEqual(busy.Counts, quick.Counts) {
			t.Fatalf("%d frames idle, %d busy, %d counted", len(idle.Frames), len(busy.Frames), quick.Real+quick.Dummy)
		}
		if whole.Delivered+whole.Dropped != whole.Packets || s.Flows[0].MaxDelay == 0 && whole.Dropped != 0 {
			t.Fatalf("of %d packets, %d delivered and %d dropped", whole.Packets, whole.Delivered, whole.Dropped)
		}
	})
}

func TestPartialCover(t *testing.T) {
	packets, s := Bernoulli(0.3, 1e6, 100*time.Second, 100, 1), Bare(ms, 1, 2)
	full := run(t, s, packets, Options{})
	for _, q := range []float64{0, 0.25} {
		s.Silence = 1 - q
		r := run(t, s, packets, Options{})
		if got := float64(r.Dummy) / float64(full.Dummy); math.Abs(got-q) > 0.01 || !slices.Equal(r.Delays, full.Delays) {
			t.Errorf("cover %v: %.3f of the dummies, at a delay of %v and not %v", q, got, r.MeanDelay(), full.MeanDelay())
		}
	}
}

func TestEachMode(t *testing.T) {
	s := Bare(ms, 1, 2)
	s.Flows = []policy.Flow{
		{Mode: policy.Private, G: 1, Tau: 2, MaxDelay: 10 * ms}, {Mode: policy.Open, G: 1, Tau: 2},
		{Mode: policy.Bypass, Tau: 1}, {Mode: policy.Blocked, Tau: 1},
	}
	packets := Poisson(8, 1e6, 2*time.Second, 200, 1)
	for i := range packets {
		packets[i].Conn = uint32(i % 4)
	}
	flows := run(t, s, packets, Options{FlowOf: func(conn uint32) int { return int(conn) }}).Flows
	private, open, bypass, blocked := flows[0], flows[1], flows[2], flows[3]
	if private.MeanDelay() > 10200*time.Microsecond || math.Abs(private.Loss()-0.75) > 0.02 {
		t.Errorf("private, at four times its rate: delay %v, loss %.3f", private.MeanDelay(), private.Loss())
	}
	if open.Dropped+open.Dummy != 0 || open.WireBytes != 214*open.Packets {
		t.Errorf("open: %d dropped, %d dummies, %d bytes", open.Dropped, open.Dummy, open.WireBytes)
	}
	if bypass.Delivered != bypass.Packets || bypass.MeanDelay() != 0 || blocked.Loss() != 1 {
		t.Errorf("bypass: %d of %d; blocked: loss %v", bypass.Delivered, bypass.Packets, blocked.Loss())
	}
}

func TestBothEndsRunUntilTheLaterIsDone(t *testing.T) {
	for _, up := range []bool{true, false} {
		link := Link{Up: Bare(ms, 1, 1), Down: Bare(ms, 1, 1)}
		e, err := link.Run(t.Context(), []trace.Packet{{Size: 15000, Up: up}, {Size: 60, Up: !up}}, 0, true)
		if err != nil || e.Duration() != 9*ms || len(e.Up.Frames) != 10 || len(e.Frames()) != 20 {
			t.Errorf("%v: %d frames in %v", err, len(e.Frames()), e.Duration())
		}
	}
}

func TestRefusals(t *testing.T) {
	one := []trace.Packet{{Size: 100}, {Size: 100}}
	for _, s := range []Shaper{{}, Bare(0, 1, 1), Bare(ms, 0, 1), Bare(ms, 2, 1), Bare(time.Hour, 1, math.MaxUint32)} {
		if _, err := s.Run(t.Context(), one, Options{}); err == nil {
			t.Errorf("%+v runs", s)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Bare(ms, 1, 1).Run(ctx, one, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}
