package nft

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Actions.
var (
	Accept = clause("accept", &expr.Verdict{Kind: expr.VerdictAccept})
	Drop   = clause("drop", &expr.Verdict{Kind: expr.VerdictDrop})
	Reject = clause("reject with icmpx admin-prohibited", &expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED})
	// Reset follows TCP. Unlike an ICMP error, it is never held back by a rate limit.
	Reset = clause("reject with tcp reset", &expr.Reject{Type: unix.NFT_REJECT_TCP_RST})

	Masquerade = clause("masquerade", &expr.Masq{})

	// FitSegments lowers the segment size that a TCP handshake offers to what the route carries.
	FitSegments = clause("tcp flags syn tcp option maxseg size set rt mtu",
		transport(13, 1), masked([]byte{2}), isNot([]byte{0}), &expr.Rt{Register: 1, Key: expr.RtTCPMSS},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 2, Size: 2},
		&expr.Exthdr{SourceRegister: 1, Type: 2, Offset: 2, Len: 2, Op: expr.ExthdrOpTcpopt}).after(TCP)
)

// Goto goes on in another chain, and does not come back.
func Goto(chain string) Clause {
	return clause("goto "+chain, &expr.Verdict{Kind: expr.VerdictGoto, Chain: chain})
}

// Jump goes on in another chain, and comes back if that decides nothing.
func Jump(chain string) Clause {
	return clause("jump "+chain, &expr.Verdict{Kind: expr.VerdictJump, Chain: chain})
}

// Count adds the packet to one of the table's counters.
func Count(counter string) Clause {
	return clause("counter name "+counter, &expr.Objref{Type: counterObject, Name: counter})
}

// Mark marks the packet.
func Mark(mark uint32) Clause {
	return clause(fmt.Sprintf("meta mark set %#x", mark),
		&expr.Immediate{Register: 1, Data: native(mark)}, &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1})
}

// MarkConnection marks the packet's connection.
func MarkConnection(mark uint32) Clause {
	return clause(fmt.Sprintf("ct mark set %#x", mark),
		&expr.Immediate{Register: 1, Data: native(mark)}, &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: 1})
}

// SendTo gives the packets of an address's family that destination.
func SendTo(a netip.Addr) Clause {
	word, family, test := familyOf(a)
	return clause(fmt.Sprintf("dnat %s to %s", word, a),
		&expr.Immediate{Register: 1, Data: a.AsSlice()}, &expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: 1}).after(test)
}

// SendToEndpoint is SendTo with a port. It follows TCP or UDP.
func SendToEndpoint(to netip.AddrPort) Clause {
	word, family, test := familyOf(to.Addr())
	return clause(fmt.Sprintf("dnat %s to %s", word, to),
		&expr.Immediate{Register: 1, Data: to.Addr().AsSlice()}, &expr.Immediate{Register: 2, Data: bigEndian(to.Port())},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: family, RegAddrMin: 1, RegProtoMin: 2, Specified: true}).after(test)
}

// SendFrom gives the packets of a prefix's family a source in it. They keep the bits of their own that it leaves open.
func SendFrom(p netip.Prefix) Clause {
	word, family, test := familyOf(p.Addr())
	nat := &expr.NAT{Type: expr.NATTypeSourceNAT, Family: family, RegAddrMin: 1}
	fixed := p.Masked().Addr()
	if p.IsSingleIP() {
		return clause(fmt.Sprintf("snat %s to %s", word, fixed), &expr.Immediate{Register: 1, Data: fixed.AsSlice()}, nat).after(test)
	}
	open := net.CIDRMask(p.Bits(), fixed.BitLen())
	for i := range open {
		open[i] = ^open[i]
	}
	offset := uint32(8)
	if fixed.Is4() {
		offset = 12
	}
	size := uint32(len(open))
	return clause(fmt.Sprintf("snat %s to %[1]s saddr & %s | %s", word, net.IP(open), fixed),
		load(expr.PayloadBaseNetworkHeader, offset, size),
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: size, Mask: open, Xor: fixed.AsSlice()}, nat).after(test)
}

// familyOf returns an address's family as nft and the kernel name it, and the test for it.
func familyOf(a netip.Addr) (word string, number uint32, test Clause) {
	if a.Is4() {
		return "ip", unix.NFPROTO_IPV4, IPv4
	}
	return "ip6", unix.NFPROTO_IPV6, IPv6
}

// SendBack turns this host's own IPv6 packet round, to a port of the address that it came from. It follows TCP or UDP.
// That works even for a socket that is bound to a device.
func SendBack(port uint16) Clause {
	return clause(fmt.Sprint("dnat ip6 to ip6 saddr:", port),
		load(expr.PayloadBaseNetworkHeader, 8, 16), &expr.Immediate{Register: 2, Data: bigEndian(port)},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV6, RegAddrMin: 1, RegProtoMin: 2, Specified: true}).after(IPv6)
}

// SendToPort gives a packet to a port of this host, on the device that it has come by. It follows TCP or UDP.
func SendToPort(port uint16) Clause {
	return clause(fmt.Sprint("redirect to :", port), &expr.Immediate{Register: 1, Data: bigEndian(port)}, &expr.Redir{RegisterProtoMin: 1})
}
