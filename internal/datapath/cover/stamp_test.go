package cover

import (
	"bytes"
	"sync"
	"testing"

	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/wire"
)

// stamped returns a frame of version 2 that carries the packets, which must fit.
func stamped(s *Stamper, departNS int64, packets ...[]byte) []byte {
	whole, body := cover(false, 600, true)
	Offer(body)
	header := s.Stamp(body, departNS)
	if len(packets) > 0 {
		w := NewWriter(1)
		w.Begin(body, header)
		for _, p := range packets {
			w.Add(p)
		}
	}
	return whole
}

func TestWireFormatOfVersion2(t *testing.T) {
	s := NewStamper(0x01020303)
	s.Post([]byte("hi"))
	want := []byte{'p', 'f', 's', 'h', 2, 0x0E, 0, 0, 1, 2, 3, 4, 0, 0x0F, 0x42, 0x40, 2, 'h', 'i', 0}
	got := stamped(s, 1e9)[wire.FrameIPv4Headers:][:len(want)]
	got[6], got[7] = 0, 0 // the validity is as in version 1
	if !bytes.Equal(got, want) {
		t.Errorf("got % x, want % x", got, want)
	}
}

func TestMessagesRideByTimeAlone(t *testing.T) {
	idle, busy, sink := NewStamper(7), NewStamper(7), newSink(true)
	idle.Post([]byte("rates"))
	busy.Post([]byte("rates"))
	for n := range 100 {
		at, packet := int64(1e9+n*3e6), frametest.Numbered(n, 300)
		frame := stamped(busy, at, packet)
		a, okA := ParseHeader(stamped(idle, at)[wire.FrameIPv4Headers:])
		b, okB := ParseHeader(frame[wire.FrameIPv4Headers:])
		if !okA || !okB || a.Count != uint32(8+n) || a.Count != b.Count || a.SentUS != b.SentUS || !bytes.Equal(a.Message, b.Message) {
			t.Fatalf("frame %d: a dummy says %+v and a real one %+v", n, a, b)
		}
		if (string(a.Message) == "rates") != (n%7 == 0) {
			t.Fatalf("frame %d has the message %q; want it in every seventh, 21 ms apart", n, a.Message)
		}
		sink.got = nil
		if sink.take(0, frame); len(sink.got) != 1 || !bytes.Equal(sink.got[0], packet) {
			t.Fatalf("frame %d gave %d packets", n, len(sink.got))
		}
	}
}

func TestAMessageIsNeverTorn(t *testing.T) {
	s := NewStamper(0)
	var poster sync.WaitGroup
	poster.Go(func() {
		for n := range 20000 {
			s.Post(bytes.Repeat([]byte{byte(n % wire.MaxMessage)}, n%wire.MaxMessage))
		}
	})
	defer poster.Wait()
	for n := range int64(20000) {
		h, _ := ParseHeader(stamped(s, (n+1)*messageEveryNS)[wire.FrameIPv4Headers:])
		if !bytes.Equal(h.Message, bytes.Repeat([]byte{byte(len(h.Message))}, len(h.Message))) {
			t.Fatalf("got % x", h.Message)
		}
	}
}

func FuzzVersion2(f *testing.F) {
	s := NewStamper(0)
	s.Post([]byte("a message"))
	f.Add(stamped(s, 1e9, frametest.Numbered(1, 100))[wire.FrameIPv4Headers+5:])
	f.Fuzz(func(t *testing.T, rest []byte) {
		body := append([]byte{'p', 'f', 's', 'h', pairedVersion}, rest[:min(len(rest), wire.MaxPacket)]...)
		if h, ok := ParseHeader(body); ok && (len(h.Message) > wire.MaxMessage || h.data > len(body)) {
			t.Fatalf("%+v from %d bytes", h, len(body))
		}
		frame := append(make([]byte, wire.FrameIPv6Headers), body...)
		PutIPHeader(frame, frametest.Src6, frametest.Dst6, len(frame))
		sink := newSink(true)
		sink.take(0, frame)
		for _, p := range sink.got {
			if Length(p) != len(p) {
				t.Fatalf("delivered % x", p)
			}
		}
	})
}
