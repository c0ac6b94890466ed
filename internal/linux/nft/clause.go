package nft

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A Clause is a test or an action, both as text and as the kernel's instructions.
// Each test loads a value into the first register, and compares it.
type Clause struct {
	text  string
	steps []expr.Any
}

func clause(text string, steps ...expr.Any) Clause { return Clause{text, steps} }

// after puts the tests that a clause depends on before it, as nft does without showing them.
func (c Clause) after(first Clause) Clause {
	return Clause{c.text, slices.Concat(first.steps, c.steps)}
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func load(base expr.PayloadBase, offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: length}
}

func transport(offset, length uint32) expr.Any {
	return load(expr.PayloadBaseTransportHeader, offset, length)
}

func is(value []byte) expr.Any    { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }
func isNot(value []byte) expr.Any { return &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: value} }

func masked(mask []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
}

func native(n uint32) []byte    { return binary.NativeEndian.AppendUint32(nil, n) }
func bigEndian(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }

func deviceName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

// Tests of a packet's kind.
var (
	IPv4 = clause("meta nfproto ipv4", meta(expr.MetaKeyNFPROTO), is([]byte{unix.NFPROTO_IPV4}))
	IPv6 = clause("meta nfproto ipv6", meta(expr.MetaKeyNFPROTO), is([]byte{unix.NFPROTO_IPV6}))

	TCP    = protocol("tcp", unix.IPPROTO_TCP)
	UDP    = protocol("udp", unix.IPPROTO_UDP)
	icmp   = protocol("icmp", unix.IPPROTO_ICMP)
	icmpv6 = protocol("ipv6-icmp", unix.IPPROTO_ICMPV6)

	Ping4 = clause("icmp type echo-request", transport(0, 1), is([]byte{8})).after(icmp)
	Ping6 = ICMPv6(128, 128)
)

func protocol(name string, number byte) Clause {
	return clause("meta l4proto "+name, meta(expr.MetaKeyL4PROTO), is([]byte{number}))
}

// ICMPv6 matches a range of types.
func ICMPv6(first, last byte) Clause {
	text := fmt.Sprintf("icmpv6 type %d-%d", first, last)
	if first == last {
		return clause(fmt.Sprint("icmpv6 type ", first), transport(0, 1), is([]byte{first})).after(icmpv6)
	}
	return clause(text, transport(0, 1), &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: []byte{first}, ToData: []byte{last}}).after(icmpv6)
}

// In matches the device that a packet has come by.
func In(device string) Clause {
	return clause(fmt.Sprintf("iifname %q", device), meta(expr.MetaKeyIIFNAME), is(deviceName(device)))
}

// NotIn is the opposite of In.
func NotIn(device string) Clause {
	return clause(fmt.Sprintf("iifname != %q", device), meta(expr.MetaKeyIIFNAME), isNot(deviceName(device)))
}

// Out matches the device that a packet leaves by. At Output that is the device of its first route, whatever has changed since.
func Out(device string) Clause {
	return clause(fmt.Sprintf("oifname %q", device), meta(expr.MetaKeyOIFNAME), is(deviceName(device)))
}

// NotOut is the opposite of Out.
func NotOut(device string) Clause {
	return clause(fmt.Sprintf("oifname != %q", device), meta(expr.MetaKeyOIFNAME), isNot(deviceName(device)))
}

// NotOutIndex matches a packet that leaves by a device with another index.
func NotOutIndex(ifindex int) Clause {
	return clause(fmt.Sprint("oif != ", ifindex), meta(expr.MetaKeyOIF), isNot(native(uint32(ifindex))))
}

// OutEthernet matches a packet that leaves by an Ethernet device.
var OutEthernet = clause("meta oiftype ether", meta(expr.MetaKeyOIFTYPE), is(binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)))

// EtherType matches a frame's protocol.
func EtherType(number uint16) Clause {
	return clause(fmt.Sprintf("meta protocol %#x", number), meta(expr.MetaKeyPROTOCOL), is(bigEndian(number)))
}

// FromHardware matches the Ethernet address that a packet has come from.
func FromHardware(mac [6]byte) Clause {
	return clause(fmt.Sprint("ether saddr ", net.HardwareAddr(mac[:])),
		meta(expr.MetaKeyIIFTYPE), is(binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)), load(expr.PayloadBaseLLHeader, 6, 6), is(mac[:]))
}

// OfGroup matches the packets of a socket that a process of this group has opened.
func OfGroup(gid uint32) Clause {
	return clause(fmt.Sprint("meta skgid ", gid), meta(expr.MetaKeySKGID), is(native(gid)))
}

// To matches the destination.
func To(p netip.Prefix) Clause {
	if p.Addr().Is4() {
		return address("ip daddr", 16, p).after(IPv4)
	}
	return address("ip6 daddr", 24, p).after(IPv6)
}

// From matches the source.
func From(p netip.Prefix) Clause {
	if p.Addr().Is4() {
		return address("ip saddr", 12, p).after(IPv4)
	}
	return address("ip6 saddr", 8, p).after(IPv6)
}

func address(field string, offset uint32, p netip.Prefix) Clause {
	p = p.Masked()
	value := p.Addr().AsSlice()
	read := load(expr.PayloadBaseNetworkHeader, offset, uint32(len(value)))
	if p.IsSingleIP() {
		return clause(fmt.Sprint(field, " ", p.Addr()), read, is(value))
	}
	return clause(fmt.Sprint(field, " ", p), read, masked(net.CIDRMask(p.Bits(), p.Addr().BitLen())), is(value))
}

// ToPort matches the destination port. It follows TCP or UDP.
func ToPort(port uint16) Clause {
	return clause(fmt.Sprint("th dport ", port), transport(2, 2), is(bigEndian(port)))
}

// FromPort matches the source port. It follows TCP or UDP.
func FromPort(port uint16) Clause {
	return clause(fmt.Sprint("th sport ", port), transport(0, 2), is(bigEndian(port)))
}

// StartsWith matches the first bytes of a datagram. It follows UDP.
func StartsWith(bytes []byte) Clause {
	const header = 8
	return clause(fmt.Sprintf("@th,%d,%d %#x", 8*header, 8*len(bytes), bytes), transport(header, uint32(len(bytes))), is(bytes))
}

// LongerThan matches a datagram that carries more bytes. It follows UDP.
func LongerThan(bytes uint16) Clause {
	const header = 8
	return clause(fmt.Sprint("udp length > ", header+bytes),
		transport(4, 2), &expr.Cmp{Op: expr.CmpOpGt, Register: 1, Data: bigEndian(header + bytes)})
}

// Marked matches the packet's mark.
func Marked(mark uint32) Clause {
	return clause(fmt.Sprintf("meta mark %#x", mark), meta(expr.MetaKeyMARK), is(native(mark)))
}

// ConnectionMarked matches the mark of the packet's connection.
func ConnectionMarked(mark uint32) Clause {
	return clause(fmt.Sprintf("ct mark %#x", mark), &expr.Ct{Key: expr.CtKeyMARK, Register: 1}, is(native(mark)))
}

const statusDNAT = 1 << 5

// Tests of a packet's connection, and of its destination.
var (
	New        = connection("ct state new", expr.CtKeySTATE, expr.CtStateBitNEW)
	Answered   = connection("ct state established,related", expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED)
	Redirected = connection("ct status dnat", expr.CtKeySTATUS, statusDNAT)

	ToThisHost  = clause("fib daddr type local", addressType, is(native(unix.RTN_LOCAL)))
	ToOtherHost = clause("fib daddr type != local", addressType, isNot(native(unix.RTN_LOCAL)))
	addressType = &expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}
)

func connection(text string, key expr.CtKey, bits uint32) Clause {
	return clause(text, &expr.Ct{Key: key, Register: 1}, masked(native(bits)), isNot(native(0)))
}

// Running matches until a timer has run out or its date has passed, whichever is first.
// So it ends on time after a suspend, which stops the timer, and when the clock is set back.
func Running(t Timer) Clause {
	const metaTime = 30
	date := binary.BigEndian.AppendUint64(nil, uint64(t.Until.Unix())*uint64(time.Second))
	return clause(fmt.Sprintf("meta time < %d meta nfproto @%s", t.Until.Unix(), t.Name),
		meta(metaTime), &expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 8, Size: 8},
		&expr.Cmp{Op: expr.CmpOpLt, Register: 1, Data: date},
		meta(expr.MetaKeyNFPROTO), &expr.Lookup{SourceRegister: 1, SetName: t.Name})
}
