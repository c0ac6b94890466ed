package figures

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	pageCount = 10 // as in the paper
	mtu       = 1500

	// The F-distance takes time and memory in the square of a trace's length.
	maxPackets  = 2000
	maxDuration = 30 * time.Second
)

// Pages are the page loads behind figures 3 to 5. The paper does not give its own.
type Pages struct {
	loads     []load
	synthetic bool
}

// A load is the times of one page load's uplink packets. There is at least one, and the first is 0.
type load struct {
	name  string
	times []time.Duration
}

func (l load) seconds() float64 { return l.times[len(l.times)-1].Seconds() }

// Choose takes one visit to each of the first ten pages. The paper's traces are of similar length, so it is the visit
// whose uplink is nearest to the median of all in packets and duration. A trace without a label is a page of its own.
func Choose(traces []*trace.Trace) (pages Pages, warnings []string, err error) {
	var (
		labels            []string
		visits            = map[string][]load{}
		counts, durations []float64
	)
	for _, t := range traces {
		times := trace.Times(trace.Split(trace.Direction(t.Packets, true), mtu))
		if len(times) == 0 {
			warnings = append(warnings, fmt.Sprintf("%s: left out, as it has no uplink packet (positive size)", units.Text(t.Name)))
			continue
		}
		label := cmp.Or(t.Label, t.Name)
		if visits[label] == nil {
			labels = append(labels, label)
		}
		for i, first := 0, times[0]; i < len(times); i++ {
			times[i] -= first
		}
		l := load{t.Name, times}
		visits[label] = append(visits[label], l)
		counts, durations = append(counts, float64(len(times))), append(durations, l.seconds())
	}
	if len(labels) < 2 {
		return pages, warnings, errors.New("figure 3 compares pages, and needs uplink packets of at least two; " +
			"name the files PAGE-VISIT.tsv, give each page a folder, or give --label")
	}
	slices.Sort(counts)
	slices.Sort(durations)
	count, duration := stat.Quantile(0.5, stat.Empirical, counts, nil), max(1e-3, stat.Quantile(0.5, stat.Empirical, durations, nil))
	offMedian := func(l load) float64 {
		return math.Abs(float64(len(l.times))/count-1) + math.Abs(l.seconds()/duration-1)
	}
	for _, label := range labels[:min(pageCount, len(labels))] {
		chosen := slices.MinFunc(visits[label], func(a, b load) int { return cmp.Compare(offMedian(a), offMedian(b)) })
		kept := load{name: chosen.name}
		for _, at := range chosen.times[:min(maxPackets, len(chosen.times))] {
			if at <= maxDuration {
				kept.times = append(kept.times, at)
			}
		}
		if len(kept.times) < len(chosen.times) {
			warnings = append(warnings, fmt.Sprintf("%s: using the first %d of its %d uplink packets (at most %d, and %v)",
				units.Text(chosen.name), len(kept.times), len(chosen.times), maxPackets, maxDuration))
		}
		pages.loads = append(pages.loads, kept)
	}
	return pages, warnings, nil
}

// Synthetic makes up ten page loads, as bursts of requests with pauses between. Their figures say that they are made up.
func Synthetic() Pages {
	random := rand.New(rand.NewPCG(3, 5))
	pause := func(mean time.Duration) time.Duration { return time.Duration(random.ExpFloat64() * float64(mean)) }
	pages := Pages{synthetic: true}
	for page := range pageCount {
		times := []time.Duration{0}
		for range 150 + random.IntN(30) {
			gap := pause(3 * time.Millisecond)
			if random.IntN(10) == 0 {
				gap = pause(150 * time.Millisecond)
			}
			times = append(times, times[len(times)-1]+gap)
		}
		pages.loads = append(pages.loads, load{fmt.Sprint("synthetic-", page+1), times})
	}
	return pages
}

// subject names the traces in a title.
func (p Pages) subject() string {
	if p.synthetic {
		return fmt.Sprintf("%d synthetic page loads", len(p.loads))
	}
	return fmt.Sprintf("%d page loads", len(p.loads))
}

// origin is the note that every figure of these traces carries.
func (p Pages) origin() string {
	if p.synthetic {
		return "These are not the paper's traces, nor real ones: they are random bursts. Give --traces for real ones."
	}
	return "These are not the paper's traces, which it does not give. Uplink packets of one visit to each page; the CSV names the files."
}

// numbers labels the pages on an axis, from 1.
func (p Pages) numbers() []string {
	names := make([]string, len(p.loads))
	for i := range names {
		names[i] = fmt.Sprint(i + 1)
	}
	return names
}
