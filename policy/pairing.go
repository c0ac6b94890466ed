package policy

import (
	"cmp"
	"fmt"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy/internal/config"
)

// idleKeys are the keys that mean nothing under a kind of cover.
var idleKeys = map[Cover][]string{Always: {"standby", "hold"}, ByHours: {"hold"}}

// setPairing fills in the defaults, once the rate is known.
func (p *planner) setPairing() error {
	p.plan.ShareOnline = p.Peers.ShareOnline
	s := p.Pairing
	if !s.Enabled {
		return nil
	}
	if p.plan.FrameSize < wire.MinPairedFrame {
		return p.At("frame_size").Errorf("frames have %d bytes, and paired ends need at least %d; "+
			"raise frame_size or the MTU", p.plan.FrameSize, wire.MinPairedFrame)
	}
	s.Follow = s.Follow || !p.Has("follow")
	s.Cover = cmp.Or(s.Cover, Always)
	if s.Cover == AsAsked {
		s.MostStandbyBPS = cmp.Or(s.StandbyBPS, wire.MaxStandbyBPS)
		s.ShortestHold = cmp.Or(s.Hold, config.LeastHold)
	}
	if (s.Cover == OnDemand || s.Cover == ByHours) && s.Expect == ExpectKnown {
		s.Expect = ExpectAll // without a pair, its cover would be always on
	}
	s.Hold = cmp.Or(s.Hold, wire.DefaultHold)
	s.StandbyBPS = cmp.Or(s.StandbyBPS, wire.DefaultStandbyBPS)
	if p.DataCap.Bytes > 0 {
		s.DataCapBytes, s.DataCapPeriod = p.DataCap.Bytes, p.DataCap.Period.String()
		if err := p.fitStandby(&s); err != nil {
			return err
		}
	}
	p.plan.Pairing = s
	if s.Cover == OnDemand && s.StandbyBPS >= p.plan.RateBPS {
		p.warn("standby, %s, is no lower than the rate, so cover on demand saves nothing in this direction", units.FormatRate(s.StandbyBPS))
	}
	for _, key := range idleKeys[s.Cover] {
		if p.Has(key) {
			p.warn(`%s (line %d) has no effect: it is for cover = "on-demand"`, key, p.Lines[key])
		}
	}
	return nil
}

// standbyPart is the most of a data cap that the default standby rate takes. The rest is for holds.
const standbyPart = 0.5

// fitStandby lowers the default standby rate to fit the data cap, and refuses a cap that standby alone would overspend.
// Like a budget it counts IPv6 outside, so that a peer that roams changes nothing.
func (p *planner) fitStandby(s *Pairing) error {
	period := p.DataCap.Period
	daily := p.DataCap.Bytes / period.Days()
	overhead := p.wireSize(wire.IPv6Header) - p.plan.FrameSize
	if !p.Has("standby") {
		s.StandbyBPS = max(wire.StandbyWithin(standbyPart*daily, overhead), wire.MinStandbyBPS)
	}
	cost := wire.StandbyBytesPerDay(s.StandbyBPS, overhead)
	if cost <= daily {
		return nil
	}
	remedy := "raise the cap above that"
	if wire.StandbyWithin(daily, overhead) > 0 {
		remedy += fmt.Sprintf(", or remove standby (line %d) to have a rate that fits", p.Lines["standby"])
	}
	return p.At("data_cap").Errorf("data_cap is %s a %s, and standby alone, at %s each way, costs %s a %[2]s; %[5]s",
		units.FormatBytes(p.DataCap.Bytes), period, units.FormatRate(s.StandbyBPS), units.FormatBytes(cost*period.Days()), remedy)
}
