package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// The thresholds of the verdicts. All are tuned.
const (
	minWindows    = 3
	patternSize   = 0.8  // the share of packets at one size, and
	patternSteady = 0.6  // the share of time at one rate, from which a stream has a pattern
	cleanSteady   = 0.95 // the share of time at one rate, from which the pattern holds
	smallFrame    = 500  // bytes: below this lie calls and acknowledgements
	largeFrame    = 1600 // bytes: above this, offloads have probably merged packets
)

// judgeAll judges streams, keeping their order. The capture lasts until end.
func judgeAll(streams []*stream, end float64) []*Stream {
	out := []*Stream{}
	for _, s := range streams {
		v := judge(s)
		// All that a host sends is of interest only if it has a pattern that its parts lack.
		if s.key.level == levelSender && !v.patterned() && s.dummies == 0 {
			continue
		}
		if v.Verdict == Shaped || v.Verdict == Broken {
			v.noteWayBack()
			if p := &s.pace; max(p.start, end-p.last) > 1+2*v.Gaps.Max {
				v.note("It runs only from %.1f to %.1f s of the capture's %.1f. Cover that starts or stops with the activity shows when that was.", p.start, p.last, end)
			}
		}
		out = append(out, v)
	}
	return out
}

func (v *Stream) patterned() bool { return v.Verdict != Unshaped && v.Verdict != TooShort }

func (v *Stream) note(format string, args ...any) {
	v.Notes = append(v.Notes, fmt.Sprintf(format, args...))
}

func judge(s *stream) *Stream {
	p := &s.pace
	v := &Stream{
		Name: s.key.String(), Level: levelNames[s.key.level], Notes: []string{}, Breaks: []Break{}, source: s,
		Bytes: s.bytes, Exceptions: s.kinds.named(), Seconds: p.elapsed, Sizes: s.sizes.common(), Rate: p.rateSeries(),
	}
	for _, n := range s.kinds {
		v.Packets += n
	}
	v.OtherSizes = s.judged() - v.Sizes[0].Packets
	if p.elapsed > 0 {
		v.RateBPS = 8 * float64(s.judgedBytes) / float64(s.judged()) * float64(p.packets-1) / p.elapsed
		v.Gaps = Gaps{p.gapAt(0.1), p.gapAt(0.5), p.gapAt(0.9), p.longest[0].seconds}
	}
	var rate float64
	rate, v.SteadyShare = p.usual()

	switch oneSize := v.sizeShare() >= patternSize; {
	case s.levels.onDemand():
		v.judgeHolds()
	case !oneSize && s.judged() >= windowPackets:
		v.Verdict = Unshaped
	case s.padded > 0 && s.key.level == levelConversation: // however regular, it can be told from its cover
		v.Verdict = Unshaped
	case p.windows < minWindows && p.silent > p.windowed+windowSeconds*minWindows:
		v.Verdict = Unshaped
	case p.windows < minWindows:
		v.Verdict = TooShort
	case v.SteadyShare < patternSteady:
		v.Verdict = Unshaped
		if v.OtherSizes == 0 {
			v.note("The size is constant but the rate is not. Unless the shaper's rate was changed meanwhile, that shows the activity.")
		}
	default:
		v.judgePattern(rate)
	}
	v.noteHeaders()
	return v
}

// sizeShare is the share of the judged packets that have the commonest size.
func (v *Stream) sizeShare() float64 { return float64(v.Sizes[0].Packets) / float64(v.source.judged()) }

// judgePattern judges a stream that is mostly of one size and one rate.
func (v *Stream) judgePattern(rate float64) {
	s := v.source
	if other := v.otherCause(); other != "" {
		v.Verdict = Steady
		v.note("%s Capture again while the host is idle: only a shaper keeps going.", other)
		return
	}
	timing, grave := s.pace.breaks(rate)
	v.Breaks = append(append(v.Breaks, s.sizes.breaks(v.Sizes[0].Size)...), timing...)
	slices.SortStableFunc(v.Breaks, func(a, b Break) int { return cmp.Compare(a.Packet, b.Packet) })
	v.Verdict = Shaped
	if grave || v.OtherSizes > 0 || v.SteadyShare < cleanSteady {
		v.Verdict = Broken
	} else if len(timing) > 0 {
		v.note("The breaks are brief, as missed slots or loss on the path leave them. They leak if they follow the host's activity.")
	}
	if s.dummies == 0 && s.padded == 0 && v.Gaps.P10 == v.Gaps.P90 {
		v.note("The gaps show no dither. A simulation, any sender at a fixed rate and a full bottleneck all look like this.")
	}
}

// otherCause names what, other than a shaper, is likely to have made a regular stream.
func (v *Stream) otherCause() string {
	s := v.source
	switch {
	case s.dummies > 0 || s.padded > 0:
		return ""
	case 2*s.tcp > s.judged():
		return "This is TCP with neither padding nor dummies: a bulk transfer that fills a link looks the same."
	case v.Sizes[0].Size < smallFrame:
		return "The frames are small: a call or a transfer's acknowledgements look the same as a shaper with a small frame_size."
	}
	if b := s.back; b != nil && 100*b.judged() > s.judged() && b.judgedBytes/b.judged() < smallFrame/2 {
		if _, steady := b.pace.usual(); steady >= patternSteady && b.pace.elapsed > 0.9*s.pace.elapsed {
			return "Small packets come back all the while, like acknowledgements: a bulk transfer that fills a link looks the same."
		}
	}
	return ""
}

// noteHeaders says what an observer who reads headers learns in spite of the shaping.
func (v *Stream) noteHeaders() {
	s := v.source
	switch real := s.judged() - s.dummies; {
	case real == 0:
		v.note("The headers show that all these frames are dummies (EtherType 0x88B5). Shape inside a tunnel to hide that.")
	case s.dummies > 0:
		v.note("The headers give the cover away: %d frames are dummies (EtherType 0x88B5) and %d are real, with their addresses "+
			"and true lengths. Only an observer who cannot read headers is deceived; shape inside a tunnel to hide them.", s.dummies, real)
	case s.padded > 0 && s.key.level == levelConversation:
		v.note("%d frames are padded, but their IP headers show this conversation and its true lengths.", s.padded)
	case s.padded > 0:
		v.note("%d frames are padded, but their IP headers show the true lengths.", s.padded)
	}
	if s.key.level == levelSender && v.patterned() {
		v.note("These packets go to several addresses, and an observer sees which goes where.")
	}
	if s.sizes.most > largeFrame && v.OtherSizes > 0 && s.key.level != levelDirection {
		v.note("Packets of up to %d bytes suggest that offloads merged them at the capture. "+
			"If so, turn those off there (ethtool -K DEVICE gro off gso off tso off) and capture again.", s.sizes.most)
	}
}

func (v *Stream) noteWayBack() {
	s := v.source
	if _, has := s.key.reverse(); !has || s.key.dstMAC[0]&1 != 0 {
		return
	}
	if s.back == nil || s.back.judged() == 0 {
		v.note("Nothing but upkeep comes back in this capture. Unless the far end is shaped too, whatever it sends will show.")
	} else if back := judge(s.back).Verdict; back != Shaped && back != Broken {
		v.note("The way back does not look shaped. If it is not, it shows downloads and acknowledgements, which identify pages: shape both ends.")
	}
}

// summarise gives the whole audit in a sentence.
func summarise(streams []*Stream) string {
	counts := map[Verdict]int{}
	for _, v := range streams {
		counts[v.Verdict]++
	}
	var parts []string
	for _, verdict := range []Verdict{Shaped, OnDemand, Uneven, Broken, Steady, Unshaped, TooShort} {
		if n := counts[verdict]; n > 0 {
			parts = append(parts, fmt.Sprint(n, " ", verdictWords[verdict]))
		}
	}
	switch list := "Streams: " + strings.Join(parts, ", ") + "."; {
	case len(streams) == 0:
		return "There is no traffic to judge."
	case counts[TooShort] == len(streams):
		return "Too little to judge: capture a few seconds or more. " + list
	case counts[Shaped]+counts[OnDemand]+counts[Uneven]+counts[Broken]+counts[Steady] == 0:
		return "Nothing here looks shaped. " + list
	default:
		return list
	}
}
