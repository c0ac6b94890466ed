package offload

import "bytes"

const (
	flagACK, flagPSH = 0x10, 0x08
	maxMerged        = maxIP - MaxLink
)

// A Merger joins consecutive segments of one TCP connection into a packet that a Cutter, or the kernel, would cut into
// the same segments again. It takes only segments whose checksums are right. The zero value is ready.
type Merger struct {
	Merged
	memory [MaxLink + maxMerged]byte
	length int
	next   uint32 // the sequence number that may follow
	closed bool   // the last segment was short, or was pushed
}

// Merged is what a Merger has joined.
type Merged struct {
	// Packet starts with the headroom that was asked for. With several segments, its checksum is that of the pseudo-header alone.
	Packet          []byte
	Segments        int
	IPv6            bool
	Transport, Body int // where the TCP header and the payload start in the IP packet
	Segment         int // the payload of each segment but the last
}

// parseSegment finds the headers of a TCP segment that carries data and nothing else of note.
func parseSegment(p []byte) (transport, body int, ok bool) {
	var addresses []byte
	switch {
	case len(p) > ipv4Header+tcpHeader && p[0] == 0x45 && p[9] == protoTCP && be.Uint16(p[6:]) == 0x4000 && fold(sum(0, p[:ipv4Header])) == 0xFFFF:
		transport, addresses = ipv4Header, p[12:20] // with "don't fragment", so that its id does not matter
	case len(p) > ipv6Header+tcpHeader && p[0]>>4 == 6 && p[6] == protoTCP:
		transport, addresses = ipv6Header, p[8:40]
	default:
		return 0, 0, false
	}
	tcp := p[transport:]
	body = transport + 4*int(tcp[12]>>4)
	return transport, body, body >= transport+tcpHeader && body < len(p) && tcp[13]&^flagPSH == flagACK &&
		fold(sum(pseudoSum(addresses, len(tcp)), tcp)) == 0xFFFF
}

func pseudoSum(addresses []byte, length int) uint64 {
	return add(sum(word(protoTCP), addresses), word(length))
}

// Begin starts with a packet, and reports whether it is one that others could join. The merger must be empty.
func (m *Merger) Begin(p []byte) bool {
	transport, body, ok := parseSegment(p)
	if !ok || len(p) > maxMerged {
		return false
	}
	m.Merged = Merged{Segments: 1, IPv6: transport == ipv6Header, Transport: transport, Body: body, Segment: len(p) - body}
	m.length = copy(m.memory[MaxLink:], p)
	m.next, m.closed = be.Uint32(p[transport+4:])+uint32(m.Segment), p[transport+13]&flagPSH != 0
	return true
}

// Append reports whether a packet continues the others, and if so adds it.
func (m *Merger) Append(p []byte) bool {
	size := len(p) - m.Body
	if m.Segments == 0 || m.closed || size <= 0 || size > m.Segment || m.length+size > maxMerged || !m.continues(p) {
		return false
	}
	if _, _, ok := parseSegment(p); !ok {
		return false
	}
	first := m.memory[MaxLink:]
	m.length += copy(first[m.length:], p[m.Body:])
	first[m.Transport+13] |= p[m.Transport+13]
	m.Segments, m.next, m.closed = m.Segments+1, m.next+uint32(size), size < m.Segment || p[m.Transport+13]&flagPSH != 0
	return true
}

// continues compares all of two packets' headers but their lengths, ids, checksums, sequence numbers and flags.
func (m *Merger) continues(p []byte) bool {
	first, t := m.memory[MaxLink:], m.Transport
	same := func(from, to int) bool { return bytes.Equal(first[from:to], p[from:to]) }
	sameIP := m.IPv6 && same(0, 4) && same(6, t) || !m.IPv6 && same(0, 2) && same(6, 10) && same(12, t)
	return sameIP && be.Uint32(p[t+4:]) == m.next && same(t, t+4) && same(t+8, t+13) && same(t+14, t+16) && same(t+18, m.Body)
}

// End returns what has been joined, behind at most MaxLink bytes of headroom, and empties the merger.
// The packet lasts until the next Begin.
func (m *Merger) End(headroom int) Merged {
	merged, p := m.Merged, m.memory[MaxLink:][:m.length]
	merged.Packet, m.Segments = m.memory[MaxLink-headroom:MaxLink+m.length], 0
	if merged.Segments < 2 {
		return merged
	}
	addresses := p[12:20]
	if m.IPv6 {
		addresses = p[8:40]
		be.PutUint16(p[4:], uint16(len(p)-ipv6Header))
	} else {
		be.PutUint16(p[2:], uint16(len(p)))
		be.PutUint16(p[10:], 0)
		be.PutUint16(p[10:], ^fold(sum(0, p[:ipv4Header])))
	}
	be.PutUint16(p[m.Transport+16:], fold(pseudoSum(addresses, len(p)-m.Transport)))
	return merged
}
