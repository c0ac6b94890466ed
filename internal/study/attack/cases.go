package attack

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/replay"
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
}

// A shaper replays visits through the daemon's schedule and queue. It has no deadline: a replay cannot slow down or
// send again as TCP would, so packets wait instead of being dropped, and the cost shows as load time.
type shaper struct {
	replay.Shaper
	window time.Duration // whole seconds, and longer than the longest shaped visit
}

func newShaper(ctx context.Context, traces []*trace.Trace, o Options) (*shaper, error) {
	s := &shaper{Shaper: replay.Bare(0, 1, 1)}
	s.SlotNS, s.MTU, s.Header, s.FrameSize, s.WireSize = 8e9*frameSize/o.RateBPS, frameSize, 0, frameSize, frameSize
	loaded := make([]time.Duration, len(traces))
	err := parallel.Each(ctx, len(traces), func(i int) error {
		t := traces[i]
		if float64(trace.Duration(t.Packets))/s.SlotNS+float64(trace.Bytes(t.Packets))/frameSize > maxFrames ||
			trace.Duration(t.Packets) > maxFrames*tamarawDown {
			return fmt.Errorf("%s is too long to attack at %s: it lasts %s and holds %s, and may take %.0f frames at most; "+
				"cut it to one page load, or lower the rate", units.Text(t.Name), units.FormatRate(o.RateBPS),
				units.FormatTime(trace.Duration(t.Packets)), units.FormatBytes(float64(trace.Bytes(t.Packets))), maxFrames)
		}
		e, err := replay.Link{Up: s.Shaper, Down: s.Shaper}.Run(ctx, t.Packets, 0, false)
		if err == nil {
			loaded[i] = e.Duration()
		}
		return err
	})
	s.window = slices.Max(loaded).Truncate(time.Second) + time.Second
	return s, err
}

// cases lists the rows of the report, in order.
func (r *Report) cases(ctx context.Context, s *shaper) []defence {
	shaped := func(link replay.Link, window time.Duration) func([]trace.Packet, *rand.Rand) (outcome, error) {
		return func(packets []trace.Packet, _ *rand.Rand) (outcome, error) {
			e, err := link.Run(ctx, packets, window, true)
			if err != nil {
				return outcome{}, err
			}
			return outcome{e.Frames(), e.Duration()}, nil
		}
	}
	direct := func(f func([]trace.Packet, *rand.Rand) outcome) func([]trace.Packet, *rand.Rand) (outcome, error) {
		return func(packets []trace.Packet, rng *rand.Rand) (outcome, error) { return f(packets, rng), nil }
	}
	silent := s.Shaper
	silent.Silence = 1
	both := replay.Link{Up: s.Shaper, Down: s.Shaper}
	r.UplinkOnly.BytesPerDay, r.Shaped.BytesPerDay = s.BytesPerDay(), 2*s.BytesPerDay()
	return []defence{
		{"undefended", &r.Undefended, direct(undefended)},
		{"slotted, no dummies", &r.Slotted, shaped(replay.Link{Up: silent, Down: silent}, 0)},
		{"uplink only, always on", &r.UplinkOnly, shaped(replay.Link{Up: s.Shaper, Down: replay.Unshaped(frameSize, 0)}, s.window)},
		{"both ends, until the page ends", &r.UntilPageEnds, shaped(both, 0)},
		{"both ends, always on", &r.Shaped, shaped(both, s.window)},
		{"Tamaraw", &r.Tamaraw, direct(tamaraw)},
		{"FRONT", &r.Front, direct(front)},
	}
}

func undefended(packets []trace.Packet, _ *rand.Rand) outcome {
	return outcome{packets, trace.Duration(packets)}
}
