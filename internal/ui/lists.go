package ui

// This file words the three lists: a gateway's peers, a household's devices, and the last holds.

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

type peerList struct {
	Title  string    `json:"title"`
	Census string    `json:"census"`
	Rows   []peerRow `json:"rows"`
}

// A peerRow has a cell for each of the columns in page/peers.js.
type peerRow struct {
	Tone  status.Tone `json:"tone"`
	Cells []cell      `json:"cells"`
}

type cell struct {
	Text  string  `json:"text"`
	Note  string  `json:"note,omitempty"` // a second line
	Value float64 `json:"value"`          // to sort by
}

func newPeerList(r *status.Report) *peerList {
	if !r.Serves() || len(r.Peers) == 0 {
		return nil
	}
	list := &peerList{Title: "Peers", Census: r.Census().String()}
	if r.Role == status.RoleServer {
		list.Title = "Members"
	}
	for i := range r.Peers {
		list.Rows = append(list.Rows, newPeerRow(&r.Peers[i]))
	}
	return list
}

func newPeerRow(p *status.Peer) peerRow {
	tone, state := status.Good, cell{Text: p.State(), Value: float64(p.Rank())}
	switch {
	case !p.Here():
		tone = status.Unknown
	case !p.Shaped:
		tone, state.Text = status.Bad, "uncovered"
	case p.LimitedBy == status.ByPath || p.LimitedBy == status.ByTunnel || allowanceSpent(p) || len(p.Notes()) > 0:
		tone = status.Partial
	}
	if p.Here() && state.Text != "online" {
		state.Text = "online, " + state.Text
	}
	out, in := p.Rates()
	loss, lossIn := p.Losses()
	if p.LossIn > p.Loss {
		loss = lossIn
	}
	return peerRow{tone, []cell{
		{Text: units.Text(p.Name)}, state, measured(out, p.RateOutBPS), measured(in, p.RateInBPS),
		{Text: limitOf(p), Note: strings.Join(p.Notes(), "; ")}, dataCell(p.Data),
		measured(p.RoundTrip(), float64(p.RTTNS)), measured(loss, max(p.Loss, p.LossIn)),
	}}
}

func measured(text string, value float64) cell {
	if text == "" {
		value = -1 // below every real value
	}
	return cell{Text: text, Value: value}
}

// allowanceSpent reports whether a peer has spent the data that this end allows it.
func allowanceSpent(p *status.Peer) bool { return p.Data != nil && p.Data.Spent }

// limitOf says what limits a peer and, at standby, why it is there.
func limitOf(p *status.Peer) string {
	switch {
	case p.State() != status.LevelStandby:
	case allowanceSpent(p) && p.Data.OwnCap:
		return "its data cap, spent until " + units.Text(p.Data.PeriodEnds)
	case allowanceSpent(p):
		return "its part of the server's data, spent until " + units.Text(p.Data.PeriodEnds)
	case p.CapSpent:
		return "a data cap set on that machine"
	case p.Quiet:
		return "its hours, a locked screen or quiet"
	case p.LimitedBy == status.ByStandby:
		return "being idle"
	}
	brief, _ := p.Limit()
	return brief
}

func dataCell(d *status.PeerData) cell {
	if d == nil {
		return measured("", 0)
	}
	c := measured(units.FormatBytes(float64(d.BytesThisMonth)), float64(d.BytesThisMonth))
	use := status.DataUse{DataCapBytes: d.CapBytes, DataCapPeriod: d.CapPeriod, BytesInPeriod: d.BytesInPeriod}
	c.Note = use.PeriodUse()
	if d.CapBytes > 0 && d.CapPeriod == "month" && d.BytesInPeriod == d.BytesThisMonth {
		c.Note = "of " + units.FormatBytes(float64(d.CapBytes))
	}
	return c
}

type part struct {
	Title   string   `json:"title"`
	Share   string   `json:"share"`
	Percent float64  `json:"percent"`
	Text    string   `json:"text"`
	Devices []device `json:"devices"`
}

type device struct {
	Name    string `json:"name"`
	Address string `json:"address"`
}

func newParts(r *status.Report) (all []part) {
	parts := r.Parts()
	slices.SortStableFunc(parts, func(a, b status.Part) int { return cmp.Compare(len(b.Devices), len(a.Devices)) })
	for _, p := range parts {
		shown := part{Title: "Network " + units.Text(p.Name), Percent: 100 * p.Share}
		if isAddress(p.Name) {
			shown.Title = "Set apart"
		}
		if p.Share > 0 {
			shown.Share = fmt.Sprintf("%.0f%% of the rate", shown.Percent)
		}
		switch {
		case len(p.Devices) == 0 && isAddress(p.Name):
			shown.Text = "The device " + p.Name + " has not been seen yet."
		case len(p.Devices) == 0:
			shown.Text = "No device has been seen here yet."
		case len(p.Devices) > 1:
			shown.Text = "These devices take turns, so they can sense each other's activity."
		}
		for _, d := range p.Devices {
			shown.Devices = append(shown.Devices, device{d.Label(), units.Text(d.Address)})
		}
		all = append(all, shown)
	}
	return all
}

// isAddress reports whether a part's name is that of a device, and not of a network.
func isAddress(name string) bool {
	_, err := net.ParseMAC(name)
	return err == nil || net.ParseIP(name) != nil
}

type holdList struct {
	Count string `json:"count"`
	Runs  []run  `json:"runs"`
}

type run struct {
	Began string `json:"began"`
	Holds string `json:"holds"`
	Cause string `json:"cause"`
}

// newHoldList is for an end that asks for its holds. A gateway's table says which of its peers have one.
func newHoldList(r *status.Report) *holdList {
	if r.Serves() || !r.Works() || r.Holds.Count() == "" {
		return nil
	}
	list := &holdList{Count: r.Holds.Count()}
	for _, each := range r.Holds.Recent {
		began := each.Began.Format("Mon " + time.TimeOnly)
		shown := run{Began: began, Holds: fmt.Sprint(each.Holds, " holds"), Cause: "begun by " + each.Cause()}
		if each.Holds == 1 {
			shown.Holds = "1 hold"
		}
		if each.Asked {
			shown.Cause = "asked for"
		}
		list.Runs = append(list.Runs, shown)
	}
	return list
}
