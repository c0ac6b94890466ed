package ui

// This file words the three cards below the charts: the level, the data used, and what limits the rate.

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

type card struct {
	Title string `json:"title"`
	Text  string `json:"text"`
	Facts []fact `json:"facts"`
}

type fact struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

// with adds a fact, if it has a value.
func (c *card) with(label, value string) *card {
	if value != "" {
		c.Facts = append(c.Facts, fact{label, value})
	}
	return c
}

type meter struct {
	Tone    status.Tone `json:"tone"`
	Percent float64     `json:"percent"`
}

func (v *view) addCards(r *status.Report) {
	census := r.Census()
	v.Held = r.HoldLeftNS > 0
	v.CanHold = v.Held || r.HoldObstacle() == "" && !r.CapSpent
	v.Level, v.Data, v.Limit = levelCard(r, census), dataCard(r), limitCard(r)
	if r.DataCapBytes > 0 {
		v.Cap = &meter{status.Good, min(100, 100*float64(r.BytesInPeriod)/float64(r.DataCapBytes))}
		if r.CapSpent {
			v.Cap.Tone = status.Bad
		} else if r.CapRunsOut != "" {
			v.Cap.Tone = status.Partial
		}
	}
}

func levelCard(r *status.Report, census status.Census) *card {
	switch {
	case len(r.Peers) > 0 && census.Online == 0:
		return &card{Title: "Nobody to cover", Text: "The level is agreed once a far end is there."}
	case census.Hold+census.Standby == 0:
		return &card{Title: "Always on", Text: "Frames leave at the same rate, whether traffic is busy or idle."}
	case r.CapSpent:
		return &card{Title: "Standby", Text: "The data cap allows no more holds. Traffic is slow, and still covered."}
	case r.HoldObstacle() != "":
		return &card{Title: "Standby", Text: r.HoldObstacle()}
	case r.HoldRoomNS != nil:
		return &card{Title: "Held for " + status.TimeLeft(*r.HoldRoomNS), Text: r.HoldResult()}
	case r.HoldLeftNS > 0:
		return &card{Title: "Held for " + status.TimeLeft(r.HoldLeftNS), Text: "The full rate is kept at your request, so the start and end of your work do not show."}
	case len(r.Peers) > 1:
		return &card{Title: fmt.Sprintf("%d in a hold, %d at standby", census.Hold, census.Standby),
			Text: "Peers at standby leave their share to the others. A hold from here applies to all of them."}
	case census.Hold > 0:
		return &card{Title: "Hold, " + status.TimeLeft(r.Peers[0].HoldLeftNS) + " left",
			Text: "The full rate, both ways. Every hold looks the same, and is renewed if you are still busy."}
	}
	return &card{Title: "Standby", Text: "A trickle that hides look-ups and chat. Hold the full rate ahead of work whose start must not show."}
}

func dataCard(r *status.Report) *card {
	today := units.FormatBytes(float64(r.BytesToday))
	switch {
	case r.DataCapBytes > 0:
		return (&card{Title: r.PeriodUse(), Text: r.Outlook()}).with("Today", today)
	case r.BytesToday > 0:
		return (&card{Title: today + " today", Text: "Sent and received, with the overhead. No cap is set."}).
			with("Cover costs", r.Cost())
	}
	return &card{Title: units.FormatBytes(float64(r.BytesPerDay)) + " a day", Text: "That is what sending at this rate costs."}
}

func limitCard(r *status.Report) *card {
	rate := units.FormatRate(r.RateBPS)
	switch {
	case r.ConfiguredRateBPS > 0:
		return (&card{Title: "This machine", Text: "It could not keep to the configured rate, so it sends at one that it can."}).
			with("Rate", rate).with("Configured", units.FormatRate(r.ConfiguredRateBPS))
	case len(r.Peers) == 0:
		return (&card{Title: "Your setting", Text: "The rate is fixed. Change it with 'sudo pfshaper rate RATE'."}).with("Rate", rate)
	case len(r.Peers) > 1:
		return gatewayLimits(r)
	}
	p := &r.Peers[0]
	brief, why := p.Limit()
	if p.Here() && p.LimitedBy == status.ByShare {
		brief, why = "your setting", "You send at the full configured rate."
	}
	// A user waits for downloads, so a limit on those that is not of their choosing comes first.
	if r.Shortfall() != "" && p.LimitedBy == status.ByShare {
		brief = cmp.Or(p.InboundLimit(), "the downlink or the far end")
	}
	for _, note := range p.Notes() {
		why += " " + sentence(note)
	}
	c := &card{Title: heading(cmp.Or(brief, p.State())), Text: strings.TrimSpace(why + " " + r.Shortfall())}
	out, in := p.Losses()
	return c.with("Round trip", p.RoundTrip()).with("Loss out", out).with("Loss in", in)
}

// gatewayLimits says how much of the rate is in use, and counts the peers that each limit holds back.
func gatewayLimits(r *status.Report) *card {
	counts := map[string]int{}
	sending := 0.0
	for _, p := range r.Peers {
		if sending += p.RateOutBPS; p.Here() {
			brief, _ := p.Limit()
			counts[brief]++
		}
	}
	c := &card{Title: units.FormatRate(sending) + " of " + units.FormatRate(r.RateBPS), Text: "That much of the rate is in use. The peers online are limited by:"}
	if len(counts) == 0 {
		c.Text = "No peer is online."
	}
	for _, limit := range slices.Sorted(maps.Keys(counts)) {
		c.with(heading(limit), fmt.Sprint(counts[limit]))
	}
	return c
}

func heading(words string) string { return strings.TrimSuffix(sentence(words), ".") }
