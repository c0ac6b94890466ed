package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
)

// A Cover says when an end wants the full rate.
type Cover string

// The kinds of cover. A pair runs on demand if one end wants that, and neither says Always.
const (
	Always   Cover = "always"
	OnDemand Cover = "on-demand"
	AsAsked  Cover = "as-asked"
)

const (
	defaultStandbyBPS = wire.DefaultStandbyBPS
	leastStandbyBPS   = wire.MinStandbyBPS
	mostStandbyBPS    = wire.MaxStandbyBPS
	leastHold         = 2 * time.Second
	minPairedFrame    = wire.MinPairedFrame
	defaultHold       = 30 * time.Second
)

// An Expectation says which peers are sent no more than standby until they pair.
type Expectation uint8

// The expectations.
const (
	ExpectKnown Expectation = iota // those that have paired before
	ExpectAll
	ExpectNone
)

// A pairSetting is the value of the key pair.
type pairSetting struct {
	enabled bool
	expect  Expectation
}

func parsePair(s string) (pairSetting, error) {
	switch strings.ToLower(s) {
	case "false":
		return pairSetting{}, nil
	case "true":
		return pairSetting{true, ExpectKnown}, nil
	case "expected":
		return pairSetting{true, ExpectAll}, nil
	case "optional":
		return pairSetting{true, ExpectNone}, nil
	}
	return pairSetting{}, errors.New(`must be true or false, "expected" or "optional"`)
}

// Pairing holds the settings by which two ends agree on their rates. It is zero unless the file says pair = true.
type Pairing struct {
	Enabled    bool
	Follow     bool    // keep each rate under what the path carries
	RateInBPS  float64 // the most that this end wants to receive; 0 for no limit
	Cover      Cover
	StandbyBPS float64
	Hold       time.Duration

	DataCapBytes  float64 // for both directions, with their overhead; 0 for no cap
	DataCapPeriod string  // "day", "week" or "month"

	Expect Expectation
	// These two bound what an AsAsked end grants.
	MostStandbyBPS float64
	ShortestHold   time.Duration
}

// pairingKeys mean nothing without pair = true.
var pairingKeys = []string{"rate_in", "follow", "cover", "standby", "hold", "data_cap"}

type dataCap struct {
	bytes  float64
	period units.Period
}

func parseDataCap(s string) (dataCap, error) {
	bytes, period, err := units.ParseDataCap(s)
	return dataCap{bytes, period}, err
}

func parseCover(s string) (Cover, error) {
	switch c := Cover(strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(s))); c {
	case Always, OnDemand, AsAsked:
		return c, nil
	}
	return "", fmt.Errorf(`%s is not a kind of cover; use "always", "on-demand" or "as-asked"`, quote(s))
}

// parseShare reports whether only the peers that are online have a share.
func parseShare(s string) (online bool, err error) {
	if word := strings.ToLower(s); word == "online" || word == "configured" {
		return word == "online", nil
	}
	return false, fmt.Errorf(`%s is not a way to share; use "configured" or "online"`, quote(s))
}

func parseStandby(s string) (float64, error) {
	bps, err := units.ParseRate(s)
	if err == nil && (bps < leastStandbyBPS || bps > mostStandbyBPS) {
		err = fmt.Errorf("%s is out of range; use a rate from %s to %s", quote(s), units.FormatRate(leastStandbyBPS), units.FormatRate(mostStandbyBPS))
	}
	return bps, err
}

// checkPairing refuses settings that would be ignored, since whoever sets them counts on a lower bill.
func (c *Config) checkPairing() error {
	c.pairing.Enabled, c.pairing.Expect = c.pair.enabled, c.pair.expect
	for _, key := range pairingKeys {
		harmless := key == "cover" && c.pairing.Cover == Always || key == "follow" && !c.pairing.Follow
		if c.has(key) && !c.pairing.Enabled && !harmless {
			return c.at(key).errorf("%s works only between paired ends; add pair = true, here and at the far end", key)
		}
	}
	switch {
	case !c.pairing.Enabled:
	case c.has("pack") && !c.pack && !c.Sets("pair"):
		return c.at("pack").errorf("pairing needs packing; remove pack = false")
	case c.has("pack") && !c.pack:
		return c.at("pack").errorf("pair = true (line %d) needs packing; remove pack = false", c.lines["pair"])
	case c.has("data_cap") && cmp.Or(c.pairing.Cover, Always) == Always:
		return c.at("data_cap").errorf(`data_cap is kept by staying at standby, which needs cover = "on-demand"; for cover that is always on, set budget instead`)
	default:
		c.pack = true
	}
	return nil
}

// setPairing fills in the defaults, once the rate is known.
func (p *planner) setPairing() error {
	p.plan.ShareOnline = p.peers.shareOnline
	s := p.pairing
	if !s.Enabled {
		return nil
	}
	if p.plan.FrameSize < minPairedFrame {
		return p.at("frame_size").errorf("frames have %d bytes, and paired ends need at least %d; raise frame_size or the MTU", p.plan.FrameSize, minPairedFrame)
	}
	s.Follow = s.Follow || !p.has("follow")
	s.Cover = cmp.Or(s.Cover, Always)
	if s.Cover == AsAsked {
		s.MostStandbyBPS = cmp.Or(s.StandbyBPS, mostStandbyBPS)
		s.ShortestHold = cmp.Or(s.Hold, leastHold)
	}
	if s.Cover == OnDemand && s.Expect == ExpectKnown {
		s.Expect = ExpectAll // without a pair, its cover would be always on
	}
	s.Hold = cmp.Or(s.Hold, defaultHold)
	s.StandbyBPS = cmp.Or(s.StandbyBPS, defaultStandbyBPS)
	if p.dataCap.bytes > 0 {
		s.DataCapBytes, s.DataCapPeriod = p.dataCap.bytes, p.dataCap.period.String()
		if err := p.fitStandby(&s); err != nil {
			return err
		}
	}
	p.plan.Pairing = s
	if s.Cover == OnDemand && s.StandbyBPS >= p.plan.RateBPS {
		p.warn("standby, %s, is no lower than the rate, so cover on demand saves nothing in this direction", units.FormatRate(s.StandbyBPS))
	}
	for _, key := range []string{"standby", "hold"} {
		if s.Cover == Always && p.has(key) {
			p.warn(`%s (line %d) has no effect: it is for cover = "on-demand"`, key, p.lines[key])
		}
	}
	return nil
}

// standbyPart is the most of a data cap that the default standby rate takes. The rest is for holds.
const standbyPart = 2.0 / 3

// fitStandby lowers the default standby rate to fit the data cap, and refuses a cap that standby alone would overspend.
// Like a budget it counts IPv6 outside, so that a peer that roams changes nothing.
func (p *planner) fitStandby(s *Pairing) error {
	period := p.dataCap.period
	daily := p.dataCap.bytes / period.Days()
	overhead := p.wireSize(ipv6Header) - p.plan.FrameSize
	if !p.has("standby") {
		s.StandbyBPS = max(wire.StandbyWithin(standbyPart*daily, overhead), leastStandbyBPS)
	}
	cost := wire.StandbyBytesPerDay(s.StandbyBPS, overhead)
	if cost <= daily {
		return nil
	}
	remedy := "raise the cap above that"
	if wire.StandbyWithin(daily, overhead) > 0 {
		remedy += fmt.Sprintf(", or remove standby (line %d) to have a rate that fits", p.lines["standby"])
	}
	return p.at("data_cap").errorf("data_cap is %s a %s, and standby alone, at %s each way, costs %s a %[2]s; %[5]s",
		units.FormatBytes(p.dataCap.bytes), period, units.FormatRate(s.StandbyBPS), units.FormatBytes(cost*period.Days()), remedy)
}
