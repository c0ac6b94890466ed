package audit

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/units"
)

// These are tuned.
const (
	// shiftSlack is how many seconds the instant of a shift may move, beyond the gap between two standby frames.
	shiftSlack = 0.1
	// mostInShortest is how many holds the shortest run may have. With more, almost any lengths would be whole holds.
	mostInShortest = 3
)

// Holds describes a stream of cover on demand.
type Holds struct {
	StandbySize int     `json:"standby_size"`
	StandbyBPS  float64 `json:"standby_bps"`
	HoldSeconds float64 `json:"hold_seconds"` // the longest time of which every whole run is a multiple, or 0
	Grid        Grid    `json:"grid"`
	Runs        []Full  `json:"runs"`
	// Bits is the most that these holds tell of the traffic, in both directions together. It is 0 unless they are alike.
	Bits int `json:"bits,omitempty"`
}

// Full is an unbroken stretch at the full rate: a hold and its renewals.
type Full struct {
	Start   float64  `json:"start_seconds"`
	Seconds float64  `json:"seconds"`
	Size    int      `json:"size"`
	RateBPS float64  `json:"rate_bps"`
	Cut     bool     `json:"cut"`                        // the capture lacks its start or its end
	Lag     *float64 `json:"back_lag_seconds,omitempty"` // how much later the way back shifted

	fromStandby bool // its start is a shift from standby
	stretch
}

// findHolds returns the stream's runs. A run that changes its frames' size counts as two.
func findHolds(s *stream) *Holds {
	h := &Holds{}
	all := s.levels.stretches()
	var longest float64
	for i, s := range all {
		if !s.standby() {
			h.Runs = append(h.Runs, Full{
				Start: s.first, Seconds: s.seconds(), Size: s.size, RateBPS: s.bps(), Cut: i == 0 || i == len(all)-1,
				fromStandby: i > 0 && all[i-1].standby(), stretch: s,
			})
		} else if s.seconds() > longest {
			longest, h.StandbySize, h.StandbyBPS = s.seconds(), s.size, s.bps()
		}
	}
	return h
}

// slack is how far apart two instants or lengths may be and still count as the same.
func (h *Holds) slack() float64 { return shiftSlack + h.standbyGap() }

func (h *Holds) standbyGap() float64 { return 8 * float64(h.StandbySize) / h.StandbyBPS }

// judgeHolds checks that the holds are alike in all that could tell their contents apart.
func (v *Stream) judgeHolds() {
	s, h := v.source, findHolds(v.source)
	v.OnDemand, v.Verdict = h, OnDemand
	differ := func(format string, args ...any) {
		v.Verdict = Uneven
		v.note(format, args...)
	}
	if s.levels.strays > 0 {
		differ("%d packets have neither the size of standby nor that of the hold around them.", s.levels.strays)
	}
	var timed, steady float64
	for _, part := range s.levels.stretches() {
		if part.windowed {
			timed, steady = timed+part.seconds(), steady+part.steady*part.seconds()
		}
	}
	v.SteadyShare = steady / timed
	if i := slices.IndexFunc(h.Runs, func(r Full) bool { return r.windowed && r.steady < cleanSteady }); i >= 0 {
		differ("The rate is steady for only %s of the hold at %.1f s. Unless the path was congested or lost frames, that shows what was in it.",
			percent(h.Runs[i].steady), h.Runs[i].Start)
	} else if v.SteadyShare < cleanSteady {
		differ("The rate at standby is not steady.")
	}
	usual := slices.MaxFunc(h.Runs, func(a, b Full) int { return int(a.packets - b.packets) })
	if i := slices.IndexFunc(h.Runs, func(r Full) bool {
		return r.Size != usual.Size || r.Seconds > 1 && math.Abs(r.RateBPS/usual.RateBPS-1) > rateTolerance
	}); i >= 0 {
		differ("The hold at %.1f s has %s in frames of %d B, and the one at %.1f s has %s in frames of %d B. Only the settings, the path or other peers may cause that.",
			h.Runs[i].Start, units.FormatRate(h.Runs[i].RateBPS), h.Runs[i].Size, usual.Start, units.FormatRate(usual.RateBPS), usual.Size)
	}
	whole := slices.DeleteFunc(slices.Clone(h.Runs), func(r Full) bool { return r.Cut })
	if h.HoldSeconds = holdLength(whole, h.slack()); h.HoldSeconds == 0 && len(whole) > 0 {
		differ("The runs are not whole numbers of one hold, so their lengths may show what was in them.")
	}
	if len(whole) < 2 {
		v.note("Lengths cannot be compared with fewer than two whole runs. Capture for longer, with standby before and after each.")
	}
	if s.back == nil || s.back.judged() == 0 {
		v.note("Nothing comes back in this capture, so the order in which the two directions shift is not checked.")
	} else if fault := h.matchWayBack(s.back); fault != "" {
		differ("%s", fault)
	}
	if note := h.judgeGrid(); h.Grid == OffGrid {
		differ("%s", note)
	} else if note != "" {
		v.note("%s", note)
	}
	if len(s.levels.closed) == maxStretches {
		v.note("Only the first %d runs are judged.", len(h.Runs))
	}
	if v.Verdict == OnDemand {
		h.Bits = h.countBits()
	}
	v.note("The holds show %s.", demand.Shows)
}

// countBits applies demand.Bits. Where the length of a hold is not known, it takes the shortest that there can be.
func (h *Holds) countBits() int {
	const secondsPerDay = 86400
	hold := cmp.Or(h.HoldSeconds, demand.MinHold.Seconds())
	holds := 0
	for _, r := range h.Runs {
		holds += max(int(math.Ceil((r.Seconds-h.slack())/hold)), 1)
	}
	// In a capture of several days, each run also shows its day.
	days := max(h.Runs[len(h.Runs)-1].Start/secondsPerDay, 1)
	return demand.Bits(len(h.Runs), holds) + len(h.Runs)*int(math.Ceil(math.Log2(days)))
}

// holdLength returns the longest hold of which all the runs are whole multiples, or 0.
func holdLength(runs []Full, slack float64) float64 {
	shortest := math.Inf(1)
	for _, r := range runs {
		shortest = min(shortest, r.Seconds)
	}
	for n := 1.0; len(runs) > 0 && n <= mostInShortest; n++ {
		// The runs together give the length more exactly than the shortest alone.
		var seconds, holds float64
		for _, r := range runs {
			seconds, holds = seconds+r.Seconds, holds+math.Round(r.Seconds*n/shortest)
		}
		hold := math.Round(seconds/holds/demand.Grid.Seconds()) / (1 / demand.Grid.Seconds())
		if hold >= demand.MinHold.Seconds() && !slices.ContainsFunc(runs, func(r Full) bool { return math.Abs(math.Remainder(r.Seconds, hold)) > slack }) {
			return hold
		}
	}
	return 0
}

// matchWayBack sets each run's lag, and says what is wrong if the two directions do not always shift alike.
func (h *Holds) matchWayBack(back *stream) (fault string) {
	if !back.levels.onDemand() {
		return "The way back does not shift with these holds, so it shows which direction was busy, or more."
	}
	others := findHolds(back)
	least, most := math.Inf(1), math.Inf(-1)
	for i := range h.Runs {
		r := &h.Runs[i]
		if r.Cut {
			continue
		}
		j := slices.IndexFunc(others.Runs, func(o Full) bool { return o.first < r.last && r.first < o.last })
		if j < 0 || !others.Runs[j].Cut && math.Abs(others.Runs[j].Seconds-r.Seconds) > h.slack() {
			return fmt.Sprintf("The way back has no hold as long as the one at %.1f s, so it may show which direction was busy.", r.Start)
		}
		if o := others.Runs[j]; !o.Cut {
			r.Lag = new(o.Start - r.Start)
			least, most = min(least, *r.Lag), max(most, *r.Lag)
		}
	}
	if most-least > h.slack() {
		return fmt.Sprintf("The way back shifts from %+.2f to %+.2f s after this direction. That may show which end was busy.", least, most)
	}
	return ""
}

// describe writes the rows of the text report.
func (h *Holds) describe(row func(label, text string)) {
	row("standby", fmt.Sprintf("%s in frames of %d B", units.FormatRate(h.StandbyBPS), h.StandbySize))
	label := "holds"
	for _, r := range h.Runs[:min(len(h.Runs), maxListed)] {
		text := fmt.Sprintf("from %.2f s for %.2f s at %s", r.Start, r.Seconds, units.FormatRate(r.RateBPS))
		if r.Cut {
			text += ", cut by the capture"
		} else if h.HoldSeconds > 0 {
			text += fmt.Sprintf(", %.0f × %s", r.Seconds/h.HoldSeconds, seconds(h.HoldSeconds))
		}
		if r.Lag != nil {
			text += fmt.Sprintf("; the way back %+.2f s", *r.Lag)
		}
		row(label, text)
		label = ""
	}
	if more := len(h.Runs) - maxListed; more > 0 {
		row(label, fmt.Sprintf("and %d more; --json lists all", more))
	}
	row("grid", h.Grid.describe())
	if h.Bits > 0 {
		row("shows", fmt.Sprintf("at most %d bits, both ways together: %d for each run, and one for each hold", h.Bits, demand.RunBits))
	}
}
