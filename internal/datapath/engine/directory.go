package engine

import (
	"math"
	"net/netip"
	"slices"
	"sync/atomic"

	"go4.org/netipx"

	"pfshaper/internal/vpn"
	"pfshaper/policy"
)

// unpackGraceNS outlasts a reload that turns packing off, since the far end packs until it has heard of that.
const unpackGraceNS = 5e9

// A directory holds the sources of the policy that runs. It is safe from any goroutine.
type directory struct{ atomic.Pointer[sources] }

// sources say whose each source address is. The most specific prefix decides, as in WireGuard.
type sources struct {
	pairable    *netipx.IPSet // the addresses whose offers of pairing are of use
	filter      filter
	owners      map[netip.Prefix]*Peer
	lengths     []int // of those prefixes, the longest first
	unpackUntil int64
}

func newDirectory() *directory {
	d := new(directory)
	d.Store(&sources{pairable: vpn.SetOf()})
	return d
}

func (d *directory) apply(ends []End, plan *policy.Plan, now int64) {
	s := &sources{
		pairable: vpn.SetOf(plan.Pairable...), filter: newFilter(plan.Inbound),
		owners: map[netip.Prefix]*Peer{}, unpackUntil: math.MaxInt64,
	}
	if !plan.Pack {
		s.unpackUntil = min(d.Load().unpackUntil, now+unpackGraceNS)
	}
	for _, end := range ends {
		for _, p := range end.Sources {
			s.owners[p.Masked()] = end.Peer
			s.lengths = append(s.lengths, p.Bits())
		}
	}
	slices.SortFunc(s.lengths, func(a, b int) int { return b - a })
	s.lengths = slices.Compact(s.lengths)
	d.Store(s)
}

func (s *sources) owner(a netip.Addr) *Peer {
	for _, length := range s.lengths {
		if p, err := a.Prefix(length); err == nil && s.owners[p] != nil {
			return s.owners[p]
		}
	}
	return nil
}

// recentOwners is one goroutine's cache for sources.owner. A fast stream has the same two addresses again and again:
// its frames' and its packets'.
type recentOwners [2]struct {
	in      *sources
	address netip.Addr
	peer    *Peer
}

func (r *recentOwners) owner(s *sources, a netip.Addr) *Peer {
	for _, known := range r {
		if known.in == s && known.address == a {
			return known.peer
		}
	}
	r[1] = r[0]
	r[0].in, r[0].address, r[0].peer = s, a, s.owner(a)
	return r[0].peer
}
