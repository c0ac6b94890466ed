package status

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

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// briefRows is how many peers, and how many flows, WriteTable lists for a gateway.
const briefRows = 20

// WriteTable writes the report for a person to read. Of a gateway's peers and flows it lists those that matter most.
func (r *Report) WriteTable(w io.Writer) error {
	if len(r.Peers) > 1 || r.Gateway != nil {
		return r.writeTable(w, briefRows)
	}
	return r.WriteFullTable(w)
}

// WriteFullTable is WriteTable with every peer and flow.
func (r *Report) WriteFullTable(w io.Writer) error { return r.writeTable(w, math.MaxInt) }

func (r *Report) writeTable(w io.Writer, rows int) error {
	var b strings.Builder
	b.WriteString(r.headline() + "\n")
	if r.RateBPS > 0 {
		b.WriteString("\n")
		r.writeSummary(&b)
	}
	if len(r.Peers) > 0 {
		b.WriteString("\n")
		r.writePeers(&b, rows)
	}
	if len(r.Flows) > 0 {
		b.WriteString("\n")
		r.writeFlows(&b, rows)
	}
	if len(r.network().Devices) > 0 {
		b.WriteString("\n")
		r.writeDevices(&b)
	}
	if len(r.Warnings) > 0 {
		b.WriteString("\n")
	}
	for _, warning := range r.WarningLines() {
		b.WriteString("warning: " + units.Text(warning) + "\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (r *Report) headline() string {
	iface := units.Text(r.Iface)
	if sentence := r.Explain(); sentence != "" {
		return fmt.Sprintf("%s: %s. %s", iface, strings.Join(slices.Compact([]string{r.State, cmp.Or(r.Connection, r.State)}), ", "), sentence)
	}
	switch r.State {
	case "":
		if iface == "" && r.Gateway != nil {
			return "Plan for a WireGuard gateway"
		} else if iface == "" {
			return "Plan without an interface"
		}
		return fmt.Sprintf("Plan for %s (%s)", iface, linkName(r.Link))
	case Off:
		return cmp.Or(iface, "pfshaper") + ": off. Traffic leaves unshaped; start with 'sudo pfshaperd --iface " + cmp.Or(iface, "NAME") + "'."
	case Blocked:
		if r.Live != nil {
			return iface + ": blocked. No private traffic leaves, for the reason that the first warning gives."
		}
		return fmt.Sprintf("%s: blocked. Private traffic is dropped until pfshaperd runs again, or 'sudo pfshaper unload --iface %[1]s'.", iface)
	case Waiting:
		return iface + ": waiting. The interface is down or gone; shaping begins when it is up."
	case Exposed:
		return iface + ": exposed. The gate is missing or another program runs ahead of it, so private traffic may leave unshaped."
	}
	return iface + ": " + units.Text(r.State)
}

func linkName(link policy.Link) string {
	return cmp.Or(map[policy.Link]string{
		policy.Ethernet: "Ethernet", policy.WiFi: "Wi-Fi", policy.MACsec: "MACsec", policy.WireGuard: "WireGuard", policy.Plain: "unencrypted layer 3",
	}[link], units.Text(string(link)))
}

func (r *Report) writeSummary(w io.Writer) {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	defer t.Flush()
	row := func(label, text string) {
		if text != "" {
			fmt.Fprintf(t, "%s\t%s\n", label, units.Text(text))
		}
	}
	frame := fmt.Sprintf("%d bytes", r.FrameSize)
	if r.WireSize > r.FrameSize {
		frame += fmt.Sprintf(" (%d with the tunnel's overhead)", r.WireSize)
	}
	row("Rate", fmt.Sprintf("%s: a frame of %s every %s", units.FormatRate(r.RateBPS), frame, formatNS(r.SlotNS)))
	if r.Live != nil && r.ConfiguredRateBPS > 0 {
		row("Lowered", "from "+units.FormatRate(r.ConfiguredRateBPS)+", which this host could not hold")
	}
	for _, s := range r.terms() {
		row(s.label, s.text)
	}
	switch {
	case r.Converged != nil && *r.Converged:
		row("Solver", r.Solver+", converged")
	case r.Converged != nil:
		row("Solver", r.Solver+", did not converge")
	case r.Solver != Exact:
		row("Solver", r.Solver)
	}
	if r.Live == nil {
		return
	}
	row("Held", when(r.HoldLeftNS > 0, r.HoldResult()+" 'sudo pfshaper hold 0' ends the request."))
	for _, s := range r.Holds.statements() {
		row(s.label, s.text)
	}
	row("Data", when(r.BytesToday+r.DataCapBytes > 0, units.FormatBytes(float64(r.BytesToday))+" today, sent and received"))
	row("Data cap", join(". ", r.PeriodUse(), r.Outlook()))
	row("Spares", strings.Join(r.network().Spares, ", "))
	row("Receiving", r.Shortfall())
	row("Peers", when(len(r.Peers) > 1, r.Census().String()))
	priority := "normal priority"
	if r.RealTime {
		priority = "real-time priority"
	}
	row("Daemon", fmt.Sprintf("pid %d, up %s, %s, %s, %s", r.PID, time.Duration(r.UptimeS)*time.Second, r.Hook, r.Sender, priority))
	row("Slots", fmt.Sprintf("%d, and %d missed (%.2f%%)", r.Slots, r.Missed, 100*float64(r.Missed)/float64(max(1, r.Slots))))
	row("Re-timer", r.Retimer)
	row("Inbound", when(!r.CutOff(), r.Inbound))
	row("Packing", r.Packing)
	var drops []string
	for _, reason := range slices.Sorted(maps.Keys(r.Drops)) {
		if n := r.Drops[reason]; n > 0 {
			drops = append(drops, fmt.Sprint(reason, " ", n))
		}
	}
	row("Drops", strings.Join(drops, ", "))
}

func formatNS(ns int64) string { return units.FormatTime(time.Duration(ns)) }

// terms are the cost and, for a plan, what moving rates would reveal.
func (r *Report) terms() []statement {
	switch {
	case r.State != "":
		return []statement{{"Cost", r.Cost()}}
	case r.Pairing == nil:
		cost := statement{"Cost", r.Cost()}
		return slices.Concat(r.Gateway.statements(r.ShareOnline), []statement{cost}, r.Pairing.reveals(r.ShareOnline))
	}
	overhead := statement{"Overhead", when(r.Link == policy.NoLink && r.WireSize == r.FrameSize, "not counted without --iface or --peers; a tunnel adds up to 80 bytes to each frame")}
	return slices.Concat(r.Gateway.statements(r.ShareOnline), r.Pairing.costs(float64(r.BytesPerDay)), []statement{overhead}, r.Pairing.reveals(r.ShareOnline))
}

// Cost says what the cover costs at the present rates, and for which directions.
func (r *Report) Cost() string {
	if r.Live == nil || r.BytesInPerDay == 0 {
		now := when(r.State != "" && (r.Pairing != nil || r.ShareOnline), " now")
		return units.FormatCost(float64(r.BytesPerDay)) + ", for what is sent" + now + when(r.Link.Layer3(), "; the far end's cover comes on top")
	}
	unpaired := slices.ContainsFunc(r.Peers, func(p Peer) bool { return p.Here() && !p.Paired })
	return units.FormatCost(float64(r.BytesPerDay+r.BytesInPerDay)) + ", sent and received at the present rates" +
		when(unpaired, "; what unpaired far ends send comes on top")
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
