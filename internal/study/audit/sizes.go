package audit

import (
	"cmp"
	"slices"
)

const (
	sizeCells = 16
	maxListed = 16 // breaks of one kind that are listed; all are counted
)

type sighting struct {
	number int64
	at     float64
	size   int
}

// sizes finds a stream's commonest size, and the first packets of any other.
type sizes struct {
	counter
	least, most int
	leader      cell
	// The commonest size is known only at the end, so both the very first packets and the first that differed from
	// the leader of their time are kept.
	seen []sighting
}

func (s *sizes) add(p *packet) {
	if len(s.seen) == 0 {
		s.least = p.size
	}
	s.least, s.most = min(s.least, p.size), max(s.most, p.size)
	if c := s.counter.add(p.size, 0, sizeCells); c.count > s.leader.count {
		s.leader = *c
	}
	if n := len(s.seen); n < maxListed || n < 2*maxListed && p.size != s.leader.value {
		s.seen = append(s.seen, sighting{p.number, p.at, p.size})
	}
}

// common lists sizes, the commonest first.
func (s *sizes) common() []SizeCount {
	out := make([]SizeCount, len(s.cells))
	for i, c := range s.cells {
		out[i] = SizeCount{c.value, c.count}
	}
	slices.SortFunc(out, func(a, b SizeCount) int {
		return cmp.Or(cmp.Compare(b.Packets, a.Packets), cmp.Compare(b.Size, a.Size))
	})
	return out
}

func (s *sizes) breaks(size int) []Break {
	var out []Break
	for _, p := range s.seen {
		if p.size != size && len(out) < maxListed {
			out = append(out, Break{Kind: breakSize, Packet: p.number, Seconds: p.at, Size: p.size})
		}
	}
	return out
}
