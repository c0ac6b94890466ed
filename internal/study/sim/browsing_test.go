package sim

import (
	"flag"
	"slices"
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
	days, err := s.ReplayDays(t.Context(), b.days, b.pages, Desktop())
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

func TestTheDefaultsHidePagesForUnder9GB(t *testing.T) {
	b := loadBrowsing(t)
	bill, identified := b.measure(t, "the defaults", defaults)
	// The lower bound is an independent fluid model's figure for holds half as long, which a replay cannot honestly beat.
	if bill.MedianBytes >= 9e9 || bill.MedianBytes < 6.5e9 || identified >= 0.05 {
		t.Errorf("want a median day from 6.5 to 9 GB, and under 5%% identified")
	}
	short := defaults
	short.Hold = demand.MinHold
	if visits, _ := short.ReplayAll(t.Context(), b.pages); BestGuess(visits, b.labels) < 2*len(visits)/25 {
		t.Error("holds that are shorter than the loads must leak, but the best guess does not find that")
	}
}

// Each page has a length of its own, so that the length alone would name it. The visits begin at any second of the background.
func TestTheDefaultsHideSlowPages(t *testing.T) {
	const quickest, slowest = 4 * time.Second, 40 * time.Second
	traces := load(t, "web")
	var labels []string
	for _, page := range traces {
		labels = append(labels, page.Label)
	}
	pages := slices.Compact(slices.Sorted(slices.Values(labels)))
	background := Desktop()[:8]
	var visits []Traffic
	for i, page := range traces {
		length := quickest + (slowest-quickest)*time.Duration(slices.Index(pages, page.Label))/time.Duration(len(pages)-1)
		stretch := float64(length) / float64(trace.Duration(page.Packets))
		packets := slices.Clone(page.Packets)
		for j := range packets {
			packets[j].Time = time.Duration(i%300)*time.Second + time.Duration(stretch*float64(packets[j].Time))
		}
		visits = append(visits, NewTraffic(packets).with(background))
	}
	identified := func(hold time.Duration) float64 {
		s := defaults
		s.Hold = hold
		results, err := s.ReplayAll(t.Context(), visits)
		if err != nil {
			t.Fatal(err)
		}
		share := float64(BestGuess(results, labels)) / float64(len(labels))
		t.Logf("holds of %v: %.1f%% identified", hold, 100*share)
		return share
	}
	leaky := max(identified(5*time.Second), identified(15*time.Second), identified(30*time.Second))
	if identified(defaults.Hold) >= 0.05 || leaky < 0.07 {
		t.Error("want under 5% at the default, and a leak with holds that the loads outlast")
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

// answered is the part of a recording in which people talk. The rest of this one is 18 s of silence, which a loop would repeat.
var answered = map[string][2]time.Duration{"videocall-whatsapp.tsv": {9 * time.Second, 14 * time.Second}}

func excerpt(packets []trace.Packet, from, to time.Duration) (part []trace.Packet) {
	for _, p := range packets {
		if from <= p.Time && p.Time < to {
			p.Time -= from
			part = append(part, p)
		}
	}
	return part
}

// A call never drops out. A player does when it pauses for longer than the look-back, and must then not wait for long.
func TestCallsAreOneRunAndNothingStalls(t *testing.T) {
	for _, stream := range load(t, "streams") {
		t.Run(stream.Name, func(t *testing.T) {
			t.Parallel()
			packets := stream.Packets
			if talk, rings := answered[stream.Name]; rings {
				packets = excerpt(packets, talk[0], talk[1])
			}
			var mostRuns int
			var longestWait float64
			for part := range time.Duration(*starts) {
				from := trace.Duration(packets) * part / time.Duration(*starts)
				r := replayHolds(t, defaults, looped(packets, from)...)
				mostRuns, longestWait = max(mostRuns, len(r.Down)), max(longestWait, r.Waited/r.Bytes)
			}
			t.Logf("at most %d runs in ten minutes, and a mean wait of %.0f ms", mostRuns, 1e3*longestWait)
			isCall := !strings.HasPrefix(stream.Name, "video-")
			if isCall && mostRuns > 1 || longestWait > 0.1 {
				t.Error("want one run for a call, and a wait under 100 ms")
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
