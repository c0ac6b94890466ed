package vpn

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"go4.org/netipx"
)

// NoEnd stands in place of a far end's index where there is no single one.
const NoEnd = -1

// Everywhere holds every address. It must not be changed.
var Everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// A Run is consecutive addresses that lead to one far end.
type Run struct {
	First, Last netip.Addr
	End         int
}

// A Table says where each address leads. Its runs are sorted and disjoint.
type Table []Run

// NewTable takes each far end's prefixes. The longest prefix wins, and among equals the later end.
func NewTable(ends ...[]netip.Prefix) Table {
	var nested []Run
	for i, prefixes := range ends {
		for _, p := range prefixes {
			if p.IsValid() {
				nested = append(nested, Run{p.Masked().Addr(), netipx.PrefixLastIP(p), i})
			}
		}
	}
	slices.SortStableFunc(nested, func(a, b Run) int { return cmp.Or(a.First.Compare(b.First), b.Last.Compare(a.Last)) })
	// Each open prefix lies inside the one before it, and its First is the least address that it has not yet given out.
	var flat, open Table
	giveOut := func(last netip.Addr) {
		top := open[len(open)-1]
		if top.First.IsValid() && last.IsValid() && top.First.Compare(last) <= 0 {
			flat = append(flat, Run{top.First, last, top.End})
		}
	}
	closeTop := func() {
		last := open[len(open)-1].Last
		giveOut(last)
		open = open[:len(open)-1]
		if len(open) > 0 {
			open[len(open)-1].First = last.Next()
		}
	}
	for _, r := range nested {
		for len(open) > 0 && open[len(open)-1].Last.Less(r.First) {
			closeTop()
		}
		if len(open) > 0 {
			giveOut(r.First.Prev())
		}
		open = append(open, r)
	}
	for len(open) > 0 {
		closeTop()
	}
	return flat
}

// Between returns the runs that hold any address from first to last.
func (t Table) Between(first, last netip.Addr) Table {
	t = t[sort.Search(len(t), func(i int) bool { return !t[i].Last.Less(first) }):]
	return t[:sort.Search(len(t), func(i int) bool { return last.Less(t[i].First) })]
}

// Within returns the runs that overlap p.
func (t Table) Within(p netip.Prefix) Table {
	return t.Between(p.Masked().Addr(), netipx.PrefixLastIP(p))
}

// Clip returns the part of r that lies in p, which it overlaps.
func (r Run) Clip(p netip.Prefix) Run {
	if first := p.Masked().Addr(); r.First.Less(first) {
		r.First = first
	}
	if last := netipx.PrefixLastIP(p); last.Less(r.Last) {
		r.Last = last
	}
	return r
}

// EndOf returns the far end that gets packets for a, or NoEnd.
func (t Table) EndOf(a netip.Addr) int {
	if found := t.Between(a, a); len(found) > 0 {
		return found[0].End
	}
	return NoEnd
}

// Inside reports whether another table holds every address of t.
func (t Table) Inside(other Table) bool {
	for _, r := range t {
		for next := r.First; next.IsValid() && !r.Last.Less(next); {
			holding := other.Between(next, next)
			if len(holding) == 0 {
				return false
			}
			next = holding[0].Last.Next()
		}
	}
	return true
}

// Set returns all the table's addresses.
func (t Table) Set() *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, r := range t {
		b.AddRange(netipx.IPRangeFrom(r.First, r.Last))
	}
	return built(&b)
}

// SetOf returns the addresses in some prefixes.
func SetOf(prefixes ...netip.Prefix) *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, p := range prefixes {
		b.AddPrefix(p)
	}
	return built(&b)
}

// Intersect returns the addresses that are in both sets.
func Intersect(a, b *netipx.IPSet) *netipx.IPSet {
	var both netipx.IPSetBuilder
	both.AddSet(a)
	both.Intersect(b)
	return built(&both)
}

// Subtract returns the addresses of a that are not in b.
func Subtract(a, b *netipx.IPSet) *netipx.IPSet {
	var left netipx.IPSetBuilder
	left.AddSet(a)
	left.RemoveSet(b)
	return built(&left)
}

// built ends a builder, which fails only on an invalid prefix or range, and then leaves that one out.
func built(b *netipx.IPSetBuilder) *netipx.IPSet {
	set, _ := b.IPSet()
	return set
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func anyContains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}
