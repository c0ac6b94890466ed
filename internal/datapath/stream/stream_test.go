package stream

import (
	"bytes"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/wire"
)

func ethernet() Config {
	return Config{Private: true, FrameSize: 1514, IntervalNS: 1e6, DeadlineNS: 20e6, AckFilter: true, Hop: new(cover.Hop)}
}

func open() Config { return Config{Layer3: true, FrameSize: 1420, IntervalNS: 1e6} }

// tunnel returns a flow inside a tunnel. If it packs, so does the far end.
func tunnel(size int, packs bool) Config {
	c := Config{
		Private: true, Layer3: true, FrameSize: size, IntervalNS: 1e6, DeadlineNS: 20e6, AckFilter: true, Pack: packs,
		DummySrc: frametest.Src4, DummyDst: frametest.Dst4, Far: new(cover.Far),
	}
	c.Far.Hear(packs, math.MaxInt64)
	return c
}

// A link is a stream and the far end of it.
type link struct {
	*Stream
	now      int64
	far      cover.Far // what the far end knows of this one
	receiver *cover.Receiver
	got      [][]byte
}

func newLink(t testing.TB, c Config) *link {
	pool, err := queue.NewPool(wire.MaxPacket)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	if err := pool.Reserve([]queue.Config{c.Queue()}); err != nil {
		t.Fatal(err)
	}
	l := &link{Stream: New(pool, c)}
	l.receiver = cover.NewReceiver(true, func(int, netip.Addr) bool { return true }, func(p []byte) { l.got = append(l.got, slices.Clone(p)) })
	return l
}

// fill returns the next frame, written over bytes that must not survive.
func (l *link) fill() []byte {
	dst := bytes.Repeat([]byte{0xEE}, wire.MaxPacket)
	return dst[:l.Fill(dst, l.now)]
}

// slots carries the frames of n slots of a private flow in a tunnel to the far end.
func (l *link) slots(t *testing.T, n int) {
	for range n {
		l.now += int64(l.config.IntervalNS)
		f := l.fill()
		if len(f) != l.config.FrameSize {
			t.Fatalf("a frame of %d bytes, want %d", len(f), l.config.FrameSize)
		}
		if _, isCover := cover.Body(f); isCover {
			l.far.HearFrame(f, l.now)
			l.receiver.Take(0, f, l.now)
		} else {
			l.got = append(l.got, f[:int(f[2])<<8|int(f[3])])
		}
	}
}

func (l *link) numbers() (numbers []int) {
	for _, p := range l.got {
		numbers = append(numbers, frametest.Number(p))
	}
	return numbers
}

func TestEthernetFrames(t *testing.T) {
	c := ethernet()
	c.Hop.Set([6]byte{2, 2, 2, 2, 2, 2}, [6]byte{4, 4, 4, 4, 4, 4})
	l := newLink(t, c)
	long, short := bytes.Repeat([]byte{0x45}, 1514), bytes.Repeat([]byte{0x47}, 300)
	for _, p := range [][]byte{long, make([]byte, 1515), short} {
		l.Push(p, 1, 0)
	}
	l.now = 3e6
	for i, start := range [][]byte{long, short, {2, 2, 2, 2, 2, 2, 4, 4, 4, 4, 4, 4, 0x88, 0xB5}} {
		if got := l.fill(); !bytes.Equal(got, slices.Concat(start, make([]byte, 1514-len(start)))) {
			t.Errorf("frame %d: % x", i, got)
		}
	}
	if want := (Stats{Real: 2, Dummy: 1, FrameBytes: 3 * 1514, Packets: 2, Bytes: 1814, Dropped: 1, TooLarge: 1, DelayNS: 6e6}); l.Stats() != want {
		t.Errorf("%+v, want %+v", l.Stats(), want)
	}
}

func TestTunnelsClearMarks(t *testing.T) {
	all := tunnel(1420, false)
	all.ClearDSCP = true
	for _, c := range []Config{open(), tunnel(1420, false), all} {
		l := newLink(t, c)
		l.Push(frametest.IP(frametest.Src4, 0xBB, 17, nil), 1, 0)
		l.Grant()
		want := frametest.IP(frametest.Src4, map[bool]uint8{false: 0xB8}[c.ClearDSCP], 17, nil)
		if got := l.fill(); !bytes.HasPrefix(got, want) {
			t.Errorf("% x, want % x", got[:20], want)
		}
	}
}

func TestOpenFlowsCountBytes(t *testing.T) {
	for size, want := range map[int]int{1420: 1000, 1000: 1420, 142: 10000, 24: 1420000 / 45, 2840: 500} {
		l, packet := newLink(t, open()), frametest.Numbered(1, size)
		for range 100 { // idle slots save no credit
			if l.Grant(); len(l.fill()) != 0 {
				t.Fatal("an open flow sent a dummy")
			}
		}
		for range 1000 {
			for l.Len() < 40 && l.Len()*size < 10000 {
				l.Push(packet, 1, 0)
			}
			l.Grant()
			for f := l.fill(); len(f) > 0; f = l.fill() {
				if !bytes.Equal(f, packet) {
					t.Fatalf("a packet of %d bytes left with %d", size, len(f))
				}
			}
		}
		if got := int(l.Stats().Packets); got < want || got > want+1 {
			t.Errorf("%d packets of %d bytes in 1000 slots, want %d", got, size, want)
		}
	}
}

func TestElevenSmallPacketsASlot(t *testing.T) {
	l, random := newLink(t, tunnel(1420, true)), rand.New(rand.NewPCG(1, 2))
	n := 0
	for at := 0.0; at < 4e9; at += random.ExpFloat64() * 1e9 / 11000 {
		l.slots(t, int(at/1e6)-int(l.now/1e6))
		l.Push(frametest.Numbered(n, 92), 1, int64(at))
		n++
	}
	if l.slots(t, 10); len(l.got) != n || !slices.IsSorted(l.numbers()) {
		t.Errorf("%d of %d arrive, %+v", len(l.got), n, l.Stats())
	}
}

func TestLargePacketsCrossSmallFrames(t *testing.T) {
	c := tunnel(wire.MinFrame, true)
	c.DummySrc, c.DummyDst = frametest.Src6, frametest.Dst6
	l, packet := newLink(t, c), frametest.Numbered(1, wire.MaxPacket)
	l.Push(packet, 1, 0)
	if l.slots(t, 60); len(l.got) != 1 || !bytes.Equal(l.got[0], packet) || l.Stats().DelayNS != 60e6 {
		t.Errorf("%d arrive, %+v", len(l.got), l.Stats())
	}
}

func TestPackedFloodIsHeldToTheDeadline(t *testing.T) {
	l := newLink(t, tunnel(200, true)) // a packet spans half the deadline
	for range 20000 {
		l.Push(frametest.Numbered(1, 1420), 1, l.now)
		l.slots(t, 1)
	}
	if s := l.Stats(); s.DelayNS/s.Packets > 20.4e6 || s.Bytes < 20000*148 {
		t.Errorf("mean delay %d ns, %+v", s.DelayNS/s.Packets, s)
	}
}

func TestFallingBackKeepsWhatFits(t *testing.T) {
	c := tunnel(400, true)
	l := newLink(t, c)
	for i, size := range []int{300, 300, 1000, 400, 50} {
		l.Push(frametest.Numbered(i, size), 1, 0)
	}
	l.slots(t, 1) // packet 1 is now partly sent
	c.Far.Hear(false, math.MaxInt64)
	l.Push(frametest.Numbered(5, 401), 1, 0)
	l.slots(t, 1)
	c.Far.Hear(true, math.MaxInt64)
	l.slots(t, 1) // and now packet 2
	c.Far.Hear(false, math.MaxInt64)
	if l.slots(t, 5); !slices.Equal(l.numbers(), []int{0, 1, 3, 4}) || l.Stats().TooLarge != 2 || l.Stats().Queued != 0 {
		t.Errorf("%v arrive, %+v", l.numbers(), l.Stats())
	}
}

func TestConfigureInTheMiddleOfAPacket(t *testing.T) {
	c := tunnel(400, true)
	l, packet := newLink(t, c), frametest.Numbered(0, 1400)
	l.Push(packet, 1, 0)
	l.slots(t, 2)
	c.FrameSize, c.ID, c.IntervalNS = 200, 9, 2e6
	if n := testing.AllocsPerRun(10, func() { l.Configure(c) }); n != 0 {
		t.Errorf("Configure allocates %v times", n)
	}
	if l.slots(t, 5); len(l.got) != 1 || !bytes.Equal(l.got[0], packet) {
		t.Errorf("%d arrive", len(l.got))
	}
	l.Push(packet, 1, l.now)
	l.Push(packet, 1, l.now)
	l.slots(t, 1)
	if l.Clear(); l.Stats().Dropped != 2 || l.Stats().Queued != 0 {
		t.Errorf("after Clear: %+v", l.Stats())
	}
}

func TestASaturatedFlowIsStillHeard(t *testing.T) {
	for packs, dummies := range map[bool]uint64{false: 5, true: 40} {
		c := tunnel(1420, packs)
		c.Far = new(cover.Far) // a stock peer
		l := newLink(t, c)
		l.slots(t, 1)
		for range 10000 {
			l.Push(frametest.Numbered(1, 100), 1, l.now)
			if l.slots(t, 1); !l.far.Shaped(l.now) || l.far.Unpacks(l.now) != packs {
				t.Fatalf("pack %v: at %d the far end has lost track", packs, l.now)
			}
		}
		if got := l.Stats().Dummy - 1; got != dummies {
			t.Errorf("pack %v: %d dummies in 10 s, want %d", packs, got, dummies)
		}
		c.Pack = !packs
		l.Configure(c)
		l.Push(frametest.Numbered(1, 100), 1, l.now)
		if l.slots(t, 1); l.far.Unpacks(l.now) == packs {
			t.Error("the far end is not told of the change in the next slot")
		}
	}
}

// eachPath runs f on one slot's work in each of the ways that a frame is made.
func eachPath(t testing.TB, f func(name string, slot func())) {
	for name, c := range map[string]Config{"ethernet": ethernet(), "open": open(), "tunnel": tunnel(1420, false), "packed": tunnel(1420, true)} {
		for load, packet := range map[string][]byte{"idle": nil, "small": frametest.Numbered(1, 60), "full": frametest.Numbered(1, 1360)} {
			l, dst := newLink(t, c), make([]byte, c.FrameSize)
			f(name+"/"+load, func() {
				if l.now += 1e6; packet != nil {
					l.Push(packet, 1, l.now)
				}
				l.Grant()
				l.Fill(dst, l.now)
			})
		}
	}
}

func TestASlotAllocatesNothing(t *testing.T) {
	eachPath(t, func(name string, slot func()) {
		if n := testing.AllocsPerRun(1000, slot); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	})
}

func BenchmarkSlot(b *testing.B) {
	eachPath(b, func(name string, slot func()) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				slot()
			}
		})
	})
}

// Whatever is pushed, a frame has its size, and nothing but zeros follows its packet.
func FuzzStream(f *testing.F) {
	f.Add(frametest.Numbered(1, 200), frametest.Numbered(2, 30))
	f.Add([]byte{}, []byte{0x45})
	links := []*link{newLink(f, ethernet()), newLink(f, tunnel(200, false)), newLink(f, tunnel(200, true))}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, l := range links {
			l.Clear()
			l.Push(first, 1, 0)
			l.fill()
			l.Clear()
			l.Push(second, 1, 0)
			got, used := l.fill(), max(len(second), 36)
			if l.config.Pack {
				used += 53
			}
			if len(got) != l.config.FrameSize || len(bytes.TrimRight(got, "\x00")) > used {
				t.Fatalf("after a packet of %d bytes: % x", len(second), got)
			}
		}
	})
}
