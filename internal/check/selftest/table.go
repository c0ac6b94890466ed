package selftest

import (
	"fmt"
	"io"
	"math"
	"text/tabwriter"
	"time"

	"pfshaper/internal/units"
)

// Text writes the report for a person.
func (r Report) Text(w io.Writer) error {
	link := "an Ethernet link"
	if r.Tunnel {
		link = "WireGuard's ciphertext"
	}
	if r.TLS {
		link += " in TLS"
	}
	if r.Paired {
		link += " between paired ends"
	}
	rate := units.FormatRate(r.RateBPS)
	if r.Standby {
		rate = "standby's " + rate
	}
	if r.BottleneckBPS > 0 {
		rate = fmt.Sprintf("up to %s, before a bottleneck of %s,", rate, units.FormatRate(r.BottleneckBPS))
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "An eavesdropper on %s at %s guesses one secret bit every %s. Chance is 50%%.\n\n",
		link, rate, units.FormatTime(time.Duration(r.WindowNS)))
	fmt.Fprintln(t, "CASE\tBITS\tRIGHT\t95% INTERVAL\tAT MOST\tVERDICT")
	for _, c := range append([]Case{r.Control}, r.Shaped...) {
		verdict := "no leak found"
		if c.Leak {
			verdict = "LEAKS"
		}
		fmt.Fprintf(t, "%s\t%d\t%.1f%%\t%.1f to %.1f%%\t%.3f bit/s\t%s\n", c.Name, c.Bits, 100*c.Accuracy, 100*c.Low, 100*c.High, math.Ceil(1000*c.BoundBPS)/1000, verdict)
	}
	fmt.Fprintln(t, "\nCASE\tDELIVERED\tMISSED SLOTS\tDAEMON'S CPU\tMOST TELLING FEATURE")
	for _, c := range r.Shaped {
		feature := "none varies"
		if len(c.Features) > 0 {
			feature = fmt.Sprintf("%s (z = %.1f; a leak from %.1f)", c.Features[0].Feature, math.Abs(c.Features[0].Z), c.ZLimit)
		}
		fmt.Fprintf(t, "%s\t%.1f%%\t%d\t%.1f%% of a core\t%s\n", c.Name, 100*c.Delivered, c.Clock.MissedSlots, 100*c.Clock.CPU, feature)
	}
	for _, c := range r.Shaped {
		if r.BottleneckBPS > 0 {
			fmt.Fprintf(t, "\nIn the case %q the eavesdropper saw %s on average, %.0f%% of the bottleneck.\n", c.Name, units.FormatRate(math.Round(c.WireBPS/1e3)*1e3), 100*c.WireBPS/r.BottleneckBPS)
		}
		if c.Clock.SteppedDownToBPS > 0 {
			fmt.Fprintf(t, "\nIn the case %q the daemon could not hold its rate and STEPPED DOWN to %s, so the result mixes rates.\nTest again with a --rate no higher than that.\n",
				c.Name, units.FormatRate(c.Clock.SteppedDownToBPS))
		}
	}
	if r.Leak {
		fmt.Fprintln(t, "\nOn this machine, someone who times frames right at the host can learn something of when it is busy.")
		fmt.Fprintln(t, "A lower rate helps, and so do leaving power_save and batched off. 'pfshaper doctor' checks the clock.")
	}
	fmt.Fprintln(t, "\nAT MOST bounds what this attack learns, not every attack. A longer --duration tightens it.")
	return t.Flush()
}
