package pairing

import (
	"slices"
	"testing"
)

// greetings runs an end for 10 minutes, beside a peer that sends plain packets from the fifth second on. The tunnel
// shakes hands at the given seconds. It returns the seconds in which a run of small dummies began.
func greetings(t *testing.T, s *script, handshakes []int64) (began []int64) {
	const epoch = 1_800_000_000 * second
	var in Input
	start, last := s.now, -AwayAfter
	for ; s.now-start < 600*second; s.now += 100 * millisecond {
		at := s.now - start
		if at%second == 0 && slices.Contains(handshakes, at/second) {
			in.Handshake = epoch + at
		}
		if at >= 5*second {
			in.OtherHeardAt = s.now
		}
		if d := s.Step(s.now, in); d.Probe != 0 {
			if d.Probe != MinFrame {
				t.Errorf("a greeting of %d bytes", d.Probe)
			}
			if at-last > greetFor {
				began = append(began, at/second)
			}
			last = at
		}
	}
	return began
}

func TestWhenAnEndGreets(t *testing.T) {
	for name, c := range map[string]struct {
		heardBefore      bool
		handshakes, want []int64
	}{
		"a tunnel that tells of no handshakes": {want: []int64{0}},
		"a stock peer":                         {handshakes: []int64{0, 120, 240, 365, 485}, want: []int64{0}},
		"a stock peer that restarts or sleeps": {handshakes: []int64{0, 5, 30, 150, 170, 500, 515}, want: []int64{0}},
		"a network that comes late":            {handshakes: []int64{50, 170}, want: []int64{0, 50}},
		"frames are blocked for a while":       {handshakes: []int64{0, 15, 30, 50, 170, 290}, want: []int64{0, 30, 50}},
		"a peer that was heard":                {heardBefore: true, handshakes: []int64{50, 170}},
		"a peer that was heard, then blocked":  {heardBefore: true, handshakes: []int64{0, 100, 115, 130}, want: []int64{130}},
	} {
		s := newScript()
		if c.heardBefore {
			s.hear(Frame{Version: 1})
		}
		if got := greetings(t, s, c.handshakes); !slices.Equal(got, c.want) {
			t.Errorf("%s: greetings at %v s, want %v", name, got, c.want)
		}
	}
}
