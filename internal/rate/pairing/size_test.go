package pairing

import "testing"

func TestFitLeavesRoomForThePadding(t *testing.T) {
	for _, c := range []struct{ size, room, tunnelMTU, want int }{
		{1420, 0, 1420, 1420},
		{1420, 1420, 1420, 1420}, // there is no padding beyond the MTU
		{1420, 1420, 1440, 1408},
		{1420, 1412, 1420, 1408},
		{1410, 1412, 1420, 1408},
		{1400, 1412, 1420, 1400},
		{1420, 1, 1420, 1200},
		{416, 1, 1420, 416},
	} {
		if got := fit(c.size, c.room, c.tunnelMTU); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	for room := LeastRoom; room < 1420; room++ {
		if padded := Padded(fit(1420, room, 1420), 1420); padded > room || padded <= room-sizeStep {
			t.Errorf("%d bytes with their padding, in a room of %d", padded, room)
		}
	}
}

// exchange plays a peer that confirms our frames for a while, and that has received one of the given size.
// It returns the last decision, and the largest probe.
func (s *script) exchange(span int64, room, arrived int) (d Decision, probe int) {
	for end := s.now + span; s.now < end; s.now += 24 * millisecond {
		sent := microseconds(s.now)
		s.says.report = report{s.says.expected + 1, s.says.received + 1, s.says.bytes + 1000, sent, sent}
		s.says.largest = uint16(arrived)
		s.hear(s.frame())
		d = s.Step(s.now, Input{SendingBPS: 12e6, ShareBPS: 20e6, Room: room, TunnelMTU: 1420})
		probe = max(probe, d.Probe)
	}
	return d, probe
}

func TestFramesFitWhatEitherEndHasFound(t *testing.T) {
	s := newScript()
	for _, c := range []struct{ own, peer, want int }{
		{0, 0, 1420}, {1412, 0, 1408}, {1412, 1300, 1296}, {1220, 1300, 1216}, {0, 1, 1200}, {1440, 1420, 1420},
	} {
		s.says.room = uint16(c.peer)
		d, probe := s.exchange(3*searchEvery, c.own, 1420)
		if d.FrameSize != c.want || probe != 0 {
			t.Errorf("%+v: frames of %d bytes, and probes of %d", c, d.FrameSize, probe)
		}
		// If each end repeated the other's, neither could ever take it back.
		if told, _ := parseMessage(d.Message); int(told.room) != c.own {
			t.Errorf("%+v: the peer is told of %d", c, told.room)
		}
	}
}

func TestABlackHoleIsStillFoundBelowTheRoom(t *testing.T) {
	s := newScript()
	s.exchange(second, 1412, 1408)
	var d Decision
	for end := s.now + AwayAfter + second; s.now < end; s.now += 24 * millisecond {
		s.hear(s.frame()) // It confirms nothing new.
		d = s.Step(s.now, Input{SendingBPS: 12e6, Room: 1412, TunnelMTU: 1420})
	}
	if d.FrameSize != MinFrame {
		t.Errorf("frames of %d bytes, though none arrives", d.FrameSize)
	}
	if d, probe := s.exchange(2*searchEvery, 1412, 1200); d.FrameSize != 1200 || probe != 1408 {
		t.Errorf("frames of %d bytes and probes of up to %d, want 1200 and 1408", d.FrameSize, probe)
	}
}

func TestAnUnpairedEndKeepsItsFullFramesAndItsGreeting(t *testing.T) {
	s := newScript()
	d := s.Step(s.now+greetEvery, Input{Room: 1200, TunnelMTU: 1420})
	if d.Version != 1 || d.FrameSize != 1420 || d.Probe != MinFrame {
		t.Errorf("%+v; the far end may not be able to join the pieces of a packet", d)
	}
}
