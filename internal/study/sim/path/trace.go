package path

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"pfshaper/internal/units"
)

// TraceStep is how long each value of a trace holds.
const TraceStep = 100 * time.Millisecond

// The limits of a trace file: a day, and 100 Gbit/s.
const (
	maxTraceSteps = int(24 * time.Hour / TraceStep)
	maxTraceMbit  = 1e5
)

// A Trace is a capacity in bit/s for each TraceStep from time 0. It repeats when it ends.
type Trace []float64

// Scaled returns the trace with every capacity multiplied by factor.
func (t Trace) Scaled(factor float64) Trace {
	t = slices.Clone(t)
	for i := range t {
		t[i] *= factor
	}
	return t
}

// LoadTrace reads a text file with one capacity a line, in Mbit/s. Empty lines, and all from a # on, are skipped.
func LoadTrace(name string) (Trace, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, fmt.Errorf("read the capacity trace: %w", err)
	}
	defer f.Close()
	t, err := readTrace(f)
	if err != nil {
		return nil, fmt.Errorf("capacity trace %s: %w", units.Quote(name), err)
	}
	return t, nil
}

func readTrace(r io.Reader) (t Trace, err error) {
	const want = "write one number a line, the Mbit/s in each 100 ms, such as 12.5"
	lines := bufio.NewScanner(units.DecodeText(r))
	for n := 1; lines.Scan(); n++ {
		text, _, _ := strings.Cut(lines.Text(), "#")
		if text = strings.TrimSpace(text); text == "" {
			continue
		}
		mbit, err := strconv.ParseFloat(text, 64)
		if err != nil || !(mbit >= 0 && mbit <= maxTraceMbit) {
			return nil, fmt.Errorf("line %d: %s is not a capacity from 0 to %g: %s", n, units.Quote(text), maxTraceMbit, want)
		}
		if t = append(t, 1e6*mbit); len(t) > maxTraceSteps {
			return nil, fmt.Errorf("it is longer than a day: keep at most %d lines", maxTraceSteps)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("%w: %s", err, want)
	}
	if len(t) == 0 || slices.Max(t) < 1e3 {
		return nil, fmt.Errorf("it never carries 1 kbit/s: %s", want)
	}
	return t, nil
}

// Mobile returns a made-up trace of a radio link. Every 1 to 4 s it picks a capacity between low and high, evenly on
// a logarithmic scale with a quarter of the picks at each extreme, and moves there within 1 to 2 s. Each step is then
// up to 10% off.
func Mobile(lowBPS, highBPS float64, length time.Duration, seed uint64) Trace {
	random := rand.New(rand.NewPCG(seed, 0x6d6f62696c65))
	var t Trace
	steps := int(length / TraceStep)
	for level := 1.0; len(t) < steps; {
		from, move := level, 10+random.IntN(11)
		level = min(max(2*random.Float64()-0.5, 0), 1)
		for i := range max(move, 10+random.IntN(31)) {
			at := from + (level-from)*min(float64(i+1)/float64(move), 1)
			t = append(t, lowBPS*math.Pow(highBPS/lowBPS, at)*(0.9+0.2*random.Float64()))
		}
	}
	return t[:steps]
}
