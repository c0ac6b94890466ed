package cover

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/wire"
)

func cover(v6 bool, size int, unpacks bool) (whole, body []byte) {
	whole = make([]byte, size)
	src, dst := frametest.Src4, frametest.Dst4
	if v6 {
		src, dst = frametest.Src6, frametest.Dst6
	}
	body = whole[PutIPHeader(whole, src, dst, size):]
	PutCover(body, unpacks, 1e9)
	return whole, body
}

// lay packs packets, and returns the frames and, for each packet, the first and last that it is in.
func lay(w Writer, v6 bool, size int, packets ...[]byte) (frames [][]byte, spans [][2]int) {
	first := -1
	for len(packets) > 0 {
		whole, body := cover(v6, size, true)
		w.Begin(body, wire.CoverHeader)
		for w.Room() && len(packets) > 0 {
			if first < 0 {
				first = len(frames)
			}
			if w.Add(packets[0]) {
				packets, spans, first = packets[1:], append(spans, [2]int{first, len(frames)}), -1
			}
		}
		Pad(w.End())
		frames = append(frames, whole)
	}
	return frames, spans
}

type sink struct {
	*Receiver
	got [][]byte
}

func newSink(unpack bool) *sink {
	s := &sink{}
	s.Receiver = NewReceiver(unpack,
		func(_ int, src netip.Addr) bool { return src == frametest.Src4 || src == frametest.Src6 },
		func(p []byte) { s.got = append(s.got, slices.Clone(p)) })
	return s
}

func (s *sink) take(peer int, frames ...[]byte) {
	for _, f := range frames {
		s.Take(peer, f, 1)
	}
}

// The layout is what other versions, and the kernel's filter, rely on.
func TestWireFormat(t *testing.T) {
	w := Writer{stream: [6]byte{0, 7, 1, 2, 3, 4}, sequence: 1<<32 - 2}
	packet := frametest.Numbered(1, 100)
	frames, _ := lay(w, false, 128, packet)
	want := [][]byte{
		slices.Concat([]byte("pfsh\x01\x03\x00\x0a\x00\x07\x01\x02\x03\x04\xff\xff\xff\xff\x00\x00\x00\x00\x00\x00\x64"), packet[:75]),
		slices.Concat([]byte("pfsh\x01\x03\x00\x0a\x00\x07\x01\x02\x03\x04\x00\x00\x00\x00\x01\x00\x64\x00\x4b"), packet[75:], make([]byte, 52)),
	}
	for i := range want {
		if !bytes.Equal(frames[i][28:], want[i]) {
			t.Errorf("frame %d:\n% x, want\n% x", i, frames[i][28:], want[i])
		}
	}
	s := newSink(true)
	if s.take(0, frames...); len(s.got) != 1 || !bytes.Equal(s.got[0], packet) {
		t.Error("the packet does not cross the wrap of the sequence number")
	}
}

func drawPackets(t *rapid.T, from int) (packets [][]byte) {
	for i, size := range rapid.SliceOfN(rapid.OneOf(rapid.IntRange(24, 200), rapid.IntRange(24, wire.MaxPacket), rapid.Just(wire.MaxPacket)), 1, 30).Draw(t, "sizes") {
		packets = append(packets, frametest.Numbered(from+i, size))
	}
	return packets
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		packets := drawPackets(t, 0)
		frames, _ := lay(NewWriter(1), rapid.Bool().Draw(t, "v6"), rapid.IntRange(wire.MinFrame, 1500).Draw(t, "frame"), packets...)
		s := newSink(true)
		if s.take(0, frames...); !slices.EqualFunc(s.got, packets, bytes.Equal) || s.Stats().Refused != 0 {
			t.Fatalf("%d of %d packets, %+v", len(s.got), len(packets), s.Stats())
		}
	})
}

// Exactly the packets whose frames all arrive are delivered, once and intact, also while the frames of a sender
// mix with those of its successor, which happens to count from the same number.
func TestLossDuplicatesReorderingAndRestart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(wire.MinFrame, 1500).Draw(t, "frame")
		type arrival struct {
			at    int
			frame []byte
		}
		var path []arrival
		var want [][]byte
		for life := range 2 {
			w, packets := NewWriter(1), drawPackets(t, 100*life)
			w.sequence = 5
			frames, spans := lay(w, true, size, packets...)
			copies := make([]int, len(frames))
			for i, f := range frames {
				copies[i] = rapid.SampledFrom([]int{1, 1, 1, 1, 1, 2, 0}).Draw(t, "copies")
				for range copies[i] {
					path = append(path, arrival{i + rapid.IntRange(0, 5).Draw(t, "late"), f})
				}
			}
			for i, span := range spans {
				if !slices.Contains(copies[span[0]:span[1]+1], 0) {
					want = append(want, packets[i])
				}
			}
		}
		slices.SortStableFunc(path, func(a, b arrival) int { return a.at - b.at })
		s := newSink(true)
		for _, a := range path {
			s.take(0, a.frame)
		}
		slices.SortFunc(s.got, func(a, b []byte) int { return frametest.Number(a) - frametest.Number(b) })
		if !slices.EqualFunc(s.got, want, bytes.Equal) {
			t.Fatalf("%d packets, want %d; %+v", len(s.got), len(want), s.Stats())
		}
	})
}

func TestRefusals(t *testing.T) {
	good := frametest.Numbered(1, 60)
	nested, _ := cover(false, 128, true)
	one := func(packet []byte) []byte {
		frames, _ := lay(NewWriter(1), false, 400, packet)
		return frames[0]
	}
	with := func(at int, b ...byte) []byte {
		f := one(good)
		copy(f[wire.FrameIPv4Headers+at:], b)
		return f
	}
	for name, c := range map[string]struct {
		frame []byte
		want  Stats
	}{
		"a forged source":          {one(frametest.IP(frametest.Dst4, 0, 17, nil)), Stats{Frames: 1, Forbidden: 1}},
		"a cut inner packet":       {one(good[:50]), Stats{Frames: 1, Malformed: 1}},
		"no IP packet":             {one(make([]byte, 60)), Stats{Frames: 1, Malformed: 1}},
		"a frame in a frame":       {one(nested), Stats{Frames: 1, Malformed: 1}},
		"too long a packet":        {with(wire.CoverHeader+wire.DataHeader, 0xFF, 0xFF), Stats{Frames: 1, Malformed: 1}},
		"an offset past the end":   {with(wire.CoverHeader+atBack, 1, 0, 50, 0, 50), Stats{Frames: 1, Malformed: 1}},
		"a cut frame":              {one(good)[:200], Stats{Malformed: 1}},
		"a later version":          {with(4, pairedVersion+1), Stats{Unexpected: 1}},
		"inside a true echo reply": {frametest.IP(frametest.Src4, 0, 1, one(good)[20:]), Stats{Malformed: 1}},
	} {
		s := newSink(true)
		c.want.Refused = 1
		if s.take(0, c.frame); len(s.got) != 0 || s.Stats() != c.want {
			t.Errorf("%s: %d delivered, %+v", name, len(s.got), s.Stats())
		}
	}
	s := newSink(false)
	if s.take(0, one(good)); len(s.got) != 0 || s.Stats().Unexpected != 1 {
		t.Errorf("with unpacking off: %d delivered, %+v", len(s.got), s.Stats())
	}
}

func TestFarFollowsTheLatestStatement(t *testing.T) {
	var far Far
	check := func(now int64, shaped, unpacks bool) {
		t.Helper()
		if far.Shaped(now) != shaped || far.Unpacks(now) != unpacks {
			t.Errorf("at %d: shaped %v, unpacks %v", now, far.Shaped(now), far.Unpacks(now))
		}
	}
	check(0, false, false)
	yes, body := cover(true, 1420, true)
	far.HearFrame(yes[:64], 5e9)
	check(5.9e9, true, true)
	check(6e9, false, false)
	no, _ := cover(false, 1420, false)
	far.HearFrame(no, 5.1e9)
	check(5.2e9, true, false)
	body[4] = pairedVersion + 1
	far.HearFrame(yes, 7e9)
	check(7e9, true, false)
}

func TestOnePeerCannotEvictAnother(t *testing.T) {
	packet := frametest.Numbered(1, wire.MaxPacket)
	frames, _ := lay(NewWriter(1), false, 2000, packet)
	s := newSink(true)
	s.take(0, frames[0])
	for i := range 5000 {
		flood, _ := lay(NewWriter(uint16(i)), false, 2000, packet)
		s.take(1, flood[0])
	}
	if s.take(0, frames[1]); len(s.got) != 1 || s.peers[1].bytes > maxPeerBytes || s.Stats().Incomplete < 4000 {
		t.Errorf("%d delivered, %d bytes held, %+v", len(s.got), s.peers[1].bytes, s.Stats())
	}
	idle, _ := cover(false, 128, true)
	if s.Take(0, idle, 2*idleNS); len(s.peers) != 0 {
		t.Errorf("%d silent peers are remembered", len(s.peers))
	}
}

func FuzzReceiver(f *testing.F) {
	frames, _ := lay(NewWriter(1), true, wire.MinFrame, frametest.Numbered(1, 30), frametest.Numbered(2, 100))
	f.Add(frames[0], frames[1], frames[2])
	frames, _ = lay(NewWriter(1), false, wire.MinFrame, frametest.IP(frametest.Src6, 0, 17, make([]byte, 150)))
	f.Add(frames[2], frames[0], frames[1])
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		s := newSink(true)
		s.take(0, a, b, c)
		for _, p := range s.got {
			if src, _ := Source(p); src != frametest.Src4 && src != frametest.Src6 || len(p) != Length(p) || len(p) > wire.MaxPacket {
				t.Fatalf("delivered % x", p)
			}
		}
		before := len(s.got)
		if s.take(0, c); len(s.got) != before {
			t.Fatal("a repeated frame delivered more")
		}
	})
}
