package audit

import (
	"cmp"
	"math"
	"slices"

	limits "pfshaper/internal/wire"
)

// These are tuned.
const (
	// Headers of the link and the tunnel add up to standbyHeaders bytes to a standby frame.
	standbyHeaders = 144
	// A stretch begins with stretchPackets packets of one size in a row.
	stretchPackets = 4
	// A stream is no cover on demand if over strayShare of its packets fit in no stretch. Once there are manyStrays
	// of them, it is no longer followed.
	strayShare = 0.02
	manyStrays = 256
	// maxStretches bounds memory. Later stretches are not judged.
	maxStretches = 1024
)

// A stretch is a time in which a stream's packets had one size.
type stretch struct {
	size        int
	packets     int64
	first, last float64 // the times of its first and last packet
	windowed    bool    // it was long enough to tell how steady it was
	steady      float64 // the share of its time that it spent near its usual rate
}

func (s stretch) standby() bool {
	return limits.MinPairedFrame <= s.size && s.size <= limits.MaxStandbyFrame+standbyHeaders
}

func (s stretch) gap() float64 { return (s.last - s.first) / float64(s.packets-1) }

func (s stretch) seconds() float64 { return s.last - s.first + s.gap() }

func (s stretch) bps() float64 { return 8 * float64(s.size) / max(s.gap(), 1e-9) }

// levels cuts a stream into stretches. Cover on demand has small frames at standby and large ones in a hold.
type levels struct {
	closed          []stretch
	open, candidate stretch // the candidate becomes the open stretch if it reaches stretchPackets
	pace            *pace   // of the open stretch; nil until standby has been seen, so that other streams cost little
	packets, strays int64
	abandoned       bool
}

func (l *levels) add(p *packet) {
	if l.abandoned || len(l.closed) == maxStretches {
		return
	}
	l.packets++
	if p.size != l.candidate.size {
		l.strays += l.candidate.packets
		l.candidate = stretch{size: p.size, first: p.at}
		if l.strays > manyStrays && l.tooManyStrays() {
			*l = levels{abandoned: true}
			return
		}
	}
	if p.size == l.open.size {
		l.open.packets, l.open.last = l.open.packets+1, p.at
		if l.pace != nil {
			l.pace.add(p)
		}
		return
	}
	if l.candidate.packets++; l.candidate.packets == stretchPackets {
		l.closed = l.stretches()
		l.open, l.candidate = l.candidate, stretch{}
		if l.open.last = p.at; l.open.standby() || l.pace != nil {
			l.pace = new(pace)
		}
	}
}

func (l *levels) tooManyStrays() bool { return float64(l.strays) > strayShare*float64(l.packets) }

// stretches returns all that have been seen, the open one last.
func (l *levels) stretches() []stretch {
	s := l.open
	if s.packets == 0 {
		return l.closed
	}
	if s.windowed = l.pace != nil && l.pace.windows >= minWindows; s.windowed {
		_, s.steady = l.pace.usual()
	}
	return append(l.closed, s)
}

// onDemand reports whether the stream moves between a steady standby and a higher rate of larger frames.
func (l *levels) onDemand() bool {
	var standby []stretch
	var fullBPS float64
	for _, s := range l.stretches() {
		switch {
		case s.size < limits.MinPairedFrame:
			return false
		case !s.standby():
			fullBPS = max(fullBPS, s.bps())
		case s.packets > windowPackets:
			standby = append(standby, s)
		}
	}
	if len(standby) == 0 || l.tooManyStrays() {
		return false
	}
	// Between holds that follow each other closely, standby has too few frames to be judged by itself.
	// Such a stretch is steady if it has the rate of the longest.
	longest := slices.MaxFunc(standby, func(a, b stretch) int { return cmp.Compare(a.packets, b.packets) })
	var packets int64
	var seconds, steadySeconds float64
	for _, s := range standby {
		if !s.windowed && math.Abs(s.bps()/longest.bps()-1) <= rateTolerance {
			s.steady = 1
		}
		packets, seconds, steadySeconds = packets+s.packets, seconds+s.seconds(), steadySeconds+s.steady*s.seconds()
	}
	return packets >= minWindows*windowPackets && steadySeconds >= patternSteady*seconds && fullBPS > longest.bps()
}
