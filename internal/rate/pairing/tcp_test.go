package pairing

import "testing"

// overTCP runs a follower for some seconds at 8 Mbit/s at most, over a connection that carries a rate and drops the rest.
// Every 700 ms the connection stalls for 100 ms, as after a loss, and then catches up. It returns the least and the most
// that was sent in the last ten seconds.
func overTCP(f *tcpFollower, now *int64, total *report, capacity float64, seconds int64) (least, most float64) {
	const ceiling, frame, step = 8e6, 1250, 25 * millisecond
	var sent, arrived float64
	start := *total
	for end := *now + seconds*second; *now < end; *now += step {
		sending := Least(f.rate, ceiling)
		f.step(sending, ceiling, frame)
		sent += sending / 8 / frame * float64(step) / 1e9
		arrived += min(sending, capacity) / 8 / frame * float64(step) / 1e9
		*total = report{
			expected: start.expected + uint32(sent), received: start.received + uint32(arrived), bytes: start.bytes + frame*uint32(arrived),
			sentUS: microseconds(*now), arrivedUS: microseconds(*now + 20*millisecond),
		}
		if *now%(700*millisecond) >= 100*millisecond {
			f.observe(*now, reading{sentAt: *now, report: *total})
		}
		if end-*now <= 10*second {
			least, most = Least(least, sending), max(most, sending)
		}
	}
	return least, most
}

func TestTheRateFollowsWhatTCPGetsThrough(t *testing.T) {
	var f tcpFollower
	var now int64
	var total report
	for _, c := range []struct{ capacity, least, most float64 }{
		{20e6, 8e6, 8e6},
		{2e6, 1.6e6, 2.4e6},
		{300e3, 240e3, 360e3},
		{20e6, 8e6, 8e6},
	} {
		if least, most := overTCP(&f, &now, &total, c.capacity, 50); least < c.least || most > c.most {
			t.Errorf("over %.0f bit/s it sends from %.0f to %.0f, want within %.0f to %.0f", c.capacity, least, most, c.least, c.most)
		}
	}
	if f.rate != 0 {
		t.Errorf("a limit of %.0f is left on a wide path", f.rate)
	}
}
