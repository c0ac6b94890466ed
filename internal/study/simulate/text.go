package simulate

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// Text writes the report for people.
func (r *Report) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(r.Input))
	ends := []struct {
		name string
		*Direction
	}{{"up", r.Up}, {"down", r.Down}}
	if r.Down == nil {
		ends = ends[:1]
	}
	for _, end := range ends {
		fmt.Fprintf(&b, "%-5s %s\n", end.name+":", end.describe())
	}
	b.WriteString("\n")
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\tPACKETS\tLOST\tMEAN DELAY\t99% WITHIN\tDUMMIES\tOFFERED\tSENT\tOVERHEAD")
	for _, end := range ends {
		end.row(table, end.name)
		for _, f := range end.Flows {
			if len(end.Flows) > 1 && f.Packets > 0 {
				f.row(table, "  "+units.Text(f.Name))
			}
		}
	}
	if r.Down != nil {
		r.row(table, "both")
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Fprintf(&b, "\nDuration: %s unshaped, %s shaped", formatNS(r.DurationNS), formatNS(r.ShapedDurationNS))
	if len(r.Traces) > 1 {
		fmt.Fprintf(&b, " (the mean of %d traces)", len(r.Traces))
	}
	b.WriteString("\n")
	for _, end := range ends {
		if l := end.Leak; l != nil {
			bound := map[bool]string{false: "at most "}[l.Exact]
			fmt.Fprintf(&b, "Leak %s: %s%.4g bits a slot, %.4g bit/s\n", end.name, bound, l.BitsPerSlot, l.BitsPerSecond)
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (d *Direction) describe() string {
	if !d.Shaped {
		return "not shaped"
	}
	s := fmt.Sprintf("slots of %s, frames of %d bytes", formatNS(int64(d.SlotNS)), d.FrameSize)
	if d.Pack {
		s += ", packed"
	}
	if f := d.Flows[0]; len(d.Flows) == 1 && f.G != f.Tau {
		s += fmt.Sprintf(", g/tau = %d/%d", f.G, f.Tau)
	}
	return s + "; full cover costs " + units.FormatCost(d.BytesPerDay)
}

func (f Figures) row(w io.Writer, name string) {
	mean, tail, overhead := "-", "-", "-"
	if f.Delivered > 0 {
		mean, tail = formatNS(f.MeanDelayNS), formatNS(f.P99DelayNS)
	}
	if f.Bytes > 0 {
		overhead = fmt.Sprintf("%.0f%%", 100*f.Overhead)
	}
	fmt.Fprintf(w, "%s\t%d\t%.2f%%\t%s\t%s\t%d\t%s\t%s\t%s\n", name, f.Packets, 100*f.Loss, mean, tail, f.Dummy,
		units.FormatBytes(float64(f.Bytes)), units.FormatBytes(float64(f.ShapedBytes)), overhead)
}

func formatNS(ns int64) string { return units.FormatTime(time.Duration(ns)) }
