package loader

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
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

// watchFragments adds the rules that note fragments. They drop nothing, and the fence works without them.
func (f *Fence) watchFragments(iface string) {
	chain := f.conn.AddChain(&nftables.Chain{
		Name: "fragments", Table: f.table, Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPrerouting,
		Priority: nftables.ChainPriorityRef(*nftables.ChainPriorityConntrackDefrag - 1), // before they are joined
	})
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, iface)
	fromOutside := compare(meta(expr.MetaKeyIIFNAME), expr.CmpOpNeq, name)
	toUs := append(isProto(unix.IPPROTO_UDP), equal(transport(destinationPort, 2), bigEndian(f.port))...)

	sets := map[bool]*nftables.Set{}
	for is4, ip := range ipLayouts {
		set := &nftables.Set{
			Table: f.table, Name: ip.address.Name + "_fragments", Dynamic: true, Size: mostFragments,
			HasTimeout: true, Timeout: fragmentLife,
			// The length has a port's type, since nft can list that.
			KeyType: nftables.MustConcatSetType(ip.address, nftables.TypeInetService, nftables.TypeInetService),
		}
		if f.conn.AddSet(set, nil) != nil {
			continue
		}
		afterPort := unix.NFT_REG32_00 + ip.address.Bytes/4 + 1
		note := clause{
			&expr.Payload{DestRegister: afterPort, Base: expr.PayloadBaseNetworkHeader, Offset: ip.lengthField, Len: 2},
			&expr.Dynset{SrcRegKey: unix.NFT_REG32_00, SetName: set.Name, SetID: set.ID, Operation: unix.NFT_DYNSET_OP_UPDATE},
		}
		addRule(f.conn, chain, isFamily(is4), isFirstFragment(is4), toUs, fromOutside, f.isAdmitted(is4, ip.source, sourcePort), note)
		sets[is4] = set
	}
	if f.conn.Flush() == nil {
		f.fragments = sets
	}
}

// isFirstFragment matches a packet that has more fragments after it, and none before.
func isFirstFragment(is4 bool) clause {
	field := func(offset, length uint32) expr.Any {
		return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length}
	}
	masked := func(offset uint32, mask, value uint16) clause {
		and := &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: bigEndian(mask), Xor: bigEndian(0)}
		return append(clause{field(offset, 2)}, equal(and, bigEndian(value))...)
	}
	if is4 {
		const flags, more, offsetBits = 6, 0x2000, 0x1fff
		return masked(flags, more|offsetBits, more)
	}
	const nextHeader, flags, more, offsetBits = 6, 42, 0x0001, 0xfff8
	return append(equal(field(nextHeader, 1), []byte{unix.IPPROTO_FRAGMENT}), masked(flags, more|offsetBits, more)...)
}

// Fragments returns those of the last few seconds, one for each endpoint and length.
func (f *Fence) Fragments() (found []Fragment, err error) {
	for is4, set := range f.fragments {
		elements, err := f.conn.GetSetElements(set)
		if err != nil {
			return nil, fmt.Errorf("ask the firewall for the fragments that have arrived: %w", err)
		}
		ip := ipLayouts[is4]
		for _, e := range elements {
			address, _ := netip.AddrFromSlice(e.Key[:ip.address.Bytes])
			rest := e.Key[ip.address.Bytes:]
			port, length := binary.BigEndian.Uint16(rest), binary.BigEndian.Uint16(rest[4:])
			found = append(found, Fragment{netip.AddrPortFrom(address, port), int(length) + ip.uncounted, fragmentLife - e.Expires})
		}
	}
	return found, nil
}
