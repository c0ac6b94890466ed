// Package proof checks a WireGuard tunnel from outside: it captures the encrypted packets on the link,
// as an observer would, and judges whether their sizes and pace follow the traffic inside.
package proof

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// Phases is the number of equal parts of a sample. The tunnel carries probes in the odd ones only.
const Phases = 4

const (
	// leastFrames is how many frames each phase needs for its count to say anything.
	leastFrames = 8
	// tolerance is how far a phase's count may be from the mean. It allows for the bunching of Wi-Fi.
	tolerance = 0.25
)

// ErrTooFew means that a longer sample may still show a steady stream.
var ErrTooFew = errors.New("there is no steady stream")

// A Stream holds the IP lengths of one direction's data packets, by phase.
type Stream [Phases][]int

// A Sample is what the link carried for a few seconds.
type Sample struct {
	Out, In Stream
	Seconds float64
	Answers int // probes that came back through the tunnel
}

// Cover describes a stream that passed.
type Cover struct {
	Size      int // of each IP packet
	PerSecond float64
}

// Judge returns an error unless the stream has one size, and one pace with and without the probes.
func (s Stream) Judge(seconds float64) (Cover, error) {
	all := slices.Concat(s[:]...)
	if len(all) == 0 {
		return Cover{}, fmt.Errorf("%w: no packet in %.1f s", ErrTooFew, seconds)
	}
	if least, most := slices.Min(all), slices.Max(all); least != most {
		return Cover{}, fmt.Errorf("the packets' sizes vary from %d to %d bytes", least, most)
	}
	mean := float64(len(all)) / Phases
	if mean < leastFrames {
		return Cover{}, fmt.Errorf("%w: only %d packets in %.1f s", ErrTooFew, len(all), seconds)
	}
	var counts [Phases]int
	steady := true
	for i, phase := range s {
		counts[i] = len(phase)
		steady = steady && math.Abs(float64(len(phase))-mean) <= tolerance*mean
	}
	if !steady {
		return Cover{}, fmt.Errorf("the pace varies: %v packets in turns of %.1f s, idle and busy", counts, seconds/Phases)
	}
	return Cover{all[0], float64(len(all)) / seconds}, nil
}
