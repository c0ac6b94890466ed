package queue

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/datapath/frametest"
)

// A segment differs from a plain acknowledgement by its fields that are set.
type segment struct {
	ack, seq, stamp uint32
	port, flags     uint16
	closed          bool // a window of 0
	window          uint16
	class           uint8
	sack            []uint32
	option, data    []byte
}

func (s segment) ip(src netip.Addr) []byte {
	tcp := make([]byte, 20)
	be.PutUint16(tcp, 1000+s.port)
	be.PutUint32(tcp[4:], s.seq)
	be.PutUint32(tcp[8:], s.ack)
	if !s.closed {
		be.PutUint16(tcp[14:], 500+s.window)
	}
	tcp = be.AppendUint32(be.AppendUint32(append(tcp, 1, 1, 8, 10), s.stamp), 7)
	if len(s.sack) > 0 {
		tcp = append(tcp, 1, 1, 5, byte(2+4*len(s.sack)))
	}
	for _, edge := range s.sack {
		tcp = be.AppendUint32(tcp, edge)
	}
	tcp = append(tcp, s.option...)
	be.PutUint16(tcp[12:], uint16(len(tcp)/4)<<12|flagACK|s.flags)
	return frametest.IP(src, s.class, 6, append(tcp, s.data...))
}

func TestSupersedes(t *testing.T) {
	type s = segment
	for name, c := range map[string]struct {
		older, newer segment
		want         bool
	}{
		"progress":                 {s{ack: 10}, s{ack: 20, stamp: 1}, true},
		"progress across 2^32":     {s{ack: 1<<32 - 10}, s{ack: 20}, true},
		"progress, new window":     {s{ack: 10}, s{ack: 20, window: 9}, true},
		"both echo congestion":     {s{ack: 10, flags: 0x40}, s{ack: 20, flags: 0x40}, true},
		"a block grows":            {s{ack: 10, sack: []uint32{20, 30}}, s{ack: 10, sack: []uint32{20, 40}}, true},
		"a further block":          {s{ack: 10, sack: []uint32{20, 30}}, s{ack: 10, sack: []uint32{40, 50, 20, 30}}, true},
		"the hole is filled":       {s{ack: 10, sack: []uint32{20, 30}}, s{ack: 30}, true},
		"going back":               {s{ack: 20}, s{ack: 10}, false},
		"a duplicate":              {s{ack: 10}, s{ack: 10}, false},
		"a window update":          {s{ack: 10}, s{ack: 10, window: 9}, false},
		"a closed window":          {s{ack: 10, closed: true}, s{ack: 20}, false},
		"the same blocks":          {s{ack: 10, sack: []uint32{20, 30}}, s{ack: 10, sack: []uint32{20, 30}}, false},
		"a block is left out":      {s{ack: 10, sack: []uint32{20, 30}}, s{ack: 15, sack: []uint32{40, 50}}, false},
		"D-SACK below":             {s{ack: 10, sack: []uint32{2, 5}}, s{ack: 20}, false},
		"D-SACK within":            {s{ack: 10, sack: []uint32{22, 25, 20, 30}}, s{ack: 40}, false},
		"the congestion echo ends": {s{ack: 10, flags: 0x40}, s{ack: 20}, false},
		"accurate ECN counts":      {s{ack: 10, flags: 0x100}, s{ack: 20}, false},
		"marked CE":                {s{ack: 10, class: 3}, s{ack: 20}, false},
		"an older timestamp":       {s{ack: 10, stamp: 5}, s{ack: 20, stamp: 4}, false},
		"FIN":                      {s{ack: 10, flags: 1}, s{ack: 20, flags: 1}, false},
		"SYN":                      {s{ack: 10, flags: 2}, s{ack: 20}, false},
		"RST":                      {s{ack: 10}, s{ack: 20, flags: 4}, false},
		"data":                     {s{ack: 10, data: []byte{1}}, s{ack: 20}, false},
		"an unknown option":        {s{ack: 10, option: []byte{30, 4, 0, 0}}, s{ack: 20}, false},
		"a broken option":          {s{ack: 10, option: []byte{5, 0, 0, 0}}, s{ack: 20}, false},
		"a keep-alive probe":       {s{ack: 10, seq: 1<<32 - 1}, s{ack: 20}, false},
		"another connection":       {s{ack: 10, port: 1}, s{ack: 20}, false},
	} {
		for src, etherType := range map[netip.Addr][]byte{frametest.Src4: {8, 0}, frametest.Src6: {0x86, 0xDD}} {
			for _, link := range [][]byte{nil, slices.Concat(make([]byte, 12), etherType), slices.Concat(make([]byte, 12), []byte{0x88, 0xA8, 0, 1, 0x81, 0, 0, 2}, etherType)} {
				if got := supersedes(slices.Concat(link, c.newer.ip(src)), slices.Concat(link, c.older.ip(src)), link == nil); got != c.want {
					t.Errorf("%s, from %v, link header % x: %v, want %v", name, src, link, got, c.want)
				}
			}
		}
	}
}

// A download of 100 Mbit/s makes 25 acknowledgements for each slot of a 2 Mbit/s uplink.
func TestEverySlotCarriesTheLatestAck(t *testing.T) {
	c := Config{FrameSize: 1420, IntervalNS: 5.68e6, DeadlineNS: 20 * ms, AckFilter: true, Layer3: true}
	q := New(newPool(t, c), c)
	var latest []byte
	for i := range uint32(2500) {
		latest = segment{ack: i * 2736, stamp: i}.ip(frametest.Src4)
		q.Push(latest, 1, 1420, int64(i)*227e3)
		if i%25 == 24 {
			p, _ := q.Pop(int64(i) * 227e3)
			if !bytes.Equal(p.Data, latest) {
				t.Fatalf("slot %d carries a stale acknowledgement", i/25)
			}
			q.Release(p)
		}
	}
	if q.Dropped.Load() != 0 || q.AcksFiltered.Load() != 2400 {
		t.Errorf("%d dropped and %d filtered, want 0 and 2400", q.Dropped.Load(), q.AcksFiltered.Load())
	}
	older := segment{}.ip(frametest.Src4)
	if n := testing.AllocsPerRun(100, func() { supersedes(latest, older, true) }); n != 0 {
		t.Errorf("the filter allocates %v times", n)
	}
}

func FuzzSupersedes(f *testing.F) {
	f.Add(segment{ack: 20}.ip(frametest.Src4), segment{ack: 10, sack: []uint32{12, 15}}.ip(frametest.Src4), true)
	f.Add(segment{ack: 20}.ip(frametest.Src6), segment{ack: 10}.ip(frametest.Src6), true)
	f.Add(append(make([]byte, 12), 0x81, 0, 0, 1, 8, 0, 0x45), []byte{}, false)
	f.Fuzz(func(t *testing.T, a, b []byte, layer3 bool) {
		if supersedes(a, a, layer3) {
			t.Error("a packet makes its own duplicate redundant")
		}
		if supersedes(a, b, layer3) && supersedes(b, a, layer3) {
			var x, y ack
			x.parse(a, layer3)
			y.parse(b, layer3)
			if x.number()-y.number() != 1<<31 { // half the circle apart, neither is later
				t.Error("each makes the other redundant")
			}
		}
	})
}
