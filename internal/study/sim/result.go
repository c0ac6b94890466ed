package sim

import (
	"slices"
	"time"

	"pfshaper/internal/study/trace"
)

// Counts are what became of some packets. They add up over flows and traces.
type Counts struct {
	Packets   int64 // offered, after splitting
	Bytes     int64
	Delivered int64
	Dropped   int64 // the rest were still waiting when a window ended
	TooLarge  int64 // of those dropped, the ones that no frame could carry

	Real, Dummy int64 // frames
	WireBytes   int64 // of all frames
	Delays      []time.Duration
}

// Add adds o to c.
func (c *Counts) Add(o Counts) {
	c.Packets += o.Packets
	c.Bytes += o.Bytes
	c.Delivered += o.Delivered
	c.Dropped += o.Dropped
	c.TooLarge += o.TooLarge
	c.Real += o.Real
	c.Dummy += o.Dummy
	c.WireBytes += o.WireBytes
	c.Delays = append(c.Delays, o.Delays...)
}

// Loss returns the fraction of the packets that were dropped.
func (c *Counts) Loss() float64 { return ratio(float64(c.Dropped), float64(c.Packets)) }

// Overhead returns the bytes sent beyond those offered, for each byte offered.
func (c *Counts) Overhead() float64 { return ratio(float64(c.WireBytes-c.Bytes), float64(c.Bytes)) }

// MeanDelay returns the mean delay of the delivered packets.
func (c *Counts) MeanDelay() time.Duration {
	var sum float64
	for _, d := range c.Delays {
		sum += float64(d)
	}
	return time.Duration(ratio(sum, float64(len(c.Delays))))
}

// Quantile returns the delay that the fraction q of the delivered packets stay within. It sorts Delays.
func (c *Counts) Quantile(q float64) time.Duration {
	if len(c.Delays) == 0 {
		return 0
	}
	slices.Sort(c.Delays)
	return c.Delays[min(int(q*float64(len(c.Delays))), len(c.Delays)-1)]
}

func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

// A Result is one replay at one end.
type Result struct {
	Counts                  // of all flows
	Flows    []Counts       // in the shaper's order
	Duration time.Duration  // until the last packet was delivered
	Frames   []trace.Packet // what an eavesdropper sees, if Options.Frames asks for it
}
