package vpn

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// A Peer is the far end of a WireGuard tunnel.
type Peer struct {
	PublicKey  string // base64; never shown in a name, a warning or an error
	AllowedIPs []netip.Prefix
	Endpoint   netip.AddrPort // invalid while the peer has never been seen
	Name       string         // what the user calls it, if that is known
}

// FarEnd returns the peer as a far end. index is its place among the device's peers.
func (p Peer) FarEnd(index int) FarEnd {
	return FarEnd{Key: p.PublicKey, Name: cmp.Or(p.Name, p.label(index)), Sources: p.AllowedIPs}
}

// label names a peer by its least single address, or else its least prefix. No two peers can have the same.
func (p Peer) label(index int) string {
	if len(p.AllowedIPs) == 0 {
		return fmt.Sprint(index + 1)
	}
	best := slices.MinFunc(p.AllowedIPs, func(a, b netip.Prefix) int {
		switch {
		case a.IsSingleIP() == b.IsSingleIP():
			return a.Compare(b)
		case a.IsSingleIP():
			return -1
		}
		return 1
	})
	if best.IsSingleIP() {
		return best.Addr().String()
	}
	return best.String()
}

// ListPeers lists the far ends of a WireGuard device.
func ListPeers(peers []Peer) *List {
	ends := make([]Entry, len(peers))
	allowed := make([][]netip.Prefix, len(peers))
	for i, peer := range peers {
		ends[i] = Entry{FarEnd: peer.FarEnd(i), Label: peer.label(i)}
		allowed[i] = peer.AllowedIPs
	}
	list := newList(ends, NewTable(allowed...))
	list.ByPeer = true
	return list
}

// PeerDummyDst chooses an address that leads to a peer, for dummies from src, which may be invalid.
// It prefers the likeliest to be the peer's own, and returns an invalid one if no other host's address leads there.
func (d Device) PeerDummyDst(peer Entry, src netip.Addr) netip.Addr {
	var near, subnet, far []netip.Addr
	for _, allowed := range peer.Sources {
		switch a := allowed.Addr(); {
		case !allowed.IsSingleIP():
		case anyContains(d.Addrs, a):
			near = append(near, a)
		default:
			far = append(far, a)
		}
	}
	slices.SortFunc(near, netip.Addr.Compare)
	slices.SortFunc(far, netip.Addr.Compare)
	for _, own := range d.Addrs {
		if !own.Addr().IsGlobalUnicast() {
			continue
		}
		for _, r := range peer.Addresses.Within(own) {
			r = r.Clip(own)
			subnet = append(subnet, d.firstHost(r.First, r.Last))
		}
	}
	far = append(far, dummy4, dummy6)
	for _, r := range peer.Addresses {
		far = append(far, d.firstHost(r.First, r.Last))
	}
	leadsElsewhere := func(a netip.Addr) bool { return peer.Addresses.EndOf(a) == NoEnd }
	return d.choose(src, slices.DeleteFunc(slices.Concat(near, subnet, far), leadsElsewhere))
}
