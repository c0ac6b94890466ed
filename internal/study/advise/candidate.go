package advise

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A candidate is one end's settings. It is always tried as the text that would be printed, through the planner.
type candidate struct {
	rateBPS  float64 // either this,
	budget   float64 // or bytes a day
	frame    int     // 0 without packing
	deadline time.Duration
}

func (c candidate) text() string {
	var b strings.Builder
	if c.budget > 0 {
		fmt.Fprintf(&b, "budget = \"%s/day\"\n", units.FormatBytes(c.budget))
	} else {
		fmt.Fprintf(&b, "rate = %q\n", units.FormatRate(c.rateBPS))
	}
	fmt.Fprintf(&b, "max_delay = %q\n", strings.ReplaceAll(c.deadline.String(), "µ", "u"))
	if c.frame > 0 {
		fmt.Fprintf(&b, "pack = true\nframe_size = %d\n", c.frame)
	}
	return b.String()
}

// A workload is one direction of some traces.
type workload struct {
	mtu    int
	traces [][]trace.Packet
}

func (w workload) plan(c candidate) (*policy.Plan, sim.Shaper, error) {
	config, err := policy.Parse("", []byte(c.text()))
	if err != nil {
		return nil, sim.Shaper{}, err
	}
	return sim.Device{Tunnel: true, MTU: w.mtu}.Plan(config)
}

// An outcome is a workload's fate under one shaper.
type outcome struct {
	sim.Counts
	ends []time.Duration // when each trace was delivered
}

func (w workload) replay(ctx context.Context, s sim.Shaper) (outcome, error) {
	results := make([]*sim.Result, len(w.traces))
	err := parallel.Each(ctx, len(results), func(i int) (err error) {
		results[i], err = s.Run(ctx, w.traces[i], sim.Options{})
		return err
	})
	var o outcome
	if err != nil {
		return o, err
	}
	for _, r := range results {
		o.Add(r.Counts)
		o.ends = append(o.ends, r.Duration)
	}
	return o, nil
}

// sample returns about the given number of packets: traces, or stretches of long ones, spread evenly over all.
func sample(traces []*trace.Trace, packets int) (some []*trace.Trace) {
	var pieces [][]trace.Packet
	total := 0
	for _, t := range traces {
		pieces = slices.AppendSeq(pieces, slices.Chunk(t.Packets, packets/8))
		total += len(t.Packets)
	}
	if total <= packets {
		return traces
	}
	n := max(len(pieces)*packets/total, 1)
	for i := range n {
		piece := slices.Clone(pieces[(2*i+1)*len(pieces)/(2*n)])
		for k, start := 0, piece[0].Time; k < len(piece); k++ {
			piece[k].Time -= start
		}
		some = append(some, &trace.Trace{Packets: piece})
	}
	return some
}

// directions returns what the client sends and what it receives.
func directions(traces []*trace.Trace, mtu int) (both [2]workload) {
	for i, up := range []bool{true, false} {
		both[i].mtu = mtu
		for _, t := range traces {
			both[i].traces = append(both[i].traces, trace.Split(trace.Direction(t.Packets, up), mtu))
		}
	}
	return both
}

// threeDigits rounds x down to a number that is short to print, and exact when read back.
func threeDigits(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(x))-2)
	return math.Floor(x/unit+1e-9) * unit
}
