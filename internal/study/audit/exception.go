package audit

import (
	"encoding/binary"

	"pfshaper/internal/study/trace"
)

// An exception is a kind of packet that is expected outside the pattern. It is counted, and not judged.
type exception uint8

const (
	judged exception = iota
	arp
	discovery
	membership
	dhcp
	eapol
	wifiUpkeep
	handshake
	keepalive
	laterFragment
	exceptionKinds
)

var exceptionNames = [exceptionKinds]string{
	arp: "ARP", discovery: "neighbour discovery", membership: "IGMP/MLD", dhcp: "DHCP", eapol: "EAPOL",
	wifiUpkeep: "Wi-Fi upkeep or retry", handshake: "WireGuard handshake", keepalive: "WireGuard keepalive",
	laterFragment: "later fragment",
}

// wireGuardUpkeep lists WireGuard's messages without data, by type and length.
var wireGuardUpkeep = map[[2]int]exception{{1, 148}: handshake, {2, 92}: handshake, {3, 64}: handshake, {4, 32}: keepalive}

func exceptionOf(h *trace.Headers) exception {
	const protoIGMP, protoICMPv6 = 2, 58
	ports := func(a, b uint16) bool {
		return (h.SrcPort == a || h.SrcPort == b) && (h.DstPort == a || h.DstPort == b)
	}
	switch {
	case h.WiFiUpkeep:
		return wifiUpkeep
	case h.EtherType == 0x0806:
		return arp
	case h.EtherType == 0x888e:
		return eapol
	case h.Later && h.Proto == trace.ProtoUDP:
		return laterFragment
	case h.Proto == protoIGMP:
		return membership
	case h.Proto == protoICMPv6 && len(h.Payload) > 0:
		switch h.Payload[0] {
		case 130, 131, 132, 143:
			return membership
		case 133, 134, 135, 136, 137:
			return discovery
		}
	case h.Proto != trace.ProtoUDP:
	case ports(67, 68) || ports(546, 547):
		return dhcp
	case len(h.Payload) >= 4 && h.PayloadLength <= 148:
		return wireGuardUpkeep[[2]int{int(binary.LittleEndian.Uint32(h.Payload)), h.PayloadLength}]
	}
	return judged
}

// A tally counts packets by kind.
type tally [exceptionKinds]int64

func (t *tally) named() map[string]int64 {
	out := map[string]int64{}
	for kind := judged + 1; kind < exceptionKinds; kind++ {
		if t[kind] > 0 {
			out[exceptionNames[kind]] = t[kind]
		}
	}
	return out
}
