package loader

import (
	"fmt"
	"net/netip"
	"time"

	"pfshaper/internal/linux/nft"
)

// The kernel's WireGuard does not set IPv4's don't-fragment bit, so a router splits its packets and tells nobody.
// Only the receiver can know. The fence's table therefore notes the first fragments that come from its endpoints.

const (
	// fragmentLife is how long a fragment is remembered.
	fragmentLife = 5 * time.Second
	// mostFragments bounds the entries of each family. An endpoint needs one.
	mostFragments = 8192
)

// A Fragment is the first piece of a packet that came for the WireGuard device from an admitted endpoint.
type Fragment struct {
	From   netip.AddrPort // without a zone
	Length int            // with its IP header
	Age    time.Duration  // since the last one like it
}

func fragmentSet(v *nft.IPVersion) string { return v.Name + "_fragments" }

// watchFragments adds the rules that note fragments. They drop nothing.
func (f *Fence) watchFragments(t *nft.Table) {
	const beforeReassembly = -401
	chain := nft.Chain{Name: "fragments", Hook: &nft.Hook{Kind: "filter", Point: nft.Prerouting, Priority: beforeReassembly}}
	for _, v := range nft.IPVersions {
		noted := nft.Set{Name: fragmentSet(v), Key: v.ArrivalKey(), Dynamic: true, Size: mostFragments, Timeout: fragmentLife}
		t.Sets = append(t.Sets, noted)
		chain.Add(v.FirstFragment(), nft.UDP, nft.ToPort(f.port), nft.NotIn(f.iface), v.FromEndpointIn(admittedSet(v)), v.NoteArrival(noted.Name))
	}
	t.Chains = append(t.Chains, chain)
}

// Fragments returns those of the last few seconds, one for each endpoint and length.
func (f *Fence) Fragments() (found []Fragment, err error) {
	if !f.has.fragments {
		return nil, nil
	}
	for _, v := range nft.IPVersions {
		elements, err := f.conn.Elements(fencePrefix+f.iface, fragmentSet(v))
		if err != nil {
			return nil, fmt.Errorf("ask the firewall for the fragments that have arrived: %w", err)
		}
		for _, e := range elements {
			from, length := v.ReadArrival(e.Key)
			found = append(found, Fragment{from, length, fragmentLife - e.Left})
		}
	}
	return found, nil
}
