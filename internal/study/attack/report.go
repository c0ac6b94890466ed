package attack

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// A Report is the result of an attack. Its JSON is a promise to users' scripts.
type Report struct {
	Traces        int     `json:"traces"`
	Pages         int     `json:"pages"`
	Chance        float64 `json:"chance"`
	RateBPS       float64 `json:"rate_bps"`
	RateInBPS     float64 `json:"rate_in_bps"`
	WindowSeconds float64 `json:"window_seconds"`
	Seed          uint64  `json:"seed"`

	Undefended    Case     `json:"undefended"`
	Slotted       Case     `json:"slotted"`
	UplinkOnly    Case     `json:"uplink_only"`
	UntilPageEnds Case     `json:"until_page_ends"`
	OnDemand      OnDemand `json:"on_demand"`
	Shaped        Case     `json:"shaped"` // both ends, always on
	Tamaraw       Case     `json:"tamaraw"`
	Front         Case     `json:"front"`

	Visits   map[string]int  `json:"visits"` // the number of traces of each page
	Input    []trace.Reading `json:"input"`  // how the files were understood
	Warnings []string        `json:"warnings"`

	rows []*Case
}

// A Case is how one defence fared, and what it cost.
type Case struct {
	Score               // of the best attack
	FDistance     Score `json:"f_distance"`
	Counts        Score `json:"counts"`
	Forest        Score `json:"forest"`
	FDistanceStep int   `json:"f_distance_step"` // it saw one packet in so many

	BytesPerLoad float64 `json:"bytes_per_load"`
	DataRatio    float64 `json:"data_ratio"`    // bytes sent for each byte of the pages
	BytesPerDay  float64 `json:"bytes_per_day"` // of cover that is always on; else 0
	LoadSeconds  float64 `json:"load_seconds"`  // the mean
	AddedSeconds float64 `json:"added_seconds"`

	title string
}

// A Score is an attack's accuracy, with its 95% confidence interval.
type Score struct {
	Accuracy float64 `json:"accuracy"`
	Low      float64 `json:"low"`
	High     float64 `json:"high"`
	Correct  int     `json:"correct"`
}

// Text writes the report for a person, without its warnings.
func (r *Report) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(r.Input))
	fmt.Fprintf(&b, "%d visits to %d pages. A blind guess names the page %.1f%% of the time.\n", r.Traces, r.Pages, 100*r.Chance)
	fmt.Fprintf(&b, "%s\n\n", describePages(r.Visits))
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DEFENCE\tIDENTIFIED\t95% INTERVAL\tF-DIST\tCOUNTS\tFOREST\tDATA\tLOAD TIME")
	thinned := false
	for _, c := range r.rows {
		mark := ""
		if c.FDistanceStep > 1 {
			mark, thinned = "*", true
		}
		fmt.Fprintf(table, "%s\t%.1f%%\t%.1f to %.1f%%\t%.1f%%%s\t%.1f%%\t%.1f%%\t%.1fx\t%.2f s\n", c.title, 100*c.Accuracy, 100*c.Low, 100*c.High,
			100*c.FDistance.Accuracy, mark, 100*c.Counts.Accuracy, 100*c.Forest.Accuracy, c.DataRatio, c.LoadSeconds)
	}
	table.Flush()
	fmt.Fprintf(&b, `
IDENTIFIED is the best of three attacks, each tested on visits that it did not learn from: the nearest
neighbour by F-distance and by packet counts, and a forest on times, counts and sizes.
`)
	if thinned {
		b.WriteString("* On every n-th packet, since all would take too long.\n")
	}
	r.OnDemand.text(&b)
	fmt.Fprintf(&b, `
pfshaper runs at %s up and %s down. "Always on" is the daemon's default. It is seen here in
windows of %.0f s, and costs the client %s, used or not,
and both ends together %s.
The simulated clock is exact; 'pfshaper selftest' measures the real one. Load times are means, and too
low: a replay does not wait for delayed answers as a browser does.
`, units.FormatRate(r.RateBPS), units.FormatRate(r.RateInBPS), r.WindowSeconds, units.FormatCost(r.UplinkOnly.BytesPerDay), units.FormatCost(r.Shaped.BytesPerDay))
	_, err := io.WriteString(w, b.String())
	return err
}
