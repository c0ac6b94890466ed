package demand

import (
	"testing"
	"time"
)

// A feed offers traffic to a gauge at the daemon's tick.
type feed struct {
	Gauge
	now   time.Duration
	total uint64
}

// offer sends size bytes at every interval for a while, and returns for how long the gauge was busy.
func (f *feed) offer(size uint64, every, during time.Duration) (busy time.Duration) {
	const tick = 25 * ms
	f.Busy(int64(f.now), f.total, DefaultStandbyBPS)
	for at := time.Duration(0); at < during; at += tick {
		if at%every == 0 {
			f.total += size
		}
		if f.now += tick; f.Busy(int64(f.now), f.total, DefaultStandbyBPS) {
			busy += tick
		}
	}
	return busy
}

func TestWhatFitsInStandbyIsNotBusy(t *testing.T) {
	f := feed{total: 1 << 40}
	if busy := f.offer(25e3, 10*second, time.Minute) + f.offer(100, 25*ms, time.Minute); busy != 0 {
		t.Errorf("busy for %v", busy)
	}
	if f.Busy(int64(f.now), 5, DefaultStandbyBPS) {
		t.Error("a counter that starts again counts as traffic")
	}
}

func TestABurstOfAnySizeIsBusyAtOnceAndSoonForgotten(t *testing.T) {
	for _, size := range []uint64{29e3, 1e9} {
		var f feed
		if first, rest := f.offer(size, second, 25*ms), f.offer(0, second, 10*second); first == 0 || rest > second {
			t.Errorf("%d bytes: busy for %v at once and %v after", size, first, rest)
		}
	}
}

func TestACallStaysBusyAndChatterDoesNot(t *testing.T) {
	var f feed
	f.offer(1e6, second, 25*ms)
	f.offer(60, 50*ms, 4*second)
	if busy := f.offer(60, 50*ms, time.Minute); busy != time.Minute {
		t.Errorf("a call of 10 kbit/s that began with a burst is busy for %v of a minute", busy)
	}
	f.offer(128, 500*ms, 3*second)
	if busy := f.offer(128, 500*ms, time.Minute); busy != 0 {
		t.Errorf("chatter after the call is busy for %v", busy)
	}
}

func TestPollsAfterABurstAreNotBusy(t *testing.T) {
	var f feed
	f.offer(1e6, 25*ms, 10*second)
	f.offer(0, second, 3*second)
	if busy := f.offer(3e3, 2*second, time.Minute); busy != 0 {
		t.Errorf("busy for %v", busy)
	}
}

func TestASenderThatOnlyFillsStandbyIsBusy(t *testing.T) {
	var f feed
	if busy := f.offer(uint64(StandbyGoodput(DefaultStandbyBPS)/40), 25*ms, 4*second); busy == 0 {
		t.Error("it is not busy within 4 s")
	}
}
