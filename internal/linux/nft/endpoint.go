package nft

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// An IPVersion spells the sets of endpoints and the tests of fragments, which differ between IPv4 and IPv6.
type IPVersion struct {
	Name string // as nft calls its header

	is, firstFragment           Clause
	address                     Field
	source, destination, length uint32 // offsets in the header
	uncounted                   int    // the bytes that the length leaves out
}

// IPVersions are IPv4 and IPv6.
var IPVersions = []*IPVersion{
	{
		Name: "ip", is: IPv4, address: Field{"ipv4_addr", 7, 4}, source: 12, destination: 16, length: 2,
		firstFragment: clause("ip frag-off & 0x3fff == 0x2000", network(6, 2), masked(bigEndian(0x3fff)), is(bigEndian(0x2000))),
	},
	{
		Name: "ip6", is: IPv6, address: Field{"ipv6_addr", 8, 16}, source: 8, destination: 24, length: 4, uncounted: 40,
		firstFragment: clause("ip6 nexthdr ipv6-frag @nh,336,16 & 0xfff9 == 1",
			network(6, 1), is([]byte{unix.IPPROTO_FRAGMENT}), network(42, 2), masked(bigEndian(0xfff9)), is(bigEndian(1))),
	},
}

func network(offset, length uint32) expr.Any {
	return load(expr.PayloadBaseNetworkHeader, offset, length)
}

// FirstFragment matches a packet that has more fragments after it, and none before.
func (v *IPVersion) FirstFragment() Clause { return v.firstFragment.after(v.is) }

// Endpoints returns a set of those endpoints that are of this version.
func (v *IPVersion) Endpoints(name string, endpoints []netip.AddrPort) Set {
	s := Set{Name: name, Key: []Field{v.address, Port}}
	for _, e := range endpoints {
		if address := e.Addr().AsSlice(); len(address) == int(v.address.bytes) {
			s.Elements = append(s.Elements, slices.Concat(address, bigEndian(e.Port()), []byte{0, 0}))
		}
	}
	return s
}

// ToEndpointIn looks the destination up in a set of Endpoints. It follows TCP or UDP.
func (v *IPVersion) ToEndpointIn(set string) Clause {
	lookup := &expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: set}
	return clause(v.Name+" daddr . th dport @"+set, append(v.loadEndpoint(v.destination, 2), lookup)...).after(v.is)
}

// FromEndpointIn does the same for the source.
func (v *IPVersion) FromEndpointIn(set string) Clause {
	lookup := &expr.Lookup{SourceRegister: unix.NFT_REG32_00, SetName: set}
	return clause(v.Name+" saddr . th sport @"+set, append(v.loadEndpoint(v.source, 0), lookup)...).after(v.is)
}

// loadEndpoint puts the address and the port at two offsets side by side in the first registers.
func (v *IPVersion) loadEndpoint(address, port uint32) []expr.Any {
	return []expr.Any{
		&expr.Payload{DestRegister: unix.NFT_REG32_00, Base: expr.PayloadBaseNetworkHeader, Offset: address, Len: v.address.bytes},
		&expr.Payload{DestRegister: v.portRegister(), Base: expr.PayloadBaseTransportHeader, Offset: port, Len: 2},
	}
}

func (v *IPVersion) portRegister() uint32 { return unix.NFT_REG32_00 + v.address.bytes/4 }

// ArrivalKey is a packet's source and length. The length has a port's type, since nft can list that.
func (v *IPVersion) ArrivalKey() []Field { return []Field{v.address, Port, Port} }

// NoteArrival adds a packet to a set of ArrivalKey, or starts its timeout there anew. It follows TCP or UDP.
func (v *IPVersion) NoteArrival(set string) Clause {
	steps := append(v.loadEndpoint(v.source, 0),
		&expr.Payload{DestRegister: v.portRegister() + 1, Base: expr.PayloadBaseNetworkHeader, Offset: v.length, Len: 2},
		&expr.Dynset{SrcRegKey: unix.NFT_REG32_00, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE})
	return clause(fmt.Sprintf("update @%s { %s saddr . th sport . %[2]s length }", set, v.Name), steps...).after(v.is)
}

// ReadArrival takes an ArrivalKey apart. The length includes the IP header.
func (v *IPVersion) ReadArrival(key []byte) (from netip.AddrPort, length int) {
	address, _ := netip.AddrFromSlice(key[:v.address.bytes])
	rest := key[v.address.bytes:]
	return netip.AddrPortFrom(address, binary.BigEndian.Uint16(rest)), int(binary.BigEndian.Uint16(rest[4:])) + v.uncounted
}
