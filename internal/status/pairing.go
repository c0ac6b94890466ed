package status

// This file says what pairing and cover on demand reveal and cost, for the start-up notice and for plan.

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// Pairing is the settings of an end that has pair = true, and what follows from them.
type Pairing struct {
	Follow       bool         `json:"follow"`
	MaxRateInBPS float64      `json:"max_rate_in_bps,omitempty"` // rate_in
	Cover        policy.Cover `json:"cover"`
	// BytesInPerDay is the most that paired ends send here in a day, with the overhead. It is 0 without rate_in.
	BytesInPerDay int64 `json:"bytes_in_per_day,omitempty"`

	// The rest is set unless the cover is always on. The amounts count the overhead, and are for one peer.
	StandbyBPS         float64 `json:"standby_bps,omitempty"`
	HoldNS             int64   `json:"hold_ns,omitempty"`
	LeakBPS            float64 `json:"leak_bps,omitempty"`              // the most that can be signalled through the holds
	StandbyBytesPerDay int64   `json:"standby_bytes_per_day,omitempty"` // in both directions
	BytesPerHold       int64   `json:"bytes_per_hold,omitempty"`        // at most; without rate_in, only what is sent
	Hours              string  `json:"hours,omitempty"`                 // with cover = "hours", which has no holds
	HoursPerDay        float64 `json:"hours_per_day,omitempty"`
	CapBytes           int64   `json:"cap_bytes,omitempty"` // data_cap
	CapPeriod          string  `json:"cap_period,omitempty"`
}

const day = 24 * time.Hour

// newPairing returns nil for a plan without pairing.
func newPairing(plan *policy.Plan) *Pairing {
	s := plan.Pairing
	if !s.Enabled {
		return nil
	}
	perDay := func(bps float64, frame int) float64 {
		return wire.BytesPerDay(bps, frame, plan.WireSize-plan.FrameSize)
	}
	in := perDay(s.RateInBPS, plan.FrameSize)
	p := &Pairing{Follow: s.Follow, MaxRateInBPS: s.RateInBPS, Cover: s.Cover, BytesInPerDay: int64(math.Round(in))}
	if s.Cover == policy.Always {
		return p
	}
	p.StandbyBPS = min(s.StandbyBPS, demand.MaxStandbyBPS)
	p.StandbyBytesPerDay = int64(math.Round(2 * perDay(p.StandbyBPS, min(wire.StandbyFrame(p.StandbyBPS), plan.FrameSize))))
	if s.DataCapBytes > 0 {
		p.CapBytes, p.CapPeriod = int64(s.DataCapBytes), s.DataCapPeriod
	}
	if s.Cover == policy.ByHours {
		p.Hours, p.HoursPerDay = s.Hours.String(), s.Hours.PerDay().Hours()
		return p
	}
	hold := (min(max(s.Hold, demand.MinHold), demand.MaxHold) + demand.Grid - 1).Truncate(demand.Grid)
	p.HoldNS, p.LeakBPS = int64(hold), leak(hold)
	p.BytesPerHold = int64(math.Round((plan.BytesPerDay + in) * hold.Seconds() / day.Seconds()))
	return p
}

// leak returns the capacity, in bit/s, of the pattern of holds. At each step of the grid a pair either stays at standby
// for that step or begins a hold of n steps, so the number of patterns grows by a factor x a step, where 1/x + 1/x^n = 1.
func leak(hold time.Duration) float64 {
	n := float64(hold / demand.Grid)
	low, high := 1.0, 2.0
	for range 60 {
		if x := (low + high) / 2; 1/x+math.Pow(x, -n) > 1 {
			low = x
		} else {
			high = x
		}
	}
	return math.Log2(high) / demand.Grid.Seconds()
}

// formatLeak rounds up to two digits, since the figure is a bound.
func formatLeak(bps float64) string {
	decimals := max(0, 1-int(math.Floor(math.Log10(bps))))
	scale := math.Pow10(decimals)
	return strconv.FormatFloat(math.Ceil(bps*scale)/scale, 'f', decimals, 64) + " bit/s"
}

// A statement is a labelled line of the notice or of a table. It has no full stop.
type statement struct{ label, text string }

// reveals says what shows because rates can move.
func (p *Pairing) reveals(shareOnline bool) (all []statement) {
	if p != nil {
		all = append(all, statement{"Paired", "rates follow " + when(p.Follow, "what the path carries, ") + "what each end asks for and who is there, " +
			"all of which an observer can see for itself"})
	}
	if shareOnline {
		all = append(all, statement{"Shares", "only peers that are online have one, so each can tell from its own rate how many others are"})
	}
	if p == nil || p.Cover == policy.Always {
		return all
	}
	if p.Cover == policy.ByHours {
		return append(all, statement{"Hours", "an observer sees " + HoursShow})
	}
	shows := fmt.Sprintf("an observer sees "+OnDemandShows+". "+
		"That can tie you to an event whose time is known, and whoever can send you traffic can signal through it, at up to %s with holds of %s",
		formatLeak(p.LeakBPS), formatNS(p.HoldNS))
	if p.Cover == policy.AsAsked {
		shows = fmt.Sprintf("of the peers that ask for it, an observer sees "+peersShow+". "+
			"Whoever can send one traffic can signal through that, at up to %s if it asks for holds of %s, and faster with shorter ones",
			formatLeak(p.LeakBPS), formatNS(p.HoldNS))
	}
	return append(all, statement{"On demand", shows})
}

// costs says what a paired end sends and receives. sent is a day of its own full rate.
func (p *Pairing) costs(sent float64) []statement {
	full := units.FormatCost(sent+float64(p.BytesInPerDay)) + ", sent and received"
	if p.MaxRateInBPS == 0 {
		full = units.FormatCost(sent) + ", and whatever the far end sends, which rate_in would limit"
	}
	standby := units.FormatCost(float64(p.StandbyBytesPerDay))
	switch p.Cover {
	case policy.OnDemand:
		hold := units.FormatBytes(float64(p.BytesPerHold))
		return []statement{
			{"Cost", fmt.Sprintf("at least %s, for standby at %s each way; and up to %s%s for each hold of %s",
				standby, units.FormatRate(p.StandbyBPS), hold, when(p.MaxRateInBPS == 0, " sent"), formatNS(p.HoldNS))},
			{"If never idle", full},
			p.dataCap(),
		}
	case policy.ByHours:
		on := p.HoursPerDay / day.Hours()
		daily := on*(sent+float64(p.BytesInPerDay)) + (1-on)*float64(p.StandbyBytesPerDay)
		return []statement{
			{"Cost", fmt.Sprintf("busy or idle, at most %s%s, for the full rate in the hours %s and standby at %s each way outside them",
				units.FormatCost(daily), when(p.MaxRateInBPS == 0, " and the far end's full rate"), p.Hours, units.FormatRate(p.StandbyBPS))},
			p.dataCap(),
		}
	case policy.AsAsked:
		return []statement{
			{"Cost", "at most " + full},
			{"Idle peers", fmt.Sprintf("one that is on demand costs %s, at %s each way", standby, units.FormatRate(p.StandbyBPS))},
			p.dataCap(),
		}
	}
	return []statement{{"Cost", "busy or idle, at most " + full}}
}

func (p *Pairing) dataCap() statement {
	return statement{"Data cap", when(p.CapBytes > 0, fmt.Sprintf("%s a %s; when only standby's part is left, traffic stays at standby, slow but covered",
		units.FormatBytes(float64(p.CapBytes)), p.CapPeriod))}
}
