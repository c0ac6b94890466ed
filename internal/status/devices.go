package status

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"

	"pfshaper/internal/units"
)

// Label is what to call a device: its name, made safe to show.
func (d Device) Label() string { return cmp.Or(units.Text(d.Name), "(no name)") }

func (r *Report) writeDevices(w io.Writer) {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	defer t.Flush()
	fmt.Fprintln(t, "DEVICE\tADDRESS\tMAC\tFLOW")
	for _, d := range r.network().Devices {
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\n", d.Label(), units.Text(d.Address), units.Text(d.MAC), units.Text(d.Flow))
	}
}
