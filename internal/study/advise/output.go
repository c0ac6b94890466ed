package advise

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// Files returns the paths below dir that Save writes.
func Files(dir string) []string {
	return []string{filepath.Join(dir, "client.toml"), filepath.Join(dir, "server.toml")}
}

// Save writes both configurations to dir. It replaces no file.
func (a *Advice) Save(dir string) error {
	return saveFiles(dir, []string{a.ends()[0].file(), a.ends()[1].file()})
}

func saveFiles(dir string, contents []string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for i, path := range Files(dir) {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if err != nil {
			return err
		}
		_, err = io.WriteString(file, contents[i])
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (e namedEnd) file() string {
	return fmt.Sprintf("# The %s's /etc/pfshaper/wg0.toml: %s\n%s", e.name, units.FormatCost(e.BytesPerDay), e.Config)
}

func (a *Advice) options() []*Option {
	if a.Alternative == nil {
		return []*Option{&a.Option}
	}
	return []*Option{&a.Option, a.Alternative}
}

// Text writes the advice for people.
func (a *Advice) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(a.Input))
	for _, end := range a.ends() {
		fmt.Fprintln(&b, end.file())
	}
	fmt.Fprintf(&b, "Both ends together cost %s, and the traces take %.2f times as long.\n\n", units.FormatCost(a.BytesPerDay), a.Slowdown)
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\tEND\tRATE\tFRAME\tA DAY\tMEAN DELAY\tLOST")
	for _, o := range a.options() {
		title := packing(o.Pack)
		for _, end := range o.ends() {
			fmt.Fprintf(table, "%s\t%s\t%s\t%d B\t%s\t%s\t%.2f%%\n", title, end.name, units.FormatRate(end.RateBPS), end.FrameSize,
				units.FormatBytes(end.BytesPerDay), units.FormatTime(time.Duration(end.MeanDelayNS)), 100*end.Loss)
			title = ""
		}
	}
	fmt.Fprintf(table, "\nThe clock and the re-timer add up to %s at each end.\nAt other rates, if nothing is dropped (long input is sampled):\n\n", units.FormatTime(ownDelay(a.Client.plan)))
	fmt.Fprintln(table, "A DAY\tMEAN WAIT\tSLOWDOWN")
	for _, p := range a.TradeOff {
		fmt.Fprintf(table, "%s\t%s\t%.2f\n", units.FormatBytes(p.BytesPerDay), units.FormatTime(time.Duration(p.MeanWaitNS)), p.Slowdown)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Figure draws the trade-off between cost and delay.
func (a *Advice) Figure() plot.Figure {
	panel := func(y plot.Axis, value func(Point) float64) plot.Panel {
		p := plot.Panel{X: plot.Axis{Label: "cover at both ends (GB a day)", Log: true}, Y: y}
		add := func(name string, kind plot.Kind, points ...Point) {
			series := plot.Series{Name: name, Kind: kind}
			for _, point := range points {
				series.X, series.Y = append(series.X, point.BytesPerDay/1e9), append(series.Y, value(point))
			}
			p.Series = append(p.Series, series)
		}
		for _, o := range a.options() {
			add(packing(o.Pack), plot.Line, o.TradeOff...)
		}
		add("advised", plot.Scatter, a.Point)
		return p
	}
	return plot.Figure{
		Title: "What cover costs, and what it buys", Columns: 2,
		Note: "Simulated: the traces are replayed through both ends, and no packet is dropped.",
		Panels: []plot.Panel{
			panel(plot.Axis{Label: "mean wait (ms)", Log: true}, func(p Point) float64 { return float64(max(p.MeanWaitNS, 1e3)) / 1e6 }),
			panel(plot.Axis{Label: "slowdown (times the unshaped duration)", Zero: true}, func(p Point) float64 { return p.Slowdown }),
		},
	}
}
