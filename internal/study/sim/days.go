package sim

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// The limits of a file of days.
const (
	maxDays      = 10_000
	maxDayVisits = 20_000
	maxLineBytes = 1 << 20
	longestPage  = 10 * time.Minute
)

// A Day is the visits of one day, in order of time.
type Day []Visit

// A Visit loads one page.
type Visit struct {
	At   time.Duration // since midnight
	page uint32        // drawn at random; modulo the number of pages, it picks one
}

// LoadDays reads a file with one line for each day: the second of the day of each page visit.
// The seed draws the page that each visit loads.
func LoadDays(path string, seed uint64) ([]Day, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	days, err := readDays(file, rand.New(rand.NewPCG(seed, 0)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", units.Text(path), err)
	}
	return days, nil
}

func readDays(in io.Reader, random *rand.Rand) (days []Day, err error) {
	const form = "each line is a day, with the second of each page visit, such as: 32400 32415 61200"
	lines := bufio.NewScanner(units.DecodeText(in))
	lines.Buffer(nil, maxLineBytes)
	number := 1
	for ; lines.Scan(); number++ {
		text, _, _ := strings.Cut(lines.Text(), "#")
		var visits Day
		for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;"`, r) }) {
			seconds, err := strconv.ParseUint(word, 10, 32)
			if err != nil || float64(seconds) > day.Seconds() {
				return nil, fmt.Errorf("line %d: %s is not a whole second from 0 to 86400; %s", number, units.Quote(word), form)
			}
			visits = append(visits, Visit{time.Duration(seconds) * time.Second, random.Uint32()})
		}
		switch {
		case len(visits) == 0:
			continue
		case len(visits) > maxDayVisits:
			return nil, fmt.Errorf("line %d has over %d visits; %s", number, maxDayVisits, form)
		case len(days) == maxDays:
			return nil, fmt.Errorf("it has over %d days; use a part of it", maxDays)
		}
		slices.SortStableFunc(visits, func(a, b Visit) int { return cmp.Compare(a.At, b.At) })
		days = append(days, visits)
	}
	switch {
	case lines.Err() != nil:
		return nil, fmt.Errorf("line %d: %w; %s", number, lines.Err(), form)
	case len(days) == 0:
		return nil, fmt.Errorf("it holds no visits; %s", form)
	}
	return days, nil
}

// CheckPages refuses traces that are too long to be one visit each.
func CheckPages(traces []*trace.Trace) error {
	for _, t := range traces {
		if d := trace.Duration(t.Packets); d > longestPage {
			return fmt.Errorf("%s lasts %s, but each visit of a day loads one trace; give page loads of at most %s",
				units.Text(t.Name), units.FormatTime(d), units.FormatTime(longestPage))
		}
	}
	return nil
}

// traffic returns the day's visits, each loading one of the pages. Loads that overlap add up.
func (d Day) traffic(pages []Traffic) (t Traffic) {
	for _, visit := range d {
		from := len(t)
		for _, b := range pages[int(visit.page%uint32(len(pages)))] {
			b.at += visit.At
			t = append(t, b)
		}
		if from > 0 && t[from-1].at >= visit.At {
			from, _ = slices.BinarySearchFunc(t[:from], visit.At, func(b burst, at time.Duration) int { return cmp.Compare(b.at, at) })
			t = t[:from+len(merged(t[from:]))]
		}
	}
	return t
}

// merged sorts bursts in place and adds up those of one tick, so that a day never holds more bursts than it has ticks.
func merged(t Traffic) Traffic {
	slices.SortFunc(t, func(a, b burst) int { return cmp.Compare(a.at, b.at) })
	out := t[:1]
	for _, b := range t[1:] {
		if last := &out[len(out)-1]; last.at == b.at {
			last.up, last.down = last.up+b.up, last.down+b.down
		} else {
			out = append(out, b)
		}
	}
	return out
}

// ReplayAll replays each piece of traffic by itself, on all cores.
func (s OnDemand) ReplayAll(ctx context.Context, traffic []Traffic) ([]Holds, error) {
	results := make([]Holds, len(traffic))
	return results, parallel.Each(ctx, len(traffic), func(i int) error {
		results[i] = s.Replay(ctx, traffic[i])
		return nil
	})
}

// ReplayDays replays each day by itself, on all cores. The background, which may be nil, runs beside the visits of each.
func (s OnDemand) ReplayDays(ctx context.Context, days []Day, pages []Traffic, background Traffic) ([]Holds, error) {
	results := make([]Holds, len(days))
	return results, parallel.Each(ctx, len(days), func(i int) error {
		results[i] = s.Replay(ctx, days[i].traffic(pages).with(background))
		return nil
	})
}

// A Bill is what a set of days costs, with the tunnel's overhead.
type Bill struct {
	MedianBytes float64       `json:"median_bytes"`
	MeanBytes   float64       `json:"mean_bytes"` // what a long period adds up to, for each day
	P90Bytes    float64       `json:"p90_bytes"`
	MaxBytes    float64       `json:"max_bytes"`
	MedianHeld  time.Duration `json:"median_held_ns"`
	MeanHeld    time.Duration `json:"mean_held_ns"`
	MeanWait    time.Duration `json:"mean_wait_ns"` // of a byte, before it is sent
}

// Bill sums up the replays of whole days.
func (s OnDemand) Bill(days []Holds) Bill {
	held := make([]time.Duration, len(days))
	var mean time.Duration
	var waited, offered float64
	for i, r := range days {
		held[i] = r.Held()
		mean += held[i] / time.Duration(len(days))
		waited, offered = waited+r.Waited, offered+r.Bytes
	}
	slices.Sort(held)
	median := held[len(held)/2]
	return Bill{
		MedianBytes: s.Bytes(median, day), MeanBytes: s.Bytes(mean, day), P90Bytes: s.Bytes(held[len(held)*9/10], day),
		MaxBytes: s.Bytes(held[len(held)-1], day), MedianHeld: median, MeanHeld: mean, MeanWait: time.Duration(1e9 * waited / max(offered, 1)),
	}
}
