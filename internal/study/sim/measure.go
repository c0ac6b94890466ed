package sim

import (
	"fmt"
	"time"

	"pfshaper/internal/study/sim/path"
)

// A Span is what one direction did over some time.
type Span struct {
	SentBPS float64       // of frames
	Filled  float64       // the share of the bottleneck's capacity that the frames took; 0 if there is none
	Loss    float64       // the share of the frames that the path refused
	Delay   time.Duration // the frames' mean, beyond the path's own
	Changes float64       // of the cap, a second

	// For each path.TraceStep, in bit/s on the path, so with the tunnel's overhead.
	Rates, Capacities []float64
}

func (s Span) String() string {
	return fmt.Sprintf("sends %.2f Mbit/s, fills %.0f%%, loses %.2f%%, adds %v, changes %.1f times a second",
		s.SentBPS/1e6, 100*s.Filled, 100*s.Loss, s.Delay.Round(time.Millisecond), s.Changes)
}

// Measure runs for d, rounded up to whole steps of a trace, and returns what each direction did.
func (p *Pair) Measure(d time.Duration) (spans [2]Span) {
	before, began := [2]Totals{p.Totals(Up), p.Totals(Down)}, p.now
	var capacityBits [2]float64
	for p.now < began+int64(d) && (p.Cancelled == nil || !p.Cancelled()) {
		for side, h := range p.hosts {
			c, span := p.links[side].Config(), &spans[side]
			size := h.governor.status().FrameSize
			span.Rates = append(span.Rates, h.sendingBPS()*float64(size+h.Overhead)/float64(size))
			span.Capacities = append(span.Capacities, c.Capacity(p.now))
			capacityBits[side] += c.Capacity(p.now) * path.TraceStep.Seconds()
		}
		p.Run(path.TraceStep)
	}
	seconds := float64(p.now-began) / 1e9
	for side, from := range before {
		to, span := p.hosts[side].totals, &spans[side]
		span.SentBPS = 8 * float64(to.FrameBytes-from.FrameBytes) / seconds
		span.Filled = 8 * float64(to.ArrivedBytes-from.ArrivedBytes) / max(capacityBits[side], 1)
		span.Loss = float64(to.Lost-from.Lost) / float64(max(to.Frames-from.Frames, 1))
		span.Delay = (to.Delay - from.Delay) / time.Duration(max(to.Arrived-from.Arrived, 1))
		span.Changes = float64(to.Changes-from.Changes) / seconds
	}
	return spans
}
