package loader

import (
	"fmt"
	"io"
	"net/netip"

	"pfshaper/internal/linux/nft"
)

// A Fence lets a WireGuard device's data messages go only to the endpoints that it has been given.
//
// WireGuard chooses a packet's peer after the gate has chosen its flow, and does not tell when its peers change.
// So only the encrypted packet shows for certain where it goes. Handshakes and keepalives pass.
//
// The fence is a firewall table that belongs to a socket. No other program can change it, and it ends with this
// process, after which the gate blocks and the rescue ports must reach any peer.
type Fence struct {
	conn     *nft.Conn
	iface    string
	port     uint16
	admitted map[netip.AddrPort]bool
	log      io.Closer // nil if the kernel cannot tell of strays
	has      fenceExtras
}

// fenceExtras are the parts that a kernel may lack. The fence works without them.
type fenceExtras struct{ log, fragments bool }

const (
	// fencePrefix differs from guardPrefix, so that the table is never taken for a guard's.
	fencePrefix = "pfshaper/"
	// straysPerSecond bounds how often the kernel tells of packets for an endpoint that is not admitted.
	straysPerSecond = 10
)

// OpenFence fences in the WireGuard device that sends from a port, and admits some endpoints.
// Another goroutine calls stray soon after a packet for any other, so that a peer which has moved is soon found.
func OpenFence(iface string, port uint16, endpoints []netip.AddrPort, stray func()) (*Fence, error) {
	f := &Fence{iface: iface, port: port, admitted: endpointSet(endpoints), log: nft.ListenToLog(port, stray)}
	if err := f.open(); err != nil {
		f.Close()
		return nil, fmt.Errorf("set the firewall rule that keeps %s to its known peers, which needs a kernel with nftables: %w", iface, err)
	}
	return f, nil
}

// open loads the table with as many of the extras as the kernel takes.
func (f *Fence) open() (err error) {
	f.conn, err = nft.Open()
	if err != nil {
		return err
	}
	log := f.log != nil
	for _, extras := range []fenceExtras{{log: log, fragments: true}, {fragments: true}, {log: log}, {}} {
		f.has = extras
		err = f.conn.Own(f.table())
		if err == nil {
			break
		}
	}
	return err
}

func (f *Fence) table() nft.Table {
	const beforeNAT = -300 // so that it sees the endpoints as WireGuard has them
	const dataMessage, keepaliveBytes = 4, 32
	ours := nft.FromPort(f.port)
	chain := nft.Chain{Name: "fence", Hook: &nft.Hook{Kind: "filter", Point: nft.Output, Priority: beforeNAT}}
	for _, v := range nft.IPVersions {
		chain.Add(nft.UDP, ours, v.ToEndpointIn(admittedSet(v)), nft.Accept)
	}
	if f.has.log {
		chain.Add(nft.UDP, ours, nft.Log(f.port, straysPerSecond))
	}
	chain.Add(nft.UDP, ours, nft.StartsWith([]byte{dataMessage, 0, 0, 0}), nft.LongerThan(keepaliveBytes), nft.Drop)

	t := nft.Table{Name: fencePrefix + f.iface, Sets: admittedSets(f.admitted, nil), Chains: []nft.Chain{chain}}
	if f.has.fragments {
		f.watchFragments(&t)
	}
	return t
}

func admittedSet(v *nft.IPVersion) string { return v.Name + "_admitted" }

// admittedSets returns the table's sets, filled with the endpoints that are in some and not in others.
func admittedSets(some, others map[netip.AddrPort]bool) (sets []nft.Set) {
	var endpoints []netip.AddrPort
	for e := range some {
		if !others[e] {
			endpoints = append(endpoints, e)
		}
	}
	for _, v := range nft.IPVersions {
		sets = append(sets, v.Endpoints(admittedSet(v), endpoints))
	}
	return sets
}

// endpointSet spells the endpoints as a packet's header does.
func endpointSet(endpoints []netip.AddrPort) map[netip.AddrPort]bool {
	set := make(map[netip.AddrPort]bool, len(endpoints))
	for _, e := range endpoints {
		set[netip.AddrPortFrom(e.Addr().Unmap().WithZone(""), e.Port())] = true
	}
	return set
}

// Admit replaces the endpoints that data may go to, in one step. It asks nothing of the kernel if they are the same.
func (f *Fence) Admit(endpoints []netip.AddrPort) error {
	wanted := endpointSet(endpoints)
	removed, added := admittedSets(f.admitted, wanted), admittedSets(wanted, f.admitted)
	if err := f.conn.ChangeSets(fencePrefix+f.iface, removed, added); err != nil {
		return fmt.Errorf("tell the firewall of the peers' endpoints: %w", err)
	}
	f.admitted = wanted
	return nil
}

// Close removes the fence.
func (f *Fence) Close() {
	if f.conn != nil {
		// A child process that is being started holds the socket for a moment, and would hold the table with it.
		_ = f.conn.Delete(fencePrefix + f.iface)
		f.conn.Close()
	}
	if f.log != nil {
		f.log.Close()
	}
}
