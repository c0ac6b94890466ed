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
	v.Data = dataCard(r)
	if r.Works() {
		v.Level, v.Limit = levelCard(r, r.Census()), limitCard(r)
	} else if r.HoldLeftNS > 0 {
		v.Level = &card{Title: "Hold asked for, " + status.TimeLeft(r.HoldLeftNS) + " left",
			Text: "It applies once traffic is covered again."}
	}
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
	var timetable *status.Timetable
	if r.Holds != nil {
		timetable = r.Holds.Timetable
	}
	switch {
	case census.Online == 0 && (len(r.Peers) > 0 || r.Serves()):
		return &card{Title: "Nobody to cover", Text: "The level is agreed once a far end is there."}
	case census.Hold+census.Standby == 0 && timetable == nil:
		return &card{Title: "Always on", Text: "Cover runs at the same rate, whether traffic is busy or idle."}
	case r.CapSpent:
		return &card{Title: "Standby", Text: "The data cap allows no more holds. Traffic is slow, and still covered."}
	case r.HoldObstacle() != "" && !r.Serves():
		return &card{Title: "Standby", Text: r.HoldObstacle()}
	case r.HoldRoomNS != nil:
		return &card{Title: "Full rate, " + status.TimeLeft(*r.HoldRoomNS) + " left", Text: r.HoldResult()}
	case r.HoldLeftNS > 0:
		return &card{Title: "Full rate, " + status.TimeLeft(r.HoldLeftNS) + " left",
			Text: "It is kept at your request, so the start and end of your work do not show."}
	case timetable != nil:
		return timetableCard(timetable)
	case r.Serves():
		return &card{Title: fmt.Sprintf("%d in a hold, %d at standby", census.Hold, census.Standby),
			Text: "Those at standby leave their share to the others."}
	case census.Hold > 0:
		return &card{Title: "Hold, " + status.TimeLeft(r.Peers[0].HoldLeftNS) + " left",
			Text: "The full rate, both ways. Every hold looks the same, and is renewed if you are still busy."}
	case r.Holds.WhyQuiet() != "":
		return &card{Title: "Quiet", Text: status.WithSudo(r.Holds.WhyQuiet())}
	}
	return &card{Title: "Standby", Text: "A trickle that hides look-ups and chat. Hold the full rate ahead of work whose start must not show."}
}

func timetableCard(t *status.Timetable) *card {
	c := &card{Title: "Standby", Text: "Outside your hours traffic is slow, and still covered."}
	if t.On {
		c = &card{Title: "Full rate", Text: "Within your hours cover runs at the same rate, whether traffic is busy or idle."}
	}
	if !t.Changes.IsZero() {
		c.Title += " until " + t.Changes.Format("15:04")
	}
	return c.with("Your hours", units.Text(t.Hours))
}

func dataCard(r *status.Report) *card {
	today := units.FormatBytes(float64(r.BytesToday))
	switch {
	case r.DataCapBytes > 0:
		return (&card{Title: r.PeriodUse(), Text: r.Outlook()}).with("Today", today)
	case !r.Works():
		return &card{Title: today + " today", Text: "Sent and received under cover, with the overhead."}
	case r.BytesToday > 0:
		return (&card{Title: today + " today", Text: "Sent and received, with the overhead. This machine sets no cap."}).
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
	case r.Serves():
		return gatewayLimits(r)
	case len(r.Peers) == 0:
		return (&card{Title: "Your setting", Text: "The rate is fixed. Change it with 'sudo pfshaper rate RATE'."}).with("Rate", rate)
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
			counts[limitOf(&p)]++
		}
	}
	c := &card{Title: units.FormatRate(sending) + " of " + units.FormatRate(r.RateBPS),
		Text: "That much of the rate is in use. Those online are limited by:"}
	if len(counts) == 0 {
		c.Text = "Nobody is online."
	}
	for _, limit := range slices.Sorted(maps.Keys(counts)) {
		c.with(heading(limit), fmt.Sprint(counts[limit]))
	}
	return c
}

func heading(words string) string { return strings.TrimSuffix(sentence(words), ".") }
