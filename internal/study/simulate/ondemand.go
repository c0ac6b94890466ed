package simulate

import (
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	// standbyWritten is how much standby a shaped trace has before its first hold and after its last.
	standbyWritten = 3 * time.Second
	// maxFramesWritten is the limit of a trace that can be read again.
	maxFramesWritten = 20e6
	// tracesListed is how many traces the text report lists.
	tracesListed = 10
)

// An OnDemandJob replays traces under cover on demand.
type OnDemandJob struct {
	sim.OnDemand
	Days       []sim.Day   // if set, each visit of these days also loads one of the traces
	Background sim.Traffic // beside each day's visits: nil, or sim.Desktop
	Output     *Output     // where to write the shaped traces, or nil
}

// An OnDemandReport is what cover on demand did. Its JSON is a promise to users' scripts.
type OnDemandReport struct {
	sim.OnDemand
	StandbyBytesPerDay  float64 `json:"standby_bytes_per_day"`
	AlwaysOnBytesPerDay float64 `json:"always_on_bytes_per_day"`
	BytesPerHold        float64 `json:"bytes_per_hold"`

	Traces     []Held          `json:"traces"`
	Days       []HeldDay       `json:"days,omitempty"`
	Bill       *sim.Bill       `json:"day,omitempty"`
	Background bool            `json:"background,omitempty"` // the days include a desktop's
	Input      []trace.Reading `json:"input"`                // how the files were understood
	Warnings   []string        `json:"warnings"`
}

// Held is one trace, replayed from standby.
type Held struct {
	Name           string        `json:"name"`
	Runs           []sim.Run     `json:"runs"`
	Holds          int           `json:"holds"`
	Duration       time.Duration `json:"duration_ns"`
	ShapedDuration time.Duration `json:"shaped_duration_ns"`
}

// HeldDay is one day.
type HeldDay struct {
	Visits int     `json:"visits"`
	Holds  int     `json:"holds"`
	Bytes  float64 `json:"bytes"`
}

// Run replays each trace by itself, and then the days.
func (j OnDemandJob) Run(ctx context.Context, traces []*trace.Trace) (*OnDemandReport, error) {
	const day = 24 * time.Hour
	r := &OnDemandReport{
		OnDemand: j.OnDemand, StandbyBytesPerDay: j.Bytes(0, day), AlwaysOnBytesPerDay: j.AlwaysOnBytesPerDay(),
		BytesPerHold: j.Bytes(j.Hold, j.Hold), Input: trace.Readings(traces), Warnings: []string{},
	}
	pages := sim.AllTraffic(traces)
	results, err := j.ReplayAll(ctx, pages)
	if err != nil {
		return nil, err
	}
	for i, result := range results {
		t := traces[i]
		r.Traces = append(r.Traces, Held{t.Name, append([]sim.Run{}, result.Down...), j.Count(result), trace.Duration(t.Packets), result.Loaded})
		if j.Output == nil {
			continue
		}
		length := max(result.Span(), result.Loaded) + 2*standbyWritten
		if frames := j.Bytes(result.Held(), length) / sim.FrameSize; frames+length.Seconds()*j.StandbyBPS/1e3 > maxFramesWritten {
			return nil, fmt.Errorf("%s would have over %.0f frames when shaped; leave out --out, or cut the trace", units.Text(t.Name), maxFramesWritten)
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := j.Output.add(i, j.Frames(result, standbyWritten, length)); err != nil {
			return nil, err
		}
	}
	warnings, err := j.Output.finish(ctx, traces)
	if err != nil {
		return nil, err
	}
	r.Warnings = append(r.Warnings, warnings...)
	if j.Days == nil {
		return r, nil
	}
	if results, err = j.ReplayDays(ctx, j.Days, pages, j.Background); err != nil {
		return nil, err
	}
	for i, result := range results {
		r.Days = append(r.Days, HeldDay{len(j.Days[i]), j.Count(result), j.Bytes(result.Held(), day)})
	}
	r.Bill, r.Background = new(j.Bill(results)), j.Background != nil
	return r, nil
}

// Text writes the report for a person, without its warnings.
func (r *OnDemandReport) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(r.Input))
	fmt.Fprintf(&b, "Cover on demand: %v.\nA hold costs %s and standby %s a day. Always on, these rates cost %s a day.\n\n",
		r.OnDemand, units.FormatBytes(r.BytesPerHold), units.FormatBytes(r.StandbyBytesPerDay), units.FormatBytes(r.AlwaysOnBytesPerDay))
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	if bill := r.Bill; bill != nil {
		fmt.Fprintf(table, "OF %d DAYS\tDATA\tIN HOLDS\n", len(r.Days))
		fmt.Fprintf(table, "the median\t%s\t%s\n", units.FormatBytes(bill.MedianBytes), units.FormatTime(bill.MedianHeld))
		fmt.Fprintf(table, "the mean\t%s\t%s\n", units.FormatBytes(bill.MeanBytes), units.FormatTime(bill.MeanHeld))
		fmt.Fprintf(table, "9 in 10 under\t%s\nthe dearest\t%s\n", units.FormatBytes(bill.P90Bytes), units.FormatBytes(bill.MaxBytes))
		fmt.Fprintf(table, "\nA month of such days costs %s.\n%s\n", units.FormatBytes(bill.MeanBytes*units.DaysPerMonth), sim.DaysNote(r.Background))
	} else {
		fmt.Fprintln(table, "TRACE\tHOLDS\tUNBROKEN RUNS\tLASTS\tSHAPED")
		for _, t := range r.Traces[:min(len(r.Traces), tracesListed)] {
			fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%s\n", units.Text(t.Name), t.Holds, len(t.Runs), units.FormatTime(t.Duration), units.FormatTime(t.ShapedDuration))
		}
		if more := len(r.Traces) - tracesListed; more > 0 {
			fmt.Fprintf(table, "and %d more; --json lists all\n", more)
		}
	}
	table.Flush()
	b.WriteString("Data counts both directions, with the overhead of WireGuard over IPv6.\n")
	_, err := io.WriteString(w, b.String())
	return err
}
