package figures

import (
	"context"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
)

// onOff is the paper's shaper: g on-slots in a row in every tau, and a queue that drops nothing.
func onOff(slot time.Duration, g, tau int) sim.Shaper {
	s := sim.Bare(slot, uint32(g), uint32(tau))
	s.Block = true
	return s
}

// shape sends packets at the given times through onOff, until the last has left.
func shape(ctx context.Context, times []time.Duration, slot time.Duration, g, tau int) (*sim.Result, error) {
	packets := make([]trace.Packet, len(times))
	for i, at := range times {
		packets[i] = trace.Packet{Time: at, Size: mtu, Up: true}
	}
	return onOff(slot, g, tau).Run(ctx, packets, sim.Options{Frames: true, Up: true})
}
