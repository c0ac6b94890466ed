package advise

import (
	"testing"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
	"pfshaper/internal/units"
)

func TestThePublicDaysFitIn100GBAMonth(t *testing.T) {
	traces, _, err := trace.LoadDir(tracetest.Data(t, "web"), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	days, err := sim.LoadDays(tracetest.Data(t, "days.txt"), 1)
	if err != nil {
		t.Fatal(err)
	}
	a, err := ForCap(t.Context(), traces, CapGoal{Bytes: 100e9, Period: units.Month, Days: days, Background: sim.Desktop()}, func(string) {})
	if err != nil {
		t.Fatal(err)
	}
	bare := time.Duration(2.5e6 * 8 / a.DownBPS * 1e9)
	// At a standby rate that this cap can pay for, 2 s of a page go by before it can be told from the background.
	if max(a.Day.MedianBytes, a.Day.MeanBytes) > 100e9/31 || a.Page >= 7*time.Second || a.Page < bare || *a.Identified > 0.05 {
		t.Errorf("%+v identifies %v", a.Choice, *a.Identified)
	}
}
