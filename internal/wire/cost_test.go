package wire

import "testing"

func TestCostCountsTheOverheadOfEachFrame(t *testing.T) {
	// A thousand frames a second, of 1420 bytes and 60 more.
	if got := BytesPerSecond(11.36e6, 1420, WireGuardOverIPv4); got != 1480e3 {
		t.Errorf("a second costs %v bytes", got)
	}
	if got := BytesPerDay(11.36e6, 1420, WireGuardOverIPv6); got != 1500e3*86400 {
		t.Errorf("a day costs %v bytes", got)
	}
}

func TestStandbyFramesNeedNoPadding(t *testing.T) {
	for bps, want := range map[float64]int{MinStandbyBPS: 256, 50e3: 384, DefaultStandbyBPS: 496, MaxStandbyBPS: 496} {
		if got := StandbyFrame(bps); got != want || Padded(got) != got || Padded(got+1) != got+16 {
			t.Errorf("at %v bit/s a frame has %d bytes, padded to %d; want %d", bps, got, Padded(got), want)
		}
	}
}
