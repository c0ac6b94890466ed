package sim

import (
	"flag"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

var starts = flag.Int("starts", 180, "from how many points each call and video is replayed")

func load(t *testing.T, name string) []*trace.Trace {
	traces, _, err := trace.LoadDir(tracetest.Data(t, name), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return traces
}

// browsing is the public page loads and days.
type browsing struct {
	pages  []Traffic
	labels []string
	days   []Day
}

func loadBrowsing(t *testing.T) (b browsing) {
	traces := load(t, "web")
	for _, t := range traces {
		b.labels = append(b.labels, t.Label)
	}
	days, err := LoadDays(tracetest.Data(t, "days.txt"), 1)
	if err != nil {
		t.Fatal(err)
	}
	b.pages, b.days = AllTraffic(traces), days
	return b
}

func (b browsing) measure(t *testing.T, name string, s OnDemand) (bill Bill, identified float64) {
	days, err := s.ReplayDays(t.Context(), b.days, b.pages)
	if err != nil {
		t.Fatal(err)
	}
	visits, err := s.ReplayAll(t.Context(), b.pages)
	if err != nil {
		t.Fatal(err)
	}
	bill, identified = s.Bill(days), float64(BestGuess(visits, b.labels))/float64(len(visits))
	t.Logf("%-45s median day %5.1f GB, mean %5.1f GB, identified %4.1f%%, a byte waits %.2f s",
		name, bill.MedianBytes/1e9, bill.MeanBytes/1e9, 100*identified, bill.MeanWait.Seconds())
	return bill, identified
}

func TestTheDefaultsHidePagesForAThirtiethOfTheData(t *testing.T) {
	b := loadBrowsing(t)
	bill, identified := b.measure(t, "the defaults", defaults)
	// The lower bound is a fluid model's figure with no overhead, which a replay cannot honestly beat.
	if bill.MedianBytes > 11e9 || bill.MedianBytes < 9.2e9 || identified > 0.05 {
		t.Errorf("want a median day from 9.2 to 11 GB, and at most 5%% identified")
	}
	short := defaults
	short.Hold = 5 * time.Second
	if visits, _ := short.ReplayAll(t.Context(), b.pages); BestGuess(visits, b.labels) < 2*len(visits)/25 {
		t.Error("holds that are shorter than the loads must leak, but the best guess does not find that")
	}
}

// looped repeats a trace for ten minutes, from a point within it.
func looped(packets []trace.Packet, from time.Duration) (out []trace.Packet) {
	for offset := -from; offset < 10*time.Minute; offset += trace.Duration(packets) + 20*ms {
		for _, p := range packets {
			if p.Time += offset; p.Time >= 0 && p.Time < 10*time.Minute {
				out = append(out, p)
			}
		}
	}
	return out
}

// openedLikeAPage reports whether a run is one hold whose second half is silent but for a few small packets.
// That is all that a page load shows, and a page load must cause no second hold.
func openedLikeAPage(run Run, packets []trace.Packet) bool {
	var late int
	for _, p := range packets {
		if run.Start+defaults.Hold/2 <= p.Time && p.Time < run.End {
			late += p.Size
		}
	}
	return run.End-run.Start == defaults.Hold && float64(late) < demand.StandbyGoodput(defaults.StandbyBPS)
}

// A call never drops out. A player may fall silent as a page does, and so drop out once: seldom, and not for long.
func TestCallsAndVideoDoNotFlap(t *testing.T) {
	const videoDropsOneIn, longestDrop = 15, 5 * time.Second
	for _, stream := range load(t, "streams") {
		t.Run(stream.Name, func(t *testing.T) {
			t.Parallel()
			var broken int
			var longest time.Duration
			for part := range time.Duration(*starts) {
				from := trace.Duration(stream.Packets) * part / time.Duration(*starts)
				packets := looped(stream.Packets, from)
				r := replayHolds(t, defaults, packets...)
				if part == 0 {
					t.Logf("%d holds in %d runs, and a byte waits %.0f ms", defaults.Count(r), len(r.Down), 1e3*r.Waited/r.Bytes)
				}
				runs := r.Down
				if len(runs) > 1 && openedLikeAPage(runs[0], packets) {
					broken, longest, runs = broken+1, max(longest, runs[1].Start-runs[0].End), runs[1:]
				}
				if len(runs) > 1 || r.Waited/r.Bytes > 0.1 {
					t.Errorf("from %v: runs %v, and a byte waits %.2f s", from, r.Down, r.Waited/r.Bytes)
				}
			}
			t.Logf("%d of %d starts open like a page and drop out once, for up to %v", broken, *starts, longest)
			var allowed int
			if strings.HasPrefix(stream.Name, "video-") {
				allowed = *starts / videoDropsOneIn
			}
			if broken > allowed || longest > longestDrop {
				t.Errorf("want at most %d, for up to %v", allowed, longestDrop)
			}
		})
	}
}

func TestAPageLoadCausesOneHold(t *testing.T) {
	pages := load(t, "web")
	for _, hold := range []time.Duration{20 * time.Second, defaults.Hold} {
		s := defaults
		s.Hold = hold
		for _, page := range pages {
			if r := replayHolds(t, s, page.Packets...); s.Count(r) != 1 {
				t.Errorf("%s, with holds of %v: %v", page.Name, hold, r.Down)
			}
		}
	}
}
