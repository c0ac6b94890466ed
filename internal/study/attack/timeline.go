package attack

import (
	"slices"
	"time"

	"pfshaper/internal/study/fdist"
	"pfshaper/internal/study/trace"
)

// The F-distance costs the square of a visit's packets, for every pair of visits. These bound its memory and its work
// in one case. Visits are thinned to keep to them, and not cut short, which would hide their duration.
const (
	maxTimes   = 2048
	cellBudget = 8e9
	fewTimes   = 128 // no budget thins the longest visit below this
)

// A timeline holds the time of every step-th packet. step is a power of two.
type timeline struct {
	times []time.Duration
	step  int
}

func newTimeline(packets []trace.Packet) timeline {
	step := 1
	for len(packets) > step*maxTimes {
		step *= 2
	}
	return timeline{trace.Times(packets), 1}.thin(step)
}

// thin returns t at a step that is no smaller than its own.
func (t timeline) thin(step int) timeline {
	out := timeline{step: step}
	for i := 0; i < len(t.times); i += step / t.step {
		out.times = append(out.times, t.times[i])
	}
	return out
}

// timeSequences returns the times for the F-distance, all at one step: the uplink's, as published, or the downlink's
// if the uplink's are all the same.
func timeSequences(views []view) (sequences []fdist.Sequence, step int) {
	useUp := slices.ContainsFunc(views, func(v view) bool { return !slices.Equal(v.up.times, views[0].up.times) })
	lines := make([]timeline, len(views))
	for i, v := range views {
		if lines[i] = v.down; useUp {
			lines[i] = v.up
		}
		step = max(step, lines[i].step)
	}
	for ; ; step *= 2 {
		cells, longest := 0.0, 0
		for i := range lines {
			lines[i] = lines[i].thin(step)
			longest = max(longest, len(lines[i].times))
			for _, other := range lines[:i] {
				cells += float64(fdist.Cells(len(other.times), len(lines[i].times)))
			}
		}
		if cells <= cellBudget || longest < 2*fewTimes {
			break
		}
	}
	for _, line := range lines {
		sequences = append(sequences, fdist.New(line.times))
	}
	return sequences, step
}
