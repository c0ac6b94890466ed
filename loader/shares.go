package loader

import (
	"fmt"
	"math"
	"slices"
)

// A FlowRate is one flow's current share of the link.
type FlowRate struct {
	// The flow owns G slots in every Tau. With G = 0 the gate drops a private or open flow's packets as blocked.
	G, Tau uint32
	// AdmitBPS is the rate, in bits a second, from which the flow's flood limit is worked out. It may be above the
	// share, for a flow whose rate is about to rise.
	AdmitBPS float64
}

// SetShares gives the attached gate's flows new shares, in the plan's order, without loading a new gate.
// It may be called from any goroutine.
func (p *Path) SetShares(rates []FlowRate) error {
	for i, r := range rates {
		if r.G > r.Tau || r.G > 0 && !(r.AdmitBPS > 0) {
			return fmt.Errorf("set the shares: flow %d has %d slots in %d and admits %g bit/s", i, r.G, r.Tau, r.AdmitBPS)
		}
	}
	p.gateMu.Lock()
	defer p.gateMu.Unlock()
	g := p.gate
	if g == nil {
		return errNoGate
	}
	if len(rates) != len(g.flows) {
		return fmt.Errorf("set the shares: got %d for the gate's %d flows", len(rates), len(g.flows))
	}
	flows := slices.Clone(g.flows)
	var stale []uint32
	for i, r := range rates {
		f := &flows[i]
		f.G, f.Tau, f.ByteNsQ10 = r.G, r.Tau, byteTime(r.AdmitBPS)
		// A bucket holds a time. What was charged at a lower rate would shut the flow for long at the new one.
		// After a small rise that does no harm, and on a gateway emptying them all would take milliseconds at each change.
		if 2*f.ByteNsQ10 < g.flows[i].ByteNsQ10 {
			for b := range f.ConnMask + 2 {
				stale = append(stale, f.FirstBucket+b)
			}
		}
	}
	if err := putAll(g.flowMap, indices(len(flows)), flows); err != nil {
		return fmt.Errorf("set the shares: %w", err)
	}
	g.flows = flows
	if err := putAll(g.bucketMap, stale, make([]uint64, len(stale))); err != nil {
		return fmt.Errorf("reset the flood limits: %w", err)
	}
	return nil
}

// byteTime returns the time of a byte at a rate, in 1/1024 ns. The bound keeps the gate's products within 64 bits.
func byteTime(bps float64) uint64 {
	const slowest = 1 << 40 // about a second
	if !(bps > 0) {
		return slowest
	}
	return uint64(min(math.Ceil(8e9*1024/bps), slowest))
}
