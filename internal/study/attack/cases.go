package attack

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	// frameSize is that of every defence. Like the traces it counts IP bytes, with no link's or tunnel's header.
	frameSize = 1500
	maxFrames = 1e6 // each way in a window: all are held in memory
)

// An outcome is one visit under a defence.
type outcome struct {
	wire   []trace.Packet // what the eavesdropper sees
	loaded time.Duration  // when the page's last byte left
}

// A defence is one row of the report.
type defence struct {
	title  string
	result *Case
	apply  func(packets []trace.Packet, rng *rand.Rand) (outcome, error)
	views  []view // in place of apply, for a defence that has been replayed already
}

// A shaper replays visits through the daemon's schedule and queue. It has no deadline: a replay cannot slow down or
// send again as TCP would, so packets wait instead of being dropped, and the cost shows as load time.
type shaper struct {
	sim.Link
	window time.Duration // whole seconds, and longer than the longest shaped visit
}

func newShaper(ctx context.Context, traces []*trace.Trace, o Options) (*shaper, error) {
	end := func(bps float64) sim.Shaper {
		s := sim.Bare(0, 1, 1)
		s.SlotNS, s.MTU, s.Header, s.FrameSize, s.WireSize = 8e9*frameSize/bps, frameSize, 0, frameSize, frameSize
		return s
	}
	s := &shaper{Link: sim.Link{Up: end(o.RateBPS), Down: end(o.RateInBPS)}}
	loaded := make([]time.Duration, len(traces))
	err := parallel.Each(ctx, len(traces), func(i int) error {
		t := traces[i]
		if float64(trace.Duration(t.Packets))/min(s.Up.SlotNS, s.Down.SlotNS)+float64(trace.Bytes(t.Packets))/frameSize > maxFrames ||
			trace.Duration(t.Packets) > maxFrames*tamarawDown {
			return fmt.Errorf("%s is too long to attack at %s: it lasts %s and holds %s, and may take %.0f frames at most; "+
				"cut it to one page load, or lower the rate", units.Text(t.Name), units.FormatRate(max(o.RateBPS, o.RateInBPS)),
				units.FormatTime(trace.Duration(t.Packets)), units.FormatBytes(float64(trace.Bytes(t.Packets))), maxFrames)
		}
		e, err := s.Run(ctx, t.Packets, 0, false)
		if err == nil {
			loaded[i] = e.Duration()
		}
		return err
	})
	s.window = slices.Max(loaded).Truncate(time.Second) + time.Second
	return s, err
}

// cases lists the rows of the report, in order.
func (r *Report) cases(ctx context.Context, s *shaper, onDemand []view) []defence {
	shaped := func(link sim.Link, window time.Duration) func([]trace.Packet, *rand.Rand) (outcome, error) {
		return func(packets []trace.Packet, _ *rand.Rand) (outcome, error) {
			e, err := link.Run(ctx, packets, window, true)
			if err != nil {
				return outcome{}, err
			}
			return outcome{e.Frames(), e.Duration()}, nil
		}
	}
	silent := s.Link
	silent.Up.Silence, silent.Down.Silence = 1, 1
	r.UplinkOnly.BytesPerDay, r.Shaped.BytesPerDay = s.Up.BytesPerDay(), s.Up.BytesPerDay()+s.Down.BytesPerDay()
	return append([]defence{
		{title: "undefended", result: &r.Undefended, apply: direct(undefended)},
		{title: "slotted, no dummies", result: &r.Slotted, apply: shaped(silent, 0)},
		{title: "uplink only, always on", result: &r.UplinkOnly, apply: shaped(sim.Link{Up: s.Up, Down: sim.Unshaped(frameSize, 0)}, s.window)},
		{title: "both ends, until the page ends", result: &r.UntilPageEnds, apply: shaped(s.Link, 0)},
		{title: "both ends, on demand", result: &r.OnDemand.Case, views: onDemand},
		{title: "both ends, always on", result: &r.Shaped, apply: shaped(s.Link, s.window)},
	}, published(&r.Tamaraw, &r.Front)...)
}

// direct makes a defence of one that cannot fail.
func direct(f func([]trace.Packet, *rand.Rand) outcome) func([]trace.Packet, *rand.Rand) (outcome, error) {
	return func(packets []trace.Packet, rng *rand.Rand) (outcome, error) { return f(packets, rng), nil }
}

func undefended(packets []trace.Packet, _ *rand.Rand) outcome {
	return outcome{packets, trace.Duration(packets)}
}
