package policy

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"go4.org/netipx"
)

// A route is a run of addresses that a tunnel sends to one peer.
type route struct {
	first, last netip.Addr
	peer        int
}

// routes are sorted and disjoint: the peers' allowed IPs after the longest prefix has won.
type routes []route

func lastAddr(p netip.Prefix) netip.Addr { return netipx.PrefixLastIP(p) }

func newRoutes(peers []Peer) routes {
	var nested routes
	for i, peer := range peers {
		for _, p := range peer.AllowedIPs {
			if p.IsValid() {
				nested = append(nested, route{p.Masked().Addr(), lastAddr(p), i})
			}
		}
	}
	slices.SortStableFunc(nested, func(a, b route) int { return cmp.Or(a.first.Compare(b.first), b.last.Compare(a.last)) })
	// Each open prefix lies inside the one before it, and its first is the least address that it has not yet given out.
	var flat, open routes
	giveOut := func(last netip.Addr) {
		if top := open[len(open)-1]; top.first.IsValid() && last.IsValid() && top.first.Compare(last) <= 0 {
			flat = append(flat, route{top.first, last, top.peer})
		}
	}
	closeTop := func() {
		last := open[len(open)-1].last
		giveOut(last)
		if open = open[:len(open)-1]; len(open) > 0 {
			open[len(open)-1].first = last.Next()
		}
	}
	for _, r := range nested {
		for len(open) > 0 && open[len(open)-1].last.Less(r.first) {
			closeTop()
		}
		if len(open) > 0 {
			giveOut(r.first.Prev())
		}
		open = append(open, r)
	}
	for len(open) > 0 {
		closeTop()
	}
	return flat
}

// within returns the routes that overlap p.
func (rs routes) within(p netip.Prefix) routes { return rs.between(p.Masked().Addr(), lastAddr(p)) }

// between returns the routes that hold any address from first to last.
func (rs routes) between(first, last netip.Addr) routes {
	rs = rs[sort.Search(len(rs), func(i int) bool { return !rs[i].last.Less(first) }):]
	return rs[:sort.Search(len(rs), func(i int) bool { return last.Less(rs[i].first) })]
}

// clip returns the part of r that lies in p, which it overlaps.
func (r route) clip(p netip.Prefix) route {
	if first := p.Masked().Addr(); r.first.Less(first) {
		r.first = first
	}
	if last := lastAddr(p); last.Less(r.last) {
		r.last = last
	}
	return r
}

// peerOf returns the peer that gets packets for a, or -1.
func (rs routes) peerOf(a netip.Addr) int {
	if found := rs.within(netip.PrefixFrom(a, a.BitLen())); len(found) > 0 {
		return found[0].peer
	}
	return -1
}

// byPeer returns each peer's own routes.
func (rs routes) byPeer(peers int) []routes {
	out := make([]routes, peers)
	for _, r := range rs {
		out[r.peer] = append(out[r.peer], r)
	}
	return out
}

// inside reports whether the runs hold every address of the routes.
func (rs routes) inside(runs routes) bool {
	for _, r := range rs {
		for next := r.first; next.IsValid() && !r.last.Less(next); {
			holding := runs.between(next, next)
			if len(holding) == 0 {
				return false
			}
			next = holding[0].last.Next()
		}
	}
	return true
}
