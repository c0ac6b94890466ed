package pairing

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/rand/v2"
	"testing"
)

// These tests feed one end by hand. Two ends over a path are tested in internal/study/sim.

// A script plays the peer of one Pair.
type script struct {
	*Pair
	now  int64
	seq  uint32
	says message
}

func newScript() *script {
	s := &script{now: second, seq: math.MaxUint32 - 5}
	s.Pair = New(Config{Follow: true, FrameSize: 1420}, 1, s.now)
	s.says = message{session: 77, echo: s.session, askBPS: 12e6, shareBPS: 30e6}
	return s
}

// frame returns the peer's next frame, a millisecond later.
func (s *script) frame() Frame {
	s.now += millisecond
	s.seq++
	return Frame{Version: 2, Seq: s.seq, SentUS: microseconds(s.now), Size: 1420, Message: s.says.put(new([MessageSize]byte))}
}

func (s *script) hear(f Frame) bool { return s.Hear(s.now, f) }
func (s *script) step() Decision    { return s.Step(s.now, Input{SendingBPS: 12e6, ShareBPS: 20e6}) }

func TestMessageFormat(t *testing.T) {
	m := message{1, 2, 12e6, 64e3, report{5, 4, 6, 7, 8}, 1420, 5e6, Reasons{3, 2}, 1412}
	want, _ := hex.DecodeString("00000001" + "00000002" + "21d4c0" + "00fa00" + "00000005" + "00000004" + "00000006" + "00000007" + "00000008" + "058c" + "17a120" + "32" + "0584")
	if got := m.put(new([MessageSize]byte)); !bytes.Equal(got, want) {
		t.Errorf("%x, want %x", got, want)
	}
	if got, ok := parseMessage(append(want, "of a later version"...)); !ok || got != m {
		t.Errorf("read back as %+v, %v", got, ok)
	}
	m.room = 0
	if got, ok := parseMessage(want[:40]); !ok || got != m {
		t.Errorf("without the room it is read as %+v, %v", got, ok)
	}
	m.limitBPS, m.reasons = 0, Reasons{}
	if got, ok := parseMessage(want[:36]); !ok || got != m {
		t.Errorf("without its last fields it is read as %+v, %v", got, ok)
	}
	if _, ok := parseMessage(want[:35]); ok {
		t.Error("a short message was taken")
	}
	for bps, want := range map[float64]float64{0: 0, -1: 0, 1: MinAskBPS, 12_112_000: 12_112_000, 1e10: 1e10, 1e8 / 3: 33_333_300, math.Inf(1): 1e15} {
		var b [3]byte
		if putRate(b[:], bps); parseRate(b[:]) != want {
			t.Errorf("%v bit/s is read back as %v, want %v", bps, parseRate(b[:]), want)
		}
	}
}

func TestPairingAndFallBack(t *testing.T) {
	s := newScript()
	expect := func(when string, version int, presence Presence, why string) {
		t.Helper()
		if d := s.step(); d.Version != version || d.Presence != presence || d.Paired != (presence != Unpaired) || d.Why != why {
			t.Errorf("%s: %+v", when, d)
		}
	}
	expect("at first", 1, Unpaired, whyNothing)
	s.hear(Frame{Version: 3})
	expect("after an unknown version", 1, Unpaired, whyNothing)
	s.hear(Frame{Version: 1, Offers: true})
	expect("after an offer", 2, Unpaired, whyUnheard)
	s.now += AwayAfter
	expect("when nothing follows it", 1, Unpaired, whyNothing)

	s.hear(s.frame())
	expect("after an echo", 2, Here, "")
	if d := s.step(); d.RequestBPS != 12e6 || d.PathBPS != 0 || d.PeerShareBPS != 30e6 || s.PeerSession() != 77 {
		t.Errorf("%+v, want what the peer said", d)
	}
	s.now += AwayAfter - 1
	expect("just before 10 s of silence", 2, Here, "")
	s.now++
	expect("after 10 s", 2, Away, "")
	s.now += GoneAfter - AwayAfter
	expect("after 3 min", 2, Gone, "")
	if d := s.Step(s.now, Input{OtherHeardAt: s.now}); d.Presence != Gone {
		t.Errorf("after one handshake: %+v", d)
	}
	s.hear(s.frame())
	expect("after one frame", 2, Here, "")
	s.hear(Frame{Version: 1})
	expect("after an old daemon's frame", 1, Unpaired, whyOld)

	s.hear(s.frame())
	for range 7 {
		s.now += second
		s.Step(s.now, Input{OtherHeardAt: s.now})
	}
	expect("after plain packets", 1, Unpaired, whyStock)
}

func TestOnlyTheNewestMessageCounts(t *testing.T) {
	s := newScript()
	var frames []Frame
	for i := range 10 { // The numbers wrap on the way.
		s.says.askBPS = float64(i+1) * 1e6
		frames = append(frames, s.frame())
	}
	for _, c := range []struct {
		frame int
		fresh bool
	}{{0, true}, {2, true}, {1, false}, {2, false}, {9, true}, {4, false}, {4, false}} {
		if fresh := s.hear(frames[c.frame]); fresh != c.fresh {
			t.Errorf("frame %d: fresh is %v", c.frame, fresh)
		}
	}
	if d, n := s.step(), s.in.total; d.CapBPS() != 10e6 || n.expected != 10 || n.received != 5 {
		t.Errorf("a cap of %v, and %d of %d frames; want 10e6, and 5 of 10", d.CapBPS(), n.received, n.expected)
	}

	late := s.frame()
	s.says.session, s.seq = 78, 12345
	if !s.hear(s.frame()) || s.hear(late) || s.PeerSession() != 78 {
		t.Error("a restart is not followed, or a late frame undoes it")
	}

	s.seq -= 1 << 30
	for began := s.now; !s.hear(s.frame()); {
		if s.now-began > 2*resyncAfter {
			t.Fatal("stuck after the peer's numbering went back")
		}
	}
}

func TestHearAndStepDoNotAllocate(t *testing.T) {
	s := newScript()
	buffer := new([MessageSize]byte)
	if n := testing.AllocsPerRun(1000, func() {
		s.now += millisecond
		s.seq += 3
		s.says.report = report{s.seq, s.seq, 1420 * s.seq, microseconds(s.now) - 40e3, microseconds(s.now) - 20e3}
		s.hear(Frame{Version: 2, Seq: s.seq, SentUS: microseconds(s.now) - 20e3, Size: 1420, Message: s.says.put(buffer)})
		s.step()
	}); n != 0 {
		t.Errorf("%v allocations a frame", n)
	}
	if rtt := s.step().RTT; rtt != 40*millisecond {
		t.Errorf("a round trip of %d ns, want 40 ms", rtt)
	}
}

// lie plays a peer that says whatever the input does, and checks that no decision leaves its bounds.
func lie(t *testing.T, input []byte) {
	const record = 12 + MessageSize
	s := newScript()
	for ; len(input) >= record; input = input[record:] {
		flags := input[0]
		s.now += int64(input[1]) * int64(input[1]) * millisecond / 64
		f := s.frame()
		f.Message = bytes.Clone(input[12:record])
		f.Size = int(int16(be.Uint16(input[2:])))
		// The flags keep parts of the frame honest, or else nothing would get past the first check.
		if flags&1 == 0 {
			f.Seq, f.SentUS = be.Uint32(input[4:]), be.Uint32(input[8:])
		}
		if flags&2 != 0 {
			be.PutUint64(f.Message, 77<<32|uint64(s.session))
		}
		if flags&4 != 0 {
			be.PutUint32(f.Message[atSent:], microseconds(s.now)-1000*uint32(input[4]))
			be.PutUint32(f.Message[atArrived:], microseconds(s.now)-100*uint32(input[5]))
		}
		if flags&0xf8 == 0xf8 {
			f.Version, f.Offers, f.Message = int(input[6]%4), input[7]&1 != 0, f.Message[:input[8]%MessageSize]
		}
		s.hear(f)
		d := s.step()
		for _, v := range []float64{d.CapBPS(), d.PeerShareBPS, d.RateInBPS, float64(d.RTT), d.Loss, 1 - d.Loss, d.LossIn, 1 - d.LossIn} {
			if !(v >= 0) || math.IsInf(v, 0) {
				t.Fatalf("a number is out of range: %+v", d)
			}
		}
		if d.CapBPS() != 0 && d.CapBPS() < MinAskBPS || d.FrameSize < MinFrame || d.FrameSize > 1420 || d.Probe != 0 && d.Probe < MinFrame || d.Probe > 1420 {
			t.Fatalf("a rate or a size is out of range: %+v", d)
		}
	}
}

func TestLyingPeer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 200 {
		var input []byte
		for len(input) < 500*(12+MessageSize) {
			input = binary.BigEndian.AppendUint64(input, random.Uint64())
		}
		for i := 0; i < len(input); i += 12 + MessageSize {
			input[i] |= byte(round % 8)
		}
		lie(t, input)
	}
}

func FuzzHear(f *testing.F) {
	f.Add(bytes.Repeat([]byte{7, 40, 5, 140, 90, 3, 0, 1}, 120))
	f.Fuzz(lie)
}

func BenchmarkHear(b *testing.B) {
	s := newScript()
	s.hear(s.frame())
	for b.Loop() {
		s.seq++
		s.now += 10_000
		s.hear(Frame{Version: 2, Seq: s.seq, SentUS: microseconds(s.now), Size: 1420})
	}
}

func BenchmarkStep(b *testing.B) {
	s := newScript()
	s.hear(s.frame())
	for b.Loop() {
		s.step()
	}
}

func TestFramesThatThisHostMissedAreNotThePathsLoss(t *testing.T) {
	for overrun, want := range map[bool]uint32{false: 2, true: 11} {
		s := newScript()
		s.hear(s.frame())
		s.seq += 9
		f := s.frame()
		f.AfterOverrun = overrun
		if s.hear(f); s.in.total.expected != 11 || s.in.total.received != want {
			t.Errorf("after an overrun: %v; the counts are %+v", overrun, s.in.total)
		}
	}
}
