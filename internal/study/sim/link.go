package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/policy"
)

// Unshaped returns an end with no daemon: every packet passes at once, at its own size plus overhead.
func Unshaped(mtu, overhead int) Shaper {
	size := max(mtu, minFrame)
	return Shaper{SlotNS: 1, MTU: mtu, FrameSize: size, WireSize: size + overhead, Flows: []policy.Flow{{Name: "unshaped", Mode: policy.Bypass}}}
}

// A Link is both ends of a path. Up shapes what the client sends, and Down what it receives.
type Link struct {
	Up, Down             Shaper
	UpFlowOf, DownFlowOf func(conn uint32) int // as Options.FlowOf
}

// An Exchange is a replay in both directions.
type Exchange struct{ Up, Down *Result }

// Run replays a trace in both directions, for the window or, if that is 0, until the later of the two is done.
func (l Link) Run(ctx context.Context, packets []trace.Packet, window time.Duration, frames bool) (e Exchange, err error) {
	o := Options{Window: window, AtLeast: trace.Duration(packets), Frames: frames}
	down := func() (*Result, error) {
		o.Up, o.FlowOf = false, l.DownFlowOf
		return l.Down.Run(ctx, trace.Direction(packets, false), o)
	}
	if e.Down, err = down(); err != nil {
		return e, err
	}
	o.AtLeast = max(o.AtLeast, e.Down.Duration)
	o.Up, o.FlowOf = true, l.UpFlowOf
	if e.Up, err = l.Up.Run(ctx, trace.Direction(packets, true), o); err != nil {
		return e, err
	}
	if window == 0 && e.Up.Duration > o.AtLeast {
		o.AtLeast = e.Up.Duration
		e.Down, err = down()
	}
	return e, err
}

// Duration returns the time until the last packet was delivered.
func (e Exchange) Duration() time.Duration { return max(e.Up.Duration, e.Down.Duration) }

// Frames returns the frames of both directions in order of time.
func (e Exchange) Frames() []trace.Packet {
	frames := slices.Concat(e.Up.Frames, e.Down.Frames)
	slices.SortStableFunc(frames, func(a, b trace.Packet) int { return cmp.Compare(a.Time, b.Time) })
	return frames
}
