package policy

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"sort"
	"strings"

	"go4.org/netipx"

	"pfshaper/internal/units"
	"pfshaper/policy/internal/config"
)

// This file finds the flows that earlier ones leave no packet for. Every selector's values are laid on an axis,
// where they are intervals, so that a rule is a box. Each axis has room beyond its values, for packets that have
// no port, user or address; hence only a missing selector spans it, and no flow is refused in error.

const (
	axisDstPort = iota
	axisDst
	axisSrc
	axisSrcPort
	axisProto
	axisMark
	axisUID
	axisCgroup
	axisInIface
	axisHost
	axisPeer
	axes
)

// An interval runs from lo up to hi, without hi.
type interval[T cmp.Ordered] struct{ lo, hi T }

// A set is sorted intervals that do not touch.
type set []interval[int32]

type box [axes]set

// intervals returns the rule's selectors as intervals of strings, whose order suits every kind of value.
// hosts are the rule's hosts by their place in the file, so that all of them together are one interval.
func intervals(r *config.Rule, uid, hosts []Range) (out [axes][]interval[string]) {
	number := func(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }
	m := r.Match
	var protos []Range
	for _, p := range r.Protocols() {
		protos = append(protos, Range{First: uint32(p), Last: uint32(p)})
	}
	numeric := [...][]Range{
		axisDstPort: m.DstPort, axisSrcPort: m.SrcPort, axisProto: protos, axisMark: m.Mark, axisUID: uid, axisHost: hosts,
	}
	for axis, ranges := range numeric {
		for _, x := range ranges {
			out[axis] = append(out[axis], interval[string]{number(uint64(x.First)), number(uint64(x.Last) + 1)})
		}
	}
	for axis, prefixes := range [...][]netip.Prefix{axisDst: m.Dst, axisSrc: m.Src} {
		for _, p := range prefixes {
			family, end := string(rune(p.Addr().BitLen())), string(rune(p.Addr().BitLen()+1))
			if next := netipx.PrefixLastIP(p).Next(); next.IsValid() {
				end = family + string(next.AsSlice())
			}
			out[axis] = append(out[axis], interval[string]{family + string(p.Addr().AsSlice()), end})
		}
	}
	for _, dir := range m.Cgroup {
		// "0" follows "/", so this holds the directory and all below it.
		dir = strings.TrimSuffix(dir, "/")
		out[axisCgroup] = append(out[axisCgroup], interval[string]{dir + "/", dir + "0"})
	}
	for axis, names := range [...][]string{axisInIface: m.InIface, axisPeer: r.Keys} {
		for _, name := range names {
			out[axis] = append(out[axis], interval[string]{name, name + "\x00"})
		}
	}
	return out
}

// rank replaces the ends of the rules' intervals with their ranks, which makes the boxes.
func (sh *shadows) rank(rules [][axes][]interval[string]) {
	sh.boxes = make([]box, len(rules))
	everything := set{{-1, math.MaxInt32}}
	for axis := range axes {
		var ends []string
		for i := range rules {
			for _, x := range rules[i][axis] {
				ends = append(ends, x.lo, x.hi)
			}
		}
		slices.Sort(ends)
		sh.ends[axis] = ends
		rank := func(end string) int32 { return int32(sort.SearchStrings(ends, end)) }
		for i := range rules {
			var s set
			slices.SortFunc(rules[i][axis], func(a, b interval[string]) int { return cmp.Compare(a.lo, b.lo) })
			for _, x := range rules[i][axis] {
				if lo, last := rank(x.lo), len(s)-1; last >= 0 && lo <= s[last].hi {
					s[last].hi = max(s[last].hi, rank(x.hi))
				} else {
					s = append(s, interval[int32]{lo, rank(x.hi)})
				}
			}
			if s == nil {
				s = everything
			}
			sh.boxes[i][axis] = s
			sh.bounds[axis] = append(sh.bounds[axis], interval[int32]{s[0].lo, s[len(s)-1].hi})
		}
	}
}

// peer returns the place of a key that some rule names.
func (sh *shadows) peer(key string) set {
	lo := int32(sort.SearchStrings(sh.ends[axisPeer], key))
	return set{{lo, lo + 1}}
}

// from returns the intervals that end after x.
func (s set) from(x int32) set {
	return s[sort.Search(len(s), func(i int) bool { return s[i].hi > x }):]
}

// cut divides s into what is inside t and what is outside.
func (s set) cut(t set) (inside, outside set) {
	for _, x := range s {
		for t = t.from(x.lo); len(t) > 0 && t[0].lo < x.hi; t = t[1:] {
			if x.lo < t[0].lo {
				outside = append(outside, interval[int32]{x.lo, t[0].lo})
			}
			inside = append(inside, interval[int32]{max(x.lo, t[0].lo), min(x.hi, t[0].hi)})
			x.lo = t[0].hi
			if x.lo >= x.hi {
				break
			}
		}
		if x.lo < x.hi {
			outside = append(outside, x)
		}
	}
	return inside, outside
}

// corner returns the least point of b.
func (b *box) corner() (point [axes]int32) {
	for axis := range b {
		point[axis] = b[axis][0].lo
	}
	return point
}

// A shadows value answers whether earlier rules cover a box.
type shadows struct {
	boxes []box
	ends  [axes][]string // sorted; an index is a rank
	// bounds holds each rule's extent by axis, packed so that thousands of rules are scanned in microseconds.
	bounds [axes][]interval[int32]
	// work is what may still be spent on cutting boxes. The question is NP-hard; unanswered, a flow is kept.
	work int
	// steps bounds all the questions together, the easy ones too, since one may be asked for every rule and peer.
	steps int
}

// holder returns the first rule before end that holds the point, or -1.
func (sh *shadows) holder(point [axes]int32, end int) int {
	// Neighbouring rules mostly differ on the same axis, so the axis that ruled out the last one is tried first.
	decisive := 0
rules:
	for i := 0; i < end; i++ {
		bounds, x := sh.bounds[decisive][:end], point[decisive]
		for i < len(bounds) && (x < bounds[i].lo || x >= bounds[i].hi) {
			i++
		}
		if i == end {
			break
		}
		for axis, x := range point {
			if rest := sh.boxes[i][axis].from(x); len(rest) == 0 || rest[0].lo > x {
				decisive = axis
				continue rules
			}
		}
		return i
	}
	return -1
}

// cover returns rules before end that together hold all of b, or nil if some of it is left.
func (sh *shadows) cover(b box, end int) (by []int) {
	for left := []box{b}; len(left) > 0; {
		b, left = left[len(left)-1], left[:len(left)-1]
		sh.steps -= end + axes
		if sh.steps < 0 {
			return nil
		}
		i := sh.holder(b.corner(), end)
		if i < 0 {
			return nil
		}
		by = append(by, i)
		for axis := range b {
			const stepsPerInterval = 50
			inside, outside := b[axis].cut(sh.boxes[i][axis])
			sh.steps -= stepsPerInterval * (len(inside) + len(outside))
			if len(outside) > 0 {
				sh.work -= i + len(b[axis]) + axes
				if sh.work < 0 {
					return nil
				}
				b[axis] = outside
				left = append(left, b)
			}
			b[axis] = inside
		}
	}
	slices.Sort(by)
	return slices.Compact(by)
}

// checkShadows refuses a flow that can never match, since those before it take all its packets.
func (p *planner) checkShadows() error {
	if err := p.checkBlocks(); err != nil {
		return err
	}
	hosts := map[string][]Range{}
	for i, host := range p.hosts {
		hosts[host] = []Range{{First: uint32(i), Last: uint32(i)}}
		hosts[""] = []Range{{First: 0, Last: uint32(i)}}
	}
	all := make([][axes][]interval[string], len(p.Rules))
	for i, r := range p.Rules {
		all[i] = intervals(r, p.uids[r], hosts[r.Host])
	}
	p.shadows = &shadows{work: 2_000_000, steps: 100_000_000}
	p.shadows.rank(all)
	for i, r := range p.Rules {
		by := p.shadows.cover(p.shadows.boxes[i], i)
		if by == nil {
			continue
		}
		var names []string
		for _, j := range by {
			names = append(names, p.Rules[j].Cite())
		}
		return r.Place.Errorf("can never match: the first matching flow wins, and all its packets go to %s; "+
			"move it up, change the selectors, or remove it", units.Some(names))
	}
	return nil
}

// shadowedAt reports whether earlier rules take all that rule i selects of one peer, which some rule names.
func (p *planner) shadowedAt(i int, key string) bool {
	part := p.shadows.boxes[i]
	part[axisPeer] = p.shadows.peer(key)
	return p.shadows.cover(part, i) != nil
}
