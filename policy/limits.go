package policy

import "math/bits"

// maxBlocks bounds the entries that the selectors need in the gate's table. A file of single values cannot reach it.
const maxBlocks = 250_000

// checkBlocks refuses selectors that would fill the kernel's memory. The gate stores a range as aligned
// blocks, each a power of two long, and a range whose ends are not round takes up to 62 of them.
func (p *planner) checkBlocks() error {
	blocks := 0
	for _, r := range p.Rules {
		seen := map[Range]bool{}
		for _, ranges := range [][]Range{r.Match.SrcPort, r.Match.DstPort, r.Match.Mark, r.Match.UID} {
			for _, x := range ranges {
				for at, end := uint64(x.First), uint64(x.Last)+1; at < end && !seen[x]; blocks++ {
					at += 1 << min(bits.TrailingZeros64(at), bits.Len64(end-at)-1)
				}
				seen[x] = true
			}
		}
		if blocks > maxBlocks {
			return r.Place.Errorf("the ranges of ports, marks and users up to here need more than %d entries in the kernel; "+
				`use fewer ranges, or round ones like "1024-2047", which need one each`, maxBlocks)
		}
	}
	return nil
}
