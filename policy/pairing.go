package policy

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"pfshaper/internal/pace"
	"pfshaper/internal/units"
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
	defaultStandbyBPS = pace.DefaultStandbyBPS
	leastStandbyBPS   = pace.MinStandbyBPS
	mostStandbyBPS    = pace.MaxStandbyBPS
	leastHold         = 2 * time.Second
	minPairedFrame    = pace.MinPairedFrame
	defaultHold       = 30 * time.Second
)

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
}

// pairingKeys mean nothing without pair = true.
var pairingKeys = []string{"rate_in", "follow", "cover", "standby", "hold", "data_cap"}

type dataCap struct {
	bytes  float64
	period string
}

func parseDataCap(s string) (dataCap, error) {
	bytes, period, err := units.ParseDataCap(s)
	return dataCap{bytes, period.String()}, err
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
	for _, key := range pairingKeys {
		harmless := key == "cover" && c.pairing.Cover == Always || key == "follow" && !c.pairing.Follow
		if c.has(key) && !c.pairing.Enabled && !harmless {
			return c.at(key).errorf("%s works only between paired ends; add pair = true, here and at the far end", key)
		}
	}
	switch {
	case !c.pairing.Enabled:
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
	s.Cover, s.StandbyBPS, s.Hold = cmp.Or(s.Cover, Always), cmp.Or(s.StandbyBPS, defaultStandbyBPS), cmp.Or(s.Hold, defaultHold)
	s.DataCapBytes, s.DataCapPeriod = p.dataCap.bytes, p.dataCap.period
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
