package audit

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"gonum.org/v1/gonum/stat"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	detailed  = 4 // streams with no pattern are described only if they are among this many of the busiest
	textWidth = 100
)

var verdictWords = map[Verdict]string{
	Shaped: "shaped", Broken: "shaped with breaks", Steady: "steady (may be unshaped)", Unshaped: "not shaped", TooShort: "too short to tell",
	OnDemand: "on demand, holds alike", Uneven: "on demand, holds differ",
}

// Text writes the report for a person, without its warnings.
func (r *Report) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(r.Input))
	fmt.Fprintf(&b, "%s (%s): %d packets, %s\n%s\n", r.File, r.Format, r.Packets, units.FormatBytes(float64(r.Bytes)), r.Summary)
	if len(r.Streams) > 0 {
		table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "\nSTREAM\tLOOKS\tPACKETS\tRATE\tCOMMONEST SIZE\tSTEADY")
		for _, v := range r.Streams {
			rate, steady := "-", "-"
			if v.Seconds > 0 {
				rate = units.FormatRate(v.RateBPS)
			}
			if v.source.pace.windows >= minWindows {
				steady = percent(v.SteadyShare)
			}
			fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%d B (%s)\t%s\n",
				v.Name, verdictWords[v.Verdict], v.Packets, rate, v.Sizes[0].Size, percent(v.sizeShare()), steady)
		}
		table.Flush()
	}
	if r.StreamsOmitted > 0 {
		fmt.Fprintf(&b, "and %d smaller streams; --top 0 lists all\n", r.StreamsOmitted)
	}
	if len(r.Exceptions) > 0 {
		fmt.Fprintf(&b, "\nExpected exceptions, not judged: %s\n", listCounts(r.Exceptions))
	}
	shaped := false
	for i, v := range r.Streams {
		if v.patterned() || i < detailed && v.Verdict != TooShort {
			v.describe(&b)
		}
		shaped = shaped || v.Verdict == Shaped || v.Verdict == OnDemand
	}
	if shaped {
		b.WriteString("\nA capture can show a leak, but cannot prove that there is none; 'pfshaper selftest' tests the fine timing.\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (v *Stream) describe(b *strings.Builder) {
	row := func(label, text string) {
		line := fmt.Sprintf("  %-8s", label)
		for word := range strings.FieldsSeq(text) {
			if len([]rune(line+word)) >= textWidth {
				b.WriteString(line + "\n")
				line = strings.Repeat(" ", 10)
			}
			line += " " + word
		}
		b.WriteString(line + "\n")
	}
	fmt.Fprintf(b, "\n%s: %s\n", v.Name, verdictWords[v.Verdict])
	row("sizes", v.describeSizes())
	if v.Seconds > 0 {
		row("rate", fmt.Sprintf("%s for %s, from %.3f s on %s", units.FormatRate(v.RateBPS), seconds(v.Seconds), v.Rate.Start, sparkline(v.Rate.BPS)))
		row("gaps", fmt.Sprintf("median %s, 80%% from %s to %s, longest %s",
			rough(v.Gaps.Median), rough(v.Gaps.P10), rough(v.Gaps.P90), seconds(v.Gaps.Max)))
	}
	if v.OnDemand != nil {
		v.OnDemand.describe(row)
	}
	if len(v.Exceptions) > 0 {
		row("expected", listCounts(v.Exceptions))
	}
	label, unlisted := "breaks", v.OtherSizes
	for _, e := range v.Breaks {
		what := fmt.Sprintf("starts a %s, %s at %.0f%% of the usual rate", e.Kind, seconds(e.Lasts), 100*e.Ratio)
		switch e.Kind {
		case breakSize:
			what, unlisted = fmt.Sprintf("has %d B, not %d", e.Size, v.Sizes[0].Size), unlisted-1
		case breakPause:
			what = "ends a pause of " + seconds(e.Lasts)
		}
		row(label, fmt.Sprintf("packet %d at %.3f s %s", e.Packet, e.Seconds, what))
		label = ""
	}
	if v.Verdict == Broken && unlisted > 0 {
		row(label, fmt.Sprintf("and %d more packets of other sizes", unlisted))
	}
	for _, note := range v.Notes {
		row("note", note)
	}
}

func (v *Stream) describeSizes() string {
	if v.OtherSizes == 0 {
		return fmt.Sprintf("all %d B", v.Sizes[0].Size)
	}
	var parts []string
	for _, s := range v.Sizes[:min(len(v.Sizes), 3)] {
		parts = append(parts, fmt.Sprintf("%d of %d B", s.Packets, s.Size))
	}
	sizes, bound := &v.source.sizes, ""
	if sizes.overflowed {
		bound = "at least "
	}
	return fmt.Sprintf("%d to %d B; %s%s", sizes.least, sizes.most, bound, strings.Join(parts, ", "))
}

func listCounts(counts map[string]int64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s (%d)", name, counts[name]))
	}
	return strings.Join(parts, ", ")
}

// percent rounds down, so that only all is 100%.
func percent(share float64) string { return fmt.Sprintf("%.4g%%", math.Floor(share*1000+1e-6)/10) }

func seconds(s float64) string {
	if s > 1e6 {
		return fmt.Sprintf("%.4g days", s/86400)
	}
	return units.FormatTime(time.Duration(math.Round(s * 1e9)))
}

// rough writes a time in the two digits that the histogram of gaps supports.
func rough(s float64) string {
	step := math.Pow(10, math.Floor(math.Log10(max(s, 1e-9)))-1)
	return seconds(math.Round(s/step) * step)
}

// sparkline draws values on a scale from 0 to the largest.
func sparkline(values []float64) string {
	const width = 40
	bars := []rune("_▁▂▃▄▅▆▇█")
	means := make([]float64, min(len(values), width))
	for i := range means {
		means[i] = stat.Mean(values[i*len(values)/len(means):(i+1)*len(values)/len(means)], nil)
	}
	var line []rune
	for _, m := range means {
		height := m / cmp.Or(slices.Max(means), 1) * float64(len(bars)-1)
		line = append(line, bars[int(max(math.Round(height), math.Ceil(min(height, 1))))]) // only silence is flat
	}
	return string(line)
}
