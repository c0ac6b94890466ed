package capacity

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTheTimetableDoublesUpToAnHourAndForgets(t *testing.T) {
	var table Timetable
	now := int64(time.Hour)
	for i, minutes := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60, 1} {
		if i == 8 {
			now += int64(relapseTime)
		}
		table.Restart(now)
		now += int64(time.Second)
		table.Restart(now) // a second step for the same fault
		now += int64(minutes * time.Minute)
		if table.Expire(now-1) || !table.Expire(now) {
			t.Fatalf("remedy %d does not end after %d minutes", i, minutes)
		}
	}
}

// Whatever the samples say, the rate only falls between the times that the timetable sets.
func TestNoLullRaisesALimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var l Limit
		now := int64(time.Hour)
		for _, shortfall := range rapid.SliceOfN(rapid.SampledFrom([]float64{0, 0.03, 0.5, 1}), 0, 400).Draw(t, "samples") {
			now += int64(time.Second / 2)
			before, until := l.BPS, l.Until()
			bps := 8e6
			if l.BPS > 0 {
				bps = l.BPS
			}
			if l.Review(Load{BPS: bps, Frames: bps / 8e3}, shortfall) {
				l.Step(now)
				if !l.OnTrial || l.BPS < leastFrames*8e3*0.999 || l.BPS > bps {
					t.Fatalf("a step from %v leaves %+v", bps, l)
				}
			}
			l.Expire(now)
			if raised := before > 0 && (l.BPS == 0 || l.BPS > before); raised && now < until {
				t.Fatalf("from %v to %v, %d ns early", before, l.BPS, until-now)
			}
		}
	})
}

func TestWhatCountsAsAFailure(t *testing.T) {
	for name, c := range map[string]struct{ got, want float64 }{
		"a few missed slots":            {Clock{1000, 20}.Shortfall(), 0},
		"more":                          {Clock{1000, 100}.Shortfall(), 0.1},
		"half of a slow stream":         {Clock{8, 4}.Shortfall(), 0.5},
		"a device that takes nothing":   {Clock{1000, 1000}.Shortfall(), 0},
		"a tunnel's counters are off":   {Tunnel{Frames: 1000, Lost: 55}.Shortfall(), 0},
		"it is late and loses":          {Tunnel{Frames: 1000, Late: 100, Lost: 200}.Shortfall(), 0.3},
		"it sends nothing":              {Tunnel{}.Shortfall(), 0},
		"a receiver drops a few frames": {Receiver{Frames: 100, Lost: 7}.Shortfall(), 0},
		"it drops many":                 {Receiver{Frames: 100, Lost: 25}.Shortfall(), 0.25},
	} {
		if c.got != c.want {
			t.Errorf("%s: a shortfall of %v, want %v", name, c.got, c.want)
		}
	}
}
