package attack

import (
	"slices"
	"sort"
	"time"

	"pfshaper/internal/study/trace"
)

const (
	countBins  = 50
	countWidth = 100 * time.Millisecond
	sizeStep   = 16 // bytes; WireGuard pads to this, so a tunnel shows no finer sizes
	sizeBins   = 96
	firstFew   = 30
)

// A view is what the classifiers keep of one visit as the eavesdropper saw it.
type view struct {
	up, down timeline
	counts   [2 * countBins]int
	features features
}

func newView(packets []trace.Packet) view {
	var v view
	for d, times := range []*timeline{&v.up, &v.down} {
		way := trace.Direction(packets, d == 0)
		*times = newTimeline(way)
		for _, p := range way {
			v.counts[d*countBins+int(min(p.Time/countWidth, countBins-1))]++
		}
		v.features.ofDirection(way)
	}
	for _, n := range v.counts {
		v.features.add(float64(n))
	}
	v.features.ofOrder(packets)
	return v
}

// countDistance is the L1 distance of two views' packet counts.
func countDistance(a, b *view) float64 {
	sum := 0
	for i, n := range a.counts {
		sum += max(n-b.counts[i], b.counts[i]-n)
	}
	return float64(sum)
}

// features describe a visit in numbers. Every visit has equally many, also one with no packets.
type features []float32

func (f *features) add(values ...float64) {
	for _, v := range values {
		*f = append(*f, float32(v))
	}
}

// first adds the first n values, and zeros for those that are missing.
func (f *features) first(values []float64, n int) {
	f.add(values[:min(n, len(values))]...)
	f.add(make([]float64, max(0, n-len(values)))...)
}

// spread adds n values from even steps through values, the last among them.
func (f *features) spread(values []float64, n int) {
	if len(values) == 0 {
		values = []float64{0}
	}
	for i := 1; i <= n; i++ {
		f.add(values[i*(len(values)-1)/n])
	}
}

// ofDirection describes one direction: how much, when, in what sizes and in what bursts.
func (f *features) ofDirection(packets []trace.Packet) {
	const burstGap = 0.02 // seconds
	times, sizes := make([]float64, len(packets)), make([]float64, len(packets))
	var histogram [sizeBins]float64
	var gaps, bursts []float64
	for i, p := range packets {
		times[i], sizes[i] = p.Time.Seconds(), float64(p.Size)
		histogram[min(p.Size/sizeStep, sizeBins-1)]++
		if i > 0 {
			gaps = append(gaps, times[i]-times[i-1])
		}
		if i == 0 || gaps[i-1] > burstGap {
			bursts = append(bursts, 0)
		}
		bursts[len(bursts)-1] += sizes[i]
	}
	f.add(float64(len(packets)), float64(trace.Bytes(packets)), float64(len(bursts)))
	f.add(histogram[:]...)
	f.first(sizes, firstFew)
	f.spread(times, 20)
	for at := 0.1; at < 100; at *= 1.3 {
		f.add(float64(sort.SearchFloat64s(times, at)))
	}
	f.first(bursts, 15)
	slices.Sort(bursts)
	slices.Reverse(bursts)
	f.first(bursts, 10)
	slices.Sort(gaps)
	f.spread(gaps, 10)
}

// ofOrder describes how the two directions take turns.
func (f *features) ofOrder(packets []trace.Packet) {
	balance := make([]float64, len(packets))
	var sum, down float64
	var downBefore []float64 // the bytes received before each packet sent
	turns := 0
	for i, p := range packets {
		if p.Up {
			sum += float64(p.Size)
			downBefore = append(downBefore, down)
		} else {
			sum, down = sum-float64(p.Size), down+float64(p.Size)
		}
		if balance[i] = sum; i > 0 && p.Up != packets[i-1].Up {
			turns++
		}
	}
	f.add(float64(len(packets)), float64(turns), trace.Duration(packets).Seconds())
	f.spread(balance, firstFew)
	f.spread(downBefore, firstFew)
	f.first(downBefore, firstFew)
}
