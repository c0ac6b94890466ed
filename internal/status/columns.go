package status

// This file holds the two lists in the table: the peers and the flows.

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

// A column gives an item's cell, or "" if it has none.
type column[T any] struct {
	title string
	cell  func(item *T) string
}

// writeList writes a row for each item, and leaves out the columns that have no cell at all.
// If there are more than limit items, it keeps those that come first in the given order.
func writeList[T any](w io.Writer, noun string, columns []column[T], items []T, limit int, order func(a, b T) int) {
	left := len(items) - limit
	if left > 0 {
		items = slices.SortedStableFunc(slices.Values(items), order)[:limit]
	}
	rows := make([][]string, 1+len(items))
	for _, c := range columns {
		if !slices.ContainsFunc(items, func(item T) bool { return c.cell(&item) != "" }) {
			continue
		}
		rows[0] = append(rows[0], c.title)
		for i := range items {
			rows[i+1] = append(rows[i+1], cmp.Or(units.Text(c.cell(&items[i])), "-"))
		}
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(t, strings.Join(row, "\t"))
	}
	t.Flush()
	if left > 0 {
		fmt.Fprintf(w, "and %s, which --all lists\n", count(left, "more "+noun))
	}
}

var peerColumns = []column[Peer]{
	{"PEER", func(p *Peer) string { return p.Name }},
	{"STATE", func(p *Peer) string {
		return p.State() + when(p.State() == LevelHold && p.HoldLeftNS > 0, ", "+TimeLeft(p.HoldLeftNS)+" left")
	}},
	{"SENDING", func(p *Peer) string { out, _ := p.Rates(); return out }},
	{"LIMITED BY", func(p *Peer) string { brief, _ := p.Limit(); return brief }},
	{"RECEIVING", func(p *Peer) string { _, in := p.Rates(); return in }},
	{"SET BY", (*Peer).InboundLimit},
	{"ROUND TRIP", (*Peer).RoundTrip},
	{"LOSS OUT", func(p *Peer) string { out, _ := p.Losses(); return out }},
	{"LOSS IN", func(p *Peer) string { _, in := p.Losses(); return in }},
	{"THIS MONTH", (*Peer).dataThisMonth},
	{"NOTE", func(p *Peer) string { return strings.Join(p.Notes(), "; ") }},
}

func (p *Peer) dataThisMonth() string {
	if p.Data == nil {
		return ""
	}
	return units.FormatBytes(float64(p.Data.BytesThisMonth))
}

func (r *Report) writePeers(w io.Writer, limit int) {
	writeList(w, "peer", peerColumns, r.Peers, limit, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(a.Rank(), b.Rank()), cmp.Compare(max(b.Loss, b.LossIn), max(a.Loss, a.LossIn)))
	})
}

func (r *Report) flowColumns() []column[Flow] {
	planning := r.State == ""
	live := func(title string, cell func(*FlowLive) any) column[Flow] {
		return column[Flow]{title, func(f *Flow) string {
			if f.Live == nil || f.Elsewhere {
				return ""
			}
			return fmt.Sprint(cell(f.Live))
		}}
	}
	return []column[Flow]{
		{"FLOW", func(f *Flow) string { return f.Name }},
		{"HOST", func(f *Flow) string { return f.Host + when(f.Elsewhere, " (elsewhere)") }},
		{"MODE", func(f *Flow) string { return string(f.Mode) }},
		{"SHARE", func(f *Flow) string { return when(f.Share > 0, fmt.Sprintf("%.3g%%", 100*f.Share)) }},
		{"RATE", func(f *Flow) string { return when(f.Share > 0, units.FormatRate(f.Share*r.RateBPS)) }},
		{"CARRIES", func(f *Flow) string { return when(planning && f.Share > 0, units.FormatRate(f.P*r.RateBPS)) }},
		{"G/TAU", func(f *Flow) string { return when(planning && f.G > 0, fmt.Sprintf("%d/%d", f.G, f.Tau)) }},
		{"DEADLINE", func(f *Flow) string { return when(f.MaxDelayNS > 0, formatNS(f.MaxDelayNS)) }},
		{"TRUE WAIT", func(f *Flow) string {
			if f.WaitNS == nil {
				return when(r.Solver != "" && f.Mode == policy.Private && f.Share > 0, "unbounded")
			}
			return formatNS(*f.WaitNS)
		}},
		{"DUMMIES TO", func(f *Flow) string { return when(planning, f.DummyDst) }},
		live("DELAY", func(l *FlowLive) any { return when(l.Real > 0, formatNS(l.MeanDelayNS)) }),
		live("REAL", func(l *FlowLive) any { return l.Real }),
		live("DUMMY", func(l *FlowLive) any { return l.Dummy }),
		live("DROPPED", func(l *FlowLive) any { return l.Dropped }),
		live("QUEUED", func(l *FlowLive) any { return l.Queued }),
		live("SENT", func(l *FlowLive) any { return units.FormatBytes(float64(l.SentBytes)) }),
	}
}

func (r *Report) writeFlows(w io.Writer, limit int) {
	writeList(w, "flow", r.flowColumns(), r.Flows, limit, func(a, b Flow) int { return cmp.Compare(b.Share, a.Share) })
	if r.Solver != "" && slices.ContainsFunc(r.Flows, func(f Flow) bool { return f.Mode == policy.Private }) {
		fmt.Fprintf(w, "\nA flow CARRIES this much in full frames that arrive at random, at most one batch a slot, with the mean TRUE WAIT.\n"+
			"That includes %s, half a slot, until the next slot begins, which the DEADLINE does not count.\n", formatNS(r.SlotNS/2))
	}
}
