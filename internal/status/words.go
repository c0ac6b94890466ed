package status

// This file words the peers and the data used, so that status, the page and the doctor say the same.

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"pfshaper/internal/units"
)

// State returns a word for the peer: "away", "offline", "online", or its level under cover on demand.
func (p *Peer) State() string {
	switch {
	case p.Presence == Away:
		return Away
	case !p.Here():
		return "offline"
	case p.Level == LevelStandby || p.Level == LevelHold:
		return p.Level
	}
	return "online"
}

// Here reports whether the peer is online and not asleep.
func (p *Peer) Here() bool { return p.Presence == Here }

// Rank orders peers by how much attention they need: the lowest first.
func (p *Peer) Rank() int {
	switch {
	case p.Presence == Away:
		return 4
	case !p.Here():
		return 5
	case !p.Shaped:
		return 0
	case p.LimitedBy == ByPath:
		return 1
	case p.Level != LevelStandby:
		return 2
	}
	return 3
}

// RoundTrip returns the round trip, or "" if it is not being measured.
func (p *Peer) RoundTrip() string {
	return when(p.measured() && p.RTTNS > 0, units.FormatTime(time.Duration(p.RTTNS).Round(100*time.Microsecond)))
}

// Losses returns the loss towards the peer and from it, or "" if they are not being measured.
func (p *Peer) Losses() (out, in string) {
	return when(p.measured(), fmt.Sprintf("%.1f%%", 100*p.Loss)), when(p.measured(), fmt.Sprintf("%.1f%%", 100*p.LossIn))
}

// Rates returns the rates towards the peer and from it, or "" where there is none.
func (p *Peer) Rates() (out, in string) {
	return when(p.RateOutBPS > 0, units.FormatRate(p.RateOutBPS)), when(p.RateInBPS > 0, units.FormatRate(p.RateInBPS))
}

func (p *Peer) measured() bool { return p.Paired && p.Here() }

// Notes are what is unusual about a peer that is online.
func (p *Peer) Notes() (notes []string) {
	if !p.Here() {
		return nil
	}
	if !p.Shaped {
		notes = append(notes, "no cover comes back")
	}
	if p.Withheld {
		notes = append(notes, "its packets wait until the rate has held")
	}
	if p.Unpaired != "" {
		notes = append(notes, "not paired: "+units.Text(p.Unpaired))
	}
	if p.Stretch > 1.05 && p.Level != LevelStandby {
		notes = append(notes, fmt.Sprintf("the rate is too low for the deadlines, which are %.1f times as long", p.Stretch))
	}
	return notes
}

// A Census counts a daemon's peers.
type Census struct {
	Online, Away, Offline int
	// These count among those online.
	Hold, Standby, Uncovered int
}

// Census counts the peers.
func (r *Report) Census() (c Census) {
	for _, p := range r.Peers {
		switch p.State() {
		case Away:
			c.Away++
			continue
		case "offline":
			c.Offline++
			continue
		case LevelHold:
			c.Hold++
		case LevelStandby:
			c.Standby++
		}
		c.Online++
		if !p.Shaped {
			c.Uncovered++
		}
	}
	return c
}

// String gives the counts, as in "5 online (1 in a hold, 4 at standby), 2 away".
func (c Census) String() string {
	some := func(n int, what string) string { return when(n > 0, fmt.Sprint(n, " ", what)) }
	among := join(", ", some(c.Hold, "in a hold"), some(c.Standby, "at standby"), some(c.Uncovered, "sending without cover"))
	return join(", ", fmt.Sprint(c.Online, " online", when(among != "", " ("+among+")")), some(c.Away, "away"), some(c.Offline, "offline"))
}

// join joins the parts that are not empty.
func join(separator string, parts ...string) string {
	var kept []string
	for _, part := range parts {
		if part != "" {
			kept = append(kept, part)
		}
	}
	return strings.Join(kept, separator)
}

// PeriodUse returns the use against the cap, as in "12 GB of 300 GB this month", or "" without a cap.
func (u *DataUse) PeriodUse() string {
	period := cmp.Or(when(u.DataCapPeriod == "day", "today"), "this "+units.Text(u.DataCapPeriod))
	return when(u.DataCapBytes > 0, fmt.Sprintf("%s of %s %s", units.FormatBytes(float64(u.BytesInPeriod)), units.FormatBytes(float64(u.DataCapBytes)), period))
}

// Outlook returns a sentence on how long the cap lasts, or "" without a cap.
func (u *DataUse) Outlook() string {
	renewal := "the period ends on " + units.Text(u.PeriodEnds)
	switch {
	case u.DataCapBytes == 0:
		return ""
	case u.CapUsedUp:
		return "The cap is used up: nothing is sent until " + renewal + "."
	case u.CapSpent:
		return "The cap is spent: traffic stays at standby, slow but covered, until " + renewal + "."
	case u.CapRunsOut != "":
		return "At this pace the cap runs out on " + units.Text(u.CapRunsOut) + ", and " + renewal + "."
	}
	return "At this pace the cap lasts until " + renewal + "."
}

// TimeLeft writes what remains of a hold, in whole seconds.
func TimeLeft(ns int64) string {
	return units.FormatTime((time.Duration(ns) + time.Second - 1).Truncate(time.Second))
}
