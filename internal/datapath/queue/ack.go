package queue

import (
	"bytes"
	"encoding/binary"
)

// TCP's flags, as the low 12 bits of its seventh 16-bit word, and its options.
const (
	flagACK  = 0x010
	flagsECN = 0x1C0 // ECE, CWR and accurate ECN's AE

	optionEnd        = 0
	optionNop        = 1
	optionSACK       = 5
	optionTimestamps = 8
)

var be = binary.BigEndian

// An ack is a TCP segment that only acknowledges: no data, no flag but ACK and ECN's, no option but SACK and timestamps.
type ack struct {
	link, addrs []byte // the link's header with its tags, and both IP addresses
	tcp         []byte
	sack        []byte // 8 bytes a block
	stamps      []byte // empty, or the value and the echo
	congested   bool   // marked CE on its way here
}

// supersedes reports whether newer tells the sender all that older does, so that older need not be sent.
func supersedes(newer, older []byte, layer3 bool) bool {
	var n, o ack
	if !n.parse(newer, layer3) || !o.parse(older, layer3) {
		return false
	}
	switch {
	case !bytes.Equal(n.link, o.link), !bytes.Equal(n.addrs, o.addrs), !bytes.Equal(n.tcp[:8], o.tcp[:8]):
		return false // another connection, or another sequence number, as in a keep-alive probe
	case n.flags() != o.flags(), o.congested:
		return false // the sender must see each change of the congestion signal
	case o.window() == 0, after(o.number(), n.number()), len(n.stamps) != len(o.stamps):
		return false
	case len(o.stamps) > 0 && (after(be.Uint32(o.stamps), be.Uint32(n.stamps)) || after(be.Uint32(o.stamps[4:]), be.Uint32(n.stamps[4:]))):
		return false
	case o.reportsDuplicate(), !n.covers(o.sack):
		return false
	}
	// Without progress, it is a duplicate that the sender counts or a window update, unless it reports more by SACK.
	return n.number() != o.number() || len(o.sack) > 0 && !o.covers(n.sack)
}

func (a *ack) number() uint32 { return be.Uint32(a.tcp[8:]) }
func (a *ack) flags() uint16  { return be.Uint16(a.tcp[12:]) & 0xFFF }
func (a *ack) window() uint16 { return be.Uint16(a.tcp[14:]) }

func after(a, b uint32) bool { return int32(a-b) > 0 }

// covers reports whether a acknowledges every one of the blocks, cumulatively or by a block of its own.
func (a *ack) covers(blocks []byte) bool {
	for ; len(blocks) > 0; blocks = blocks[8:] {
		if after(be.Uint32(blocks[4:]), a.number()) && !within(blocks, a.sack) {
			return false
		}
	}
	return true
}

// within reports whether the first block of inner lies inside one of the outer blocks.
func within(inner, outer []byte) bool {
	for ; len(outer) > 0; outer = outer[8:] {
		if !after(be.Uint32(outer), be.Uint32(inner)) && !after(be.Uint32(inner[4:]), be.Uint32(outer[4:])) {
			return true
		}
	}
	return false
}

// reportsDuplicate reports whether the first block is a D-SACK (RFC 2883), which is sent only once.
func (a *ack) reportsDuplicate() bool {
	return len(a.sack) > 0 && (after(a.number(), be.Uint32(a.sack)) || within(a.sack, a.sack[8:]))
}

func (a *ack) parse(packet []byte, layer3 bool) bool {
	ip := packet
	if !layer3 {
		at := 12
		for at+2 <= len(packet) && (be.Uint16(packet[at:]) == 0x8100 || be.Uint16(packet[at:]) == 0x88A8) {
			at += 4
		}
		if at+2 > len(packet) || be.Uint16(packet[at:]) != 0x0800 && be.Uint16(packet[at:]) != 0x86DD {
			return false
		}
		a.link, ip = packet[:at+2], packet[at+2:]
	}
	var start, end int
	switch {
	case len(ip) >= 40 && ip[0] == 0x45 && ip[9] == 6 && be.Uint16(ip[6:])&0x3FFF == 0: // no option, no fragment
		a.addrs, a.congested, start, end = ip[12:20], ip[1]&3 == 3, 20, int(be.Uint16(ip[2:]))
	case len(ip) >= 60 && ip[0]>>4 == 6 && ip[6] == 6:
		a.addrs, a.congested, start, end = ip[8:40], ip[1]>>4&3 == 3, 40, 40+int(be.Uint16(ip[4:]))
	default:
		return false
	}
	if end > len(ip) || end < start+20 || end != start+int(ip[start+12]>>4)*4 {
		return false
	}
	a.tcp = ip[start:end]
	return a.flags()&^flagsECN == flagACK && a.parseOptions(a.tcp[20:])
}

func (a *ack) parseOptions(options []byte) bool {
	for len(options) > 0 && options[0] != optionEnd {
		if options[0] == optionNop {
			options = options[1:]
			continue
		}
		if len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
			return false
		}
		switch value := options[2:options[1]]; {
		case options[0] == optionSACK && len(value)%8 == 0 && a.sack == nil:
			a.sack = value
		case options[0] == optionTimestamps && len(value) == 8 && a.stamps == nil:
			a.stamps = value
		default:
			return false
		}
		options = options[options[1]:]
	}
	return true
}
