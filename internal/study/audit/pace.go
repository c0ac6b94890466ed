package audit

import (
	"cmp"
	"math"
	"slices"
)

// These are tuned. A window is long enough that ticks, dither and interleaving move its rate by about 1%.
const (
	windowSeconds = 0.1
	windowPackets = 16
	rateTolerance = 0.05  // a window within this of the usual rate is steady
	tickSlack     = 0.003 // seconds that a gap may gain from ticks, dither and the re-timer
	silentGaps    = 4     // a gap of so many recent gaps, and of a whole window, is a silence
	clockStep     = 1.0   // a step back of more seconds is a new clock, not packets out of order

	rateCells  = 32
	rateStep   = 0.01 // the width of a rate cell, as a logarithm
	seriesBins = 128
	firstBin   = 0.05 // seconds; doubled whenever the series is full

	gapsPerOctave = 8
	gapBins       = 26 * gapsPerOctave // from 1 µs to a minute
)

// A span is the time from one packet to a later one.
type span struct {
	number  int64 // of the packet that a report names
	at      float64
	seconds float64
	gaps    int64
}

func (s span) rate() float64 { return float64(s.gaps) / s.seconds }

// pace summarises when a stream's packets came. Its windows start and end at packets, so that a slow stream's
// rate is as exact as a fast one's.
type pace struct {
	packets, backwards int64
	start, last        float64
	elapsed            float64 // the sum of the gaps

	gaps    *[gapBins]int64
	longest []span

	open, previous   span
	windows          int
	windowed         float64 // the seconds in all closed windows
	silent           float64 // the seconds in silences, which no window holds
	rates            counter
	fastest, slowest []span

	series   []int64 // bytes in each bin
	binWidth float64
}

func (p *pace) add(k *packet) {
	if p.packets++; p.packets == 1 {
		p.start, p.last, p.binWidth = k.at, k.at, firstBin
		p.open = span{number: k.number, at: k.at}
	} else {
		p.addGap(k)
	}
	for p.elapsed >= seriesBins*p.binWidth {
		p.series, p.binWidth = halve(p.series), 2*p.binWidth
	}
	bin := min(int(p.elapsed/p.binWidth), seriesBins-1)
	for len(p.series) <= bin {
		p.series = append(p.series, 0)
	}
	p.series[bin] += int64(k.size)
}

func (p *pace) addGap(k *packet) {
	gap := k.at - p.last
	if gap < -tickSlack { // captures on several CPUs swap close neighbours, which is harmless
		p.backwards++
	}
	if gap > 0 || gap < -clockStep {
		p.last = k.at
	}
	gap = max(gap, 0)
	p.elapsed += gap
	if p.gaps == nil {
		p.gaps = new([gapBins]int64)
	}
	p.gaps[min(int(math.Round(gapsPerOctave*math.Log2(max(gap*1e6, 1)))), gapBins-1)]++
	p.longest = keepTop(p.longest, span{k.number, k.at, gap, 1}, func(s span) float64 { return s.seconds })

	// A silence is unsteady time in itself. Inside a window it would let regular bursts pass for a slow stream.
	if gap > windowSeconds && p.open.gaps+p.previous.gaps >= windowPackets/2 &&
		gap > silentGaps*(p.open.seconds+p.previous.seconds)/float64(p.open.gaps+p.previous.gaps) {
		p.silent += gap
		return
	}
	p.open.seconds += gap
	if p.open.gaps++; p.open.gaps >= windowPackets && p.open.seconds >= windowSeconds {
		p.windows++
		p.windowed += p.open.seconds
		p.rates.add(int(math.Round(math.Log(p.open.rate())/rateStep)), p.open.seconds, rateCells)
		p.fastest = keepTop(p.fastest, p.open, span.rate)
		p.slowest = keepTop(p.slowest, p.open, func(s span) float64 { return -s.rate() })
		p.previous, p.open = p.open, span{number: k.number, at: k.at}
	}
}

// keepTop keeps the few spans of the highest score, the highest first.
func keepTop(top []span, s span, score func(span) float64) []span {
	const kept = 8
	i := len(top)
	for i > 0 && score(s) > score(top[i-1]) {
		i--
	}
	if i == kept {
		return top
	}
	return slices.Insert(top[:min(len(top), kept-1)], i, s)
}

// halve adds up neighbouring bins, in place.
func halve(series []int64) []int64 {
	for i, v := range series {
		if i%2 == 0 {
			series[i/2] = v
		} else {
			series[i/2] += v
		}
	}
	return series[:(len(series)+1)/2]
}

// usual returns the median window's packets a second, and the share of the time spent near that rate.
func (p *pace) usual() (rate, steady float64) {
	cells := slices.SortedFunc(slices.Values(p.rates.cells), func(a, b cell) int { return cmp.Compare(a.value, b.value) })
	var windows, below int64
	for _, c := range cells {
		windows += c.count
	}
	for _, median := range cells {
		if below += median.count; 2*below <= windows {
			continue
		}
		for _, c := range cells {
			if math.Abs(float64(c.value-median.value)) <= rateTolerance/rateStep {
				steady += c.sum / (p.windowed + p.silent)
			}
		}
		return math.Exp(float64(median.value) * rateStep), min(steady, 1)
	}
	return 0, 0
}

// gapAt returns the gap, to within 5%, that the given share of the gaps do not exceed.
func (p *pace) gapAt(share float64) float64 {
	if p.gaps == nil {
		return 0
	}
	var below int64
	for bin, n := range p.gaps {
		if below += n; float64(below) >= share*float64(p.packets-1) {
			return min(gapOf(bin), p.longest[0].seconds)
		}
	}
	return 0
}

func gapOf(bin int) float64 { return math.Exp2(float64(bin)/gapsPerOctave) / 1e6 }

// breaks lists the worst departures from a rate, and says whether one is more than a few missed slots explain.
func (p *pace) breaks(rate float64) (out []Break, grave bool) {
	limit := max(1.5/rate, 1.25*p.gapAt(0.9)) + tickSlack
	for _, s := range p.longest {
		if s.seconds > limit {
			out = append(out, Break{Kind: breakPause, Packet: s.number, Seconds: s.at, Lasts: s.seconds})
			grave = grave || s.seconds > limit+windowSeconds
		}
	}
	pauses := out
	windows := slices.Concat(p.fastest, p.slowest)
	if tail := p.previous; tail.rate() < rate*(1+rateTolerance) { // what no window holds yet joins the last one
		tail.seconds, tail.gaps = tail.seconds+p.open.seconds, tail.gaps+p.open.gaps
		windows = append(windows, tail)
	}
	listed := map[int64]bool{}
	for _, w := range windows {
		b := Break{Kind: breakBurst, Packet: w.number, Seconds: w.at, Lasts: w.seconds, Ratio: w.rate() / rate}
		paused := slices.ContainsFunc(pauses, func(g Break) bool { return g.Seconds > w.at && g.Seconds-g.Lasts/2 < w.at+w.seconds })
		if math.Abs(b.Ratio-1) <= rateTolerance || listed[w.number] || b.Ratio < 1 && paused {
			continue
		}
		if b.Ratio < 1 {
			b.Kind = breakLull
		}
		out, listed[w.number] = append(out, b), true
		grave = grave || b.Ratio > 1+2*rateTolerance
	}
	return out, grave
}

// rateSeries returns bit/s over time, in whole bins that hold enough packets to be smooth if the stream is.
func (p *pace) rateSeries() Series {
	bins, width := slices.Clone(p.series), p.binWidth
	for len(bins) > 16 && p.packets < 2*windowPackets*int64(len(bins)) {
		bins, width = halve(bins), 2*width
	}
	out := Series{Start: p.start, Step: width, BPS: []float64{}}
	for _, bytes := range bins[:max(0, len(bins)-1)] {
		out.BPS = append(out.BPS, 8*float64(bytes)/width)
	}
	return out
}
