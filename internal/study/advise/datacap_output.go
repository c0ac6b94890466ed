package advise

import (
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/study/attack"
	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// CapAdvice is the settings for cover on demand under a data cap. Its JSON is a promise to users' scripts.
type CapAdvice struct {
	Choice                      // the one that is advised
	Client      string          `json:"client_config"`
	Server      string          `json:"server_config"`
	BytesPerDay float64         `json:"cap_bytes_per_day"`
	Chance      float64         `json:"chance,omitempty"`
	Holds       []Choice        `json:"holds"` // the fastest settings for each hold, on a sample of the days
	Input       []trace.Reading `json:"input"` // how the files were understood
	Warnings    []string        `json:"warnings"`

	goal CapGoal
}

func (a *CapAdvice) configs() (client, server string) {
	client = fmt.Sprintf("pair = true\nrate = \"%gmbit\"\nrate_in = \"%gmbit\"\ncover = \"on-demand\"\nhold = \"%gs\"\nstandby = \"%gkbit\"\ndata_cap = \"%gGB/%v\"\n",
		a.UpBPS/1e6, a.DownBPS/1e6, a.Hold.Seconds(), a.StandbyBPS/1e3, a.goal.Bytes/1e9, a.goal.Period)
	return client, fmt.Sprintf("pair = true\nrate = \"%gmbit\"\ncover = \"as-asked\"\n", a.DownBPS/1e6)
}

func (a *CapAdvice) files() []string {
	return []string{"# The client's /etc/pfshaper/wg0.toml\n" + a.Client, "# The server's /etc/pfshaper/wg0.toml; a higher rate does no harm\n" + a.Server}
}

// Save writes both configurations to dir. It replaces no file.
func (a *CapAdvice) Save(dir string) error { return saveFiles(dir, a.files()) }

// Text writes the advice for people.
func (a *CapAdvice) Text(w io.Writer) error {
	identified := func(c Choice) string {
		if c.Identified == nil {
			return "-"
		}
		return fmt.Sprintf("%.1f%%", 100**c.Identified)
	}
	var b strings.Builder
	b.WriteString(trace.Explain(a.Input))
	fmt.Fprintln(&b, strings.Join(a.files(), "\n"))
	fmt.Fprintf(&b, "The cap allows %s a day. The mean day costs %s and the median %s.\n%s\nA page of %s loads in about %s from standby.\n",
		units.FormatBytes(a.BytesPerDay), units.FormatBytes(a.Day.MeanBytes), units.FormatBytes(a.Day.MedianBytes),
		sim.DaysNote(a.goal.Background != nil), units.FormatBytes(pageBytes), units.FormatTime(a.Page))
	if a.Identified != nil {
		fmt.Fprintf(&b, "The best possible guess from the holds names %s of the pages; a blind one names %.1f%%.\n", identified(a.Choice), 100*a.Chance)
	}
	b.WriteString("An observer sees " + demand.Shows + ".\n\nWhat the cap buys with other holds (on a sample of the days):\n\n")
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "HOLD\tUP\tDOWN\tPAGE\tIDENTIFIED")
	for _, c := range a.Holds {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", units.FormatTime(c.Hold), units.FormatRate(c.UpBPS), units.FormatRate(c.DownBPS), units.FormatTime(c.Page), identified(c))
	}
	table.Flush()
	_, err := io.WriteString(w, b.String())
	return err
}

// Figure draws data a day against pages identified: at the advised rates for each hold and always on, and under Tamaraw
// and FRONT. It replays and attacks the traces, which must be labelled.
func (a *CapAdvice) Figure(ctx context.Context, traces []*trace.Trace, seed uint64) (plot.Figure, error) {
	tamaraw, front, err := attack.Published(ctx, traces, seed)
	if err != nil {
		return plot.Figure{}, err
	}
	s := capSearch{pages: sim.AllTraffic(traces)}
	s.labels, _ = pageLabels(traces)
	curve := plot.Series{Name: "on demand, holds of 5 s to 2 min", Kind: plot.LinePoints}
	for _, hold := range holdsTried {
		settings := a.OnDemand
		settings.Hold = hold
		days, err := settings.ReplayDays(ctx, a.goal.Days, s.pages, a.goal.Background)
		if err != nil {
			return plot.Figure{}, err
		}
		c, err := s.choice(ctx, settings, settings.Bill(days))
		if err != nil {
			return plot.Figure{}, err
		}
		curve.X, curve.Y = append(curve.X, c.Day.MeanBytes/1e9), append(curve.Y, 100**c.Identified)
	}
	var visits float64
	for _, day := range a.goal.Days {
		visits += float64(len(day)) / float64(len(a.goal.Days))
	}
	point := func(name string, bytes, identified float64) plot.Series {
		return plot.Series{Name: name, Kind: plot.Scatter, X: []float64{bytes / 1e9}, Y: []float64{100 * identified}}
	}
	return plot.Figure{
		Title: "What a day of browsing costs, and how many pages are identified",
		Note: fmt.Sprintf("Simulated, at %s up and %s down. On demand and always on: the best possible guess, and all overhead. "+
			"Tamaraw and FRONT: the best of three classifiers, and no tunnel overhead; a mean load takes %.1f s under Tamaraw.",
			units.FormatRate(a.UpBPS), units.FormatRate(a.DownBPS), tamaraw.LoadSeconds),
		Panels: []plot.Panel{{
			X: plot.Axis{Label: "data on the mean day (GB)", Log: true}, Y: plot.Axis{Label: "pages identified (%)", Zero: true},
			Series: []plot.Series{
				curve, point("advised", a.Day.MeanBytes, *a.Identified), point("always on", a.AlwaysOnBytesPerDay(), a.Chance),
				point("Tamaraw", visits*tamaraw.BytesPerLoad, tamaraw.Accuracy), point("FRONT", visits*front.BytesPerLoad, front.Accuracy),
			},
		}},
	}, nil
}

// Labelled reports whether the traces are several visits to each of several pages, as Figure needs.
func Labelled(traces []*trace.Trace) bool {
	labels, _ := pageLabels(traces)
	return labels != nil
}
