package audit

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"pfshaper/internal/study/trace"
)

// maxStreams bounds memory: a stream takes about 5 kB at most.
const maxStreams = 1 << 13

// A level says what a stream's packets have in common. The narrower comes first.
type level uint8

const (
	levelConversation level = iota // protocol, addresses and ports
	levelLink                      // two MAC addresses
	levelSender                    // the source: dummies need not go where the real frames go
	levelDirection                 // the sign in a text trace
)

var levelNames = [...]string{"conversation", "link", "sender", "direction"}

// A key names one direction of a stream.
type key struct {
	src, dst       netip.AddrPort
	iface          [2]int32
	srcMAC, dstMAC trace.MAC
	level          level
	proto          uint8
	up             bool
}

// reverse returns the key of the way back, and false if the stream has none.
func (k key) reverse() (key, bool) {
	k.src, k.dst, k.srcMAC, k.dstMAC = k.dst, k.src, k.dstMAC, k.srcMAC
	k.up = k.level == levelDirection && !k.up
	return k, k.level != levelSender && (k.level != levelLink || k.srcMAC != trace.MAC{})
}

var protoNames = map[uint8]string{0: "ip", 1: "icmp", 2: "igmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "icmp6"}

func (k key) String() string {
	end := func(a netip.AddrPort, mac trace.MAC) string {
		switch {
		case a.Port() != 0:
			return a.String()
		case a.IsValid():
			return a.Addr().String()
		case mac != trace.MAC{}:
			return net.HardwareAddr(mac[:]).String()
		}
		return "any"
	}
	if k.level == levelDirection {
		return map[bool]string{true: "client > server", false: "server > client"}[k.up]
	}
	name := end(k.src, k.srcMAC) + " > " + end(k.dst, k.dstMAC)
	if k.level == levelConversation {
		name = cmp.Or(protoNames[k.proto], fmt.Sprint("ip/", k.proto)) + " " + name
	}
	if iface := cmp.Or(k.iface[1], k.iface[0]); iface != 0 {
		name += fmt.Sprintf(" (interface %d)", iface)
	}
	return name
}

// A table holds the busiest streams. When it is full it forgets the lighter half. A newcomer starts at the weight of
// the heaviest one forgotten, as in lossy counting, so that a busy stream gets in however late it starts.
type table struct {
	streams   map[key]*stream
	recent    [len(levelNames)]*stream // saves most look-ups
	floor     int64
	forgotten int64
}

func (t *table) add(k key, p *packet) {
	s := t.recent[k.level]
	if s == nil || s.key != k {
		if s = t.streams[k]; s == nil {
			t.makeRoom()
			s = &stream{key: k, weight: t.floor}
			t.streams[k] = s
		}
		t.recent[k.level] = s
	}
	s.weight++
	s.add(p)
}

func (t *table) makeRoom() {
	if t.streams == nil {
		t.streams = map[key]*stream{}
	}
	if len(t.streams) < maxStreams {
		return
	}
	weights := make([]int64, 0, maxStreams)
	for _, s := range t.streams {
		weights = append(weights, s.weight)
	}
	slices.Sort(weights)
	t.floor = weights[maxStreams/2]
	maps.DeleteFunc(t.streams, func(_ key, s *stream) bool { return s.weight <= t.floor })
	t.forgotten += int64(maxStreams - len(t.streams))
	clear(t.recent[:])
}

// distinct returns the streams that have packets to judge, busiest first, each linked to its way back. Of streams
// that hold the same packets, such as a tunnel and the link that carries nothing else, it keeps the narrowest.
func (t *table) distinct() []*stream {
	all := slices.SortedFunc(maps.Values(t.streams), func(a, b *stream) int {
		return cmp.Or(cmp.Compare(b.judged(), a.judged()), cmp.Compare(a.first, b.first), cmp.Compare(a.key.level, b.key.level))
	})
	var out []*stream
	for _, s := range all {
		if k, ok := s.key.reverse(); ok {
			s.back = t.streams[k]
		}
		if n := len(out); s.judged() > 0 && (n == 0 || out[n-1].first != s.first || out[n-1].judged() != s.judged()) {
			out = append(out, s)
		}
	}
	return out
}
