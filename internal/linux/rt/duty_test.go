package rt

import "testing"

func TestPriorityIsGivenUpOnlyWhileTheThreadNeverSleeps(t *testing.T) {
	var d duty
	var now int64
	for i, step := range []struct {
		span, awake float64
		want        bool
	}{
		{101e6, 0.78, false},
		{5e9, 1, false}, // one stall, however long
		{101e6, 0.78, false},
		{101e6, 1, false},
		{101e6, 0.95, true},
		{101e6, 0.88, true},
		{1e6, 0, true},
		{101e6, 0.8, false},
		{101e6, 0.88, false},
	} {
		was := d.excessive
		now += int64(step.span)
		d.slept += int64(step.span * (1 - step.awake))
		if changed := d.review(now); d.excessive != step.want || changed != (was != step.want) {
			t.Errorf("step %d: excessive %v and changed %v, want excessive %v", i, d.excessive, changed, step.want)
		}
	}
}

func TestOnlyALastingHogCounts(t *testing.T) {
	const windows, want = "####.#####....#.....", "         ##########."
	var m loadMeter
	for i, window := range windows {
		was := m.hogging
		if changed := m.count(window == '#'); m.hogging != (want[i] == '#') || changed != (was != m.hogging) {
			t.Errorf("window %d: hogging %v and changed %v", i, m.hogging, changed)
		}
	}
}
