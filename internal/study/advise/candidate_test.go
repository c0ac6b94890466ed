package advise

import (
	"testing"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

func TestALongCaptureIsSampledThroughout(t *testing.T) {
	long := &trace.Trace{}
	for i := range 100_000 {
		long.Packets = append(long.Packets, trace.Packet{Time: time.Duration(i), Size: i})
	}
	some := sample([]*trace.Trace{long}, 8000)
	if len(some) != 8 || some[0].Packets[0].Size > 12_500 || some[7].Packets[0].Size < 87_500 || trace.Duration(some[7].Packets) != 999 {
		t.Errorf("%d stretches, the last from %+v", len(some), some[len(some)-1].Packets[0])
	}
	if long.Packets[93_000].Time != 93_000 {
		t.Error("the capture itself was changed")
	}
}

// What is simulated is what is printed, so the search's rates must survive printing.
func TestRatesReadBackExactly(t *testing.T) {
	for x := leastRateBPS; x < mostRateBPS; x *= 1.003 {
		rate := threeDigits(x)
		if got, err := units.ParseRate(units.FormatRate(rate)); err != nil || got < rate-1e-3 || got > rate+1e-3 || rate > x+1e-3 || rate < 0.99*x {
			t.Fatalf("%v becomes %v, and reads back as %v: %v", x, rate, got, err)
		}
	}
}
