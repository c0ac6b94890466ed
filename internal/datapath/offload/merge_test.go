package offload

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// passThrough merges what it can of some packets, cuts the results again, and counts the packets in between.
func passThrough(packets [][]byte) (out [][]byte, merged int) {
	var m Merger
	var c Cutter
	end := func() {
		whole := m.End(0)
		if whole.Segments == 0 {
			return
		}
		merged++
		for c.Begin(whole.Packet, 0, whole.Segment); c.packet != nil; {
			out = append(out, slices.Clone(c.Next()))
		}
	}
	for _, p := range packets {
		if m.Append(p) {
			continue
		}
		if end(); !m.Begin(p) {
			out, merged = append(out, p), merged+1
		}
	}
	end()
	return out, merged
}

func TestMergingChangesNoSegment(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := shape{ipv6: rapid.Bool().Draw(t, "ipv6"), seq: rapid.Uint32().Draw(t, "seq")}
		var packets [][]byte
		for n := range rapid.IntRange(1, 120).Draw(t, "count") {
			s.id, s.psh, s.fin, s.udp, s.payload = uint16(n), false, false, false, bytes.Repeat([]byte{byte(n)}, 1368)
			oddity := rapid.IntRange(0, 40).Draw(t, "oddity")
			switch oddity {
			case 1:
				s.psh = true
			case 2:
				s.fin = true
			case 3:
				s.udp = true
			case 4:
				s.seq += 1368
			case 5:
				s.payload = s.payload[:rapid.IntRange(0, 1367).Draw(t, "length")]
			}
			p := s.bytes()
			if oddity == 6 { // damaged on its way to the far end
				p[len(p)-1] ^= 1
			}
			packets, s.seq = append(packets, p), s.seq+uint32(len(s.payload))
		}
		if out, _ := passThrough(packets); !slices.EqualFunc(out, packets, bytes.Equal) {
			t.Fatalf("%d packets went in, and %d came out or one has changed", len(packets), len(out))
		}
	})
}

func TestADownloadIsMergedUpTo64KiB(t *testing.T) {
	var packets [][]byte
	for n := range 94 {
		packets = append(packets, shape{id: uint16(n), seq: uint32(1368 * n), payload: make([]byte, 1368)}.bytes())
	}
	if _, merged := passThrough(packets); merged != 2 {
		t.Errorf("94 segments became %d packets, want 2", merged)
	}
}
