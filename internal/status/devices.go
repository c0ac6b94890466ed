package status

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"pfshaper/internal/units"
	"pfshaper/policy"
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

// A Part is a network or a device behind a box that has a schedule of its own.
type Part struct {
	Name    string
	Share   float64 // of what the box sends
	Devices []Device
}

// Parts returns a box's parts with their devices, and nothing on any other machine.
func (r *Report) Parts() (parts []Part) {
	if r.Role != RoleBox || r.Live == nil {
		return nil
	}
	part := func(name string) *Part {
		i := slices.IndexFunc(parts, func(p Part) bool { return p.Name == name })
		if i < 0 {
			i, parts = len(parts), append(parts, Part{Name: name})
		}
		return &parts[i]
	}
	total := 0.0
	for _, f := range r.Flows {
		total += f.Share
	}
	for _, f := range r.Flows {
		if f.Mode != policy.Private || total == 0 {
			continue
		}
		// A piece of a flow of the administrator's is named FLOW/PART.
		part(f.Name[strings.LastIndex(f.Name, "/")+1:]).Share += f.Share / total
	}
	for _, d := range r.network().Devices {
		p := part(d.Flow)
		p.Devices = append(p.Devices, d)
	}
	return parts
}
