package attack

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	// standbyShown is how much standby the eavesdropper sees on each side of the holds.
	standbyShown = time.Second
	// framesShown bounds the frames of one view. Faster rates are shown scaled down, which hides nothing from the
	// classifiers, since all visits have the same rates.
	framesShown = 20_000
)

// OnDemand is how cover on demand fared.
type OnDemand struct {
	Case
	// BestGuess is the most that any attack on the pattern of holds could score on these visits.
	BestGuess Score `json:"best_guess"`
	Patterns  int   `json:"patterns"` // how many different patterns the visits made
	// Bits is the most that any visit shows beyond when it began. Bound is the share of pages that so few bits can name.
	Bits       int           `json:"bits"`
	Bound      float64       `json:"bound"`
	Hold       time.Duration `json:"hold_ns"`
	StandbyBPS float64       `json:"standby_bps"`
}

// replay runs each visit from standby, records the cost and the best guess, and returns what the eavesdropper sees.
func (c *OnDemand) replay(ctx context.Context, traces []*trace.Trace, l labels, o Options) ([]view, error) {
	c.Hold, c.StandbyBPS = cmp.Or(o.Hold, demand.DefaultHold), cmp.Or(o.StandbyBPS, demand.DefaultStandbyBPS)
	s := sim.OnDemand{UpBPS: max(o.RateBPS, c.StandbyBPS), DownBPS: max(o.RateInBPS, c.StandbyBPS), StandbyBPS: c.StandbyBPS, Hold: c.Hold}
	if err := s.Check(); err != nil {
		return nil, err
	}
	results, err := s.ReplayAll(ctx, sim.AllTraffic(traces))
	if err != nil {
		return nil, err
	}
	var window time.Duration
	for _, r := range results {
		window = max(window, r.Span()+2*standbyShown)
	}
	shown := s
	scale := min(1, framesShown*8*sim.FrameSize/window.Seconds()/(s.UpBPS+s.DownBPS))
	shown.UpBPS, shown.DownBPS = scale*s.UpBPS, scale*s.DownBPS

	// With an exact clock, visits of one pattern have the same frames.
	views, byPattern := make([]view, len(traces)), map[string]view{}
	n, offered := float64(len(traces)), 0.0
	for i, r := range results {
		v, known := byPattern[r.Pattern()]
		if !known {
			v = newView(shown.Frames(r, standbyShown, window))
			byPattern[r.Pattern()] = v
		}
		views[i], offered = v, offered+r.Bytes/n
		c.BytesPerLoad += (r.Held().Seconds()*(s.UpBPS+s.DownBPS) + (window-r.Held()).Seconds()*2*s.StandbyBPS) / 8 / n
		c.LoadSeconds += r.Loaded.Seconds() / n
		c.AddedSeconds += (r.Loaded - trace.Duration(traces[i].Packets)).Seconds() / n
	}
	c.DataRatio, c.BytesPerDay = c.BytesPerLoad/offered, 2*s.StandbyBPS/8*(24*time.Hour).Seconds()
	c.BestGuess, c.Patterns = wilson(sim.BestGuess(results, l.of), len(traces)), len(byPattern)
	bits := make([]int, len(results))
	for i, r := range results {
		bits[i] = demand.Bits(max(len(r.Down)-1, 0), s.Count(r))
	}
	c.Bits, c.Bound = slices.Max(bits), bound(bits, l.of)
	return views, nil
}

// bound returns the most of the visits that an observer could name, if each shows so many bits. Those that show up to b
// bits have at most 2^b patterns, each of which names one page. All the others count as named.
func bound(bits, pages []int) float64 {
	visits := map[int]int{}
	mostVisits := 0
	for _, page := range pages {
		visits[page]++
		mostVisits = max(mostVisits, visits[page])
	}
	named := float64(len(bits))
	for i, b := range slices.Sorted(slices.Values(bits)) {
		others := len(bits) - 1 - i
		named = min(named, math.Ldexp(float64(mostVisits), b)+float64(others))
	}
	return named / float64(len(bits))
}

func (c *OnDemand) text(b *strings.Builder) {
	fmt.Fprintf(b, `
"On demand" shows when a visit begins. With holds of %s the best possible guess from the pattern of
holds names %.1f%% of the pages (patterns seen: %d).
The wire shows at most %d bits for each run of holds, and one for each hold. Beyond when it began, no
visit here shows more than %d, so no attack on pages that load like these can name over %.1f%%.
`, units.FormatTime(c.Hold), 100*c.BestGuess.Accuracy, c.Patterns, demand.RunBits, c.Bits, 100*c.Bound)
}
