package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/trace"
)

var defaults = OnDemand{UpBPS: 1e6, DownBPS: 13e6, StandbyBPS: demand.DefaultStandbyBPS, Hold: demand.DefaultHold}

func replayHolds(t *testing.T, s OnDemand, packets ...trace.Packet) Holds {
	slices.SortStableFunc(packets, func(a, b trace.Packet) int { return cmp.Compare(a.Time, b.Time) })
	return s.Replay(t.Context(), NewTraffic(packets))
}

// inLumps returns the packets as a daemon sees them that reads its gauge only every 100 ms, as it may at standby.
func inLumps(packets []trace.Packet) []trace.Packet {
	packets = slices.Clone(packets)
	for i := range packets {
		packets[i].Time = packets[i].Time.Truncate(100 * ms)
	}
	return packets
}

func TestADownloadAndAnUploadLookAlike(t *testing.T) {
	down, up := replayHolds(t, defaults, trace.Packet{Size: 2.5e6}), replayHolds(t, defaults, trace.Packet{Time: 70 * ms, Size: 4e5, Up: true})
	frames := defaults.Frames(down, time.Second, 57*time.Second)
	if down.Pattern() != up.Pattern() || down.Held() != defaults.Hold || !slices.Equal(frames, defaults.Frames(up, time.Second, 57*time.Second)) {
		t.Errorf("a download gives %+v and an upload %+v", down, up)
	}
	// 2.5 MB take 1.608 s in frames of 1420 bytes, of which 59 are headers.
	if wait := down.Loaded - 1608*ms; wait < 0 || wait > 110*ms {
		t.Errorf("the download took %v", down.Loaded)
	}
	wire := float64(trace.Bytes(frames) + TunnelOverhead*int64(len(frames)))
	if bill := defaults.Bytes(down.Held(), 57*time.Second); math.Abs(bill/wire-1) > 1e-4 {
		t.Errorf("the bill is %.0f bytes, but the frames add up to %.0f", bill, wire)
	}
}

func TestASlowTransferKeepsItsHoldsGoing(t *testing.T) {
	// 15 MB at 1 Mbit/s take 128 s.
	if r := replayHolds(t, defaults, trace.Packet{Size: 15e6, Up: true}); len(r.Down) != 1 || defaults.Count(r) != 3 || r.Loaded > r.Up[0].End {
		t.Errorf("%+v", r)
	}
}

func TestAReplayCanBeCancelled(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 10*ms)
	defer cancel()
	if _, err := defaults.ReplayAll(ctx, []Traffic{{{up: 1e15}}}); err == nil {
		t.Error("a replay of 270 years gave a result")
	}
}

func TestTheBestGuess(t *testing.T) {
	short, long := Holds{Down: []Run{{time.Second, 31 * time.Second}}}, Holds{Down: []Run{{0, time.Minute}}}
	later := Holds{Down: []Run{{2 * time.Second, 32 * time.Second}}}
	if got := BestGuess([]Holds{short, later, short, long, {}}, []string{"a", "b", "b", "a", "c"}); got != 4 {
		t.Errorf("%d visits are named, want 4", got)
	}
}

// The chatter is made up. Its sizes are those of IP packets, with TLS inside.
func TestAnHourOfChatterCausesNoHold(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var packets []trace.Packet
		// An exchange is packets that go up (positive) and down (negative), with 20 ms between turns.
		every := func(interval time.Duration, sizes ...int) {
			for start := time.Duration(0); start < time.Hour; start += interval {
				at := start + time.Duration(random.Int64N(int64(interval)))
				for i, size := range sizes {
					if i > 0 && (size > 0) != (sizes[i-1] > 0) {
						at += 20 * ms
					}
					packets = append(packets, trace.Packet{Time: at, Size: max(size, -size), Up: size > 0})
				}
			}
		}
		every(20*time.Second, 75, 75, -140, -190)                                               // look-ups of A and AAAA
		every(15*time.Second, 52, -52)                                                          // TCP keepalives
		every(30*time.Second, 110, -110, 52)                                                    // a push service's ping
		every(64*time.Second, 76, -76)                                                          // NTP
		every(time.Minute, -600, 52, 180, -52)                                                  // a chat message and its receipt
		every(time.Hour, 60, -60, 52, 570, -1420, -1420, -1420, -700, 130, 300, -900, 90, -400) // a mail check on a new connection
		for _, packets := range [][]trace.Packet{packets, inLumps(packets)} {
			if r := replayHolds(t, defaults, packets...); defaults.Count(r) > 0 || r.Waited/r.Bytes > 0.15 {
				t.Errorf("seed %d: holds at %v, and a mean wait of %.2f s", seed, r.Down, r.Waited/r.Bytes)
			}
		}
	}
}

func TestADesktopsBackgroundCausesNoHoldAndProlongsNone(t *testing.T) {
	if r := defaults.Replay(t.Context(), Desktop()); len(r.Down) != 0 || r.Bytes < 1440*3e3+288*22e3 {
		t.Errorf("%.0f bytes of background cause %v", r.Bytes, r.Down)
	}
	for at := 4 * time.Minute; at < 5*time.Minute; at += time.Second {
		if r := defaults.Replay(t.Context(), Traffic{{at: at, down: 2.5e6}}.with(Desktop()[:20])); defaults.Count(r) != 1 {
			t.Errorf("a page at %v causes %v", at, r.Down)
		}
	}
}

func TestDaysAsPeopleSaveThem(t *testing.T) {
	read := func(text string) ([]Day, error) {
		return readDays(strings.NewReader(text), rand.New(rand.NewPCG(1, 1)))
	}
	want, err := read("10 20 86400\n5\n")
	if err != nil || len(want) != 2 || want[0][1].At != 20*time.Second {
		t.Fatal(want, err)
	}
	utf16 := "\xff\xfe" + strings.Join(strings.Split("10 20 86400\r\n5", ""), "\x00") + "\x00"
	for _, text := range []string{"\ufeff10\t20\t86400 \r\n\r\n5", "# mine\n10,20,86400\n5,,\n", `"10";"20";"86400"` + "\n5 # ill\n", utf16} {
		if got, err := read(text); err != nil || !slices.EqualFunc(got, want, slices.Equal) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, cause := range map[string]string{
		"": "no visits", "1\n9:00": `line 2: "9:00"`, "-1": "whole second", "1700000000": "86400", "\x1b[2J": `\x1b`,
		strings.Repeat("1 ", maxDayVisits+1): "visits", strings.Repeat("1\n", maxDays+1): "days", strings.Repeat("1", 2*maxLineBytes): "too long",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.20q: %v, want an error with %q", text, err, cause)
		}
	}
}

func TestVisitsThatOverlapAddUp(t *testing.T) {
	page := Traffic{{0, 1, 0}, {time.Second, 0, 10}, {3 * time.Second, 0, 100}}
	got := Day{{At: 0}, {At: time.Second}, {At: time.Second}, {At: time.Hour}}.traffic([]Traffic{page})
	want := Traffic{{0, 1, 0}, {time.Second, 2, 10}, {2 * time.Second, 0, 20}, {3 * time.Second, 0, 100}, {4 * time.Second, 0, 200}}
	if len(got) != 8 || !slices.Equal(got[:5], want) {
		t.Errorf("%v", got)
	}
}
