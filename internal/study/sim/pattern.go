package sim

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/wire"
)

// Pattern returns all that an observer learns from a replay: its runs, timed from the start of the first.
// The uplink's runs add nothing, since they follow the downlink's.
func (r Holds) Pattern() string {
	var b []byte
	for _, run := range r.Down {
		b = fmt.Appendf(b, "%d-%d ", run.Start-r.Down[0].Start, run.End-r.Down[0].Start)
	}
	return string(b)
}

// BestGuess returns how many visits are named rightly by an observer who knows, for each pattern, the page that causes it
// most often among these very visits. No classifier that sees only the patterns can name more of them.
func BestGuess[Page comparable](results []Holds, pages []Page) (correct int) {
	counts := map[string]map[Page]int{}
	for i, r := range results {
		pattern := r.Pattern()
		if counts[pattern] == nil {
			counts[pattern] = map[Page]int{}
		}
		counts[pattern][pages[i]]++
	}
	for _, byPage := range counts {
		correct += slices.Max(slices.Collect(maps.Values(byPage)))
	}
	return correct
}

// Span returns the time from the start of the first run to the end of the last, in either direction.
func (r Holds) Span() time.Duration {
	if len(r.Down) == 0 || len(r.Up) == 0 {
		return 0
	}
	return max(r.Down[len(r.Down)-1].End, r.Up[len(r.Up)-1].End) - r.Down[0].Start
}

// Frames returns what the path shows for the given length of time, from lead before the first run. Sizes leave out the
// tunnel's overhead.
func (s OnDemand) Frames(r Holds, lead, length time.Duration) (frames []trace.Packet) {
	var origin time.Duration
	if len(r.Down) > 0 {
		origin = r.Down[0].Start - lead
	}
	for _, way := range []struct {
		up   bool
		bps  float64
		runs []Run
	}{{true, s.UpBPS, r.Up}, {false, s.DownBPS, r.Down}} {
		var at time.Duration
		fill := func(until time.Duration, size int, bps float64) {
			for until = min(until, length); at < until; at += max(time.Duration(8e9*float64(size)/bps), 1) {
				frames = append(frames, trace.Packet{Time: at, Size: size, Up: way.up})
			}
			at = until
		}
		for _, run := range way.runs {
			fill(run.Start-origin, wire.StandbyFrame(s.StandbyBPS), s.StandbyBPS)
			fill(run.End-origin, FrameSize, way.bps)
		}
		fill(length, wire.StandbyFrame(s.StandbyBPS), s.StandbyBPS)
	}
	slices.SortStableFunc(frames, func(a, b trace.Packet) int { return cmp.Compare(a.Time, b.Time) })
	return frames
}
