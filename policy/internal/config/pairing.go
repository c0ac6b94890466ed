package config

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
	ByHours  Cover = "hours" // the full rate in Pairing.Hours, and standby outside them, whatever the traffic
)

// LeastHold is the shortest hold that can be set or asked for.
const LeastHold = 2 * time.Second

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
	Hours      units.Hours // by this host's clock; zero unless Cover is ByHours

	DataCapBytes  float64 // for both directions, with their overhead; 0 for no cap
	DataCapPeriod string  // "day", "week" or "month"

	Expect Expectation
	// These two bound what an AsAsked end grants.
	MostStandbyBPS float64
	ShortestHold   time.Duration
}

// pairingKeys mean nothing without pair = true.
var pairingKeys = []string{"rate_in", "follow", "cover", "standby", "hold", "hours", "data_cap"}

// A DataCap limits what both directions send in a period.
type DataCap struct {
	Bytes  float64
	Period units.Period
}

func parseDataCap(s string) (DataCap, error) {
	bytes, period, err := units.ParseDataCap(s)
	return DataCap{bytes, period}, err
}

func parseCover(s string) (Cover, error) {
	switch c := Cover(strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(s))); c {
	case Always, OnDemand, AsAsked, ByHours:
		return c, nil
	}
	return "", fmt.Errorf(`%s is not a kind of cover; use "always", "on-demand", "hours" or "as-asked"`, Quote(s))
}

// parseShare reports whether only the peers that are online have a share.
func parseShare(s string) (online bool, err error) {
	if word := strings.ToLower(s); word == "online" || word == "configured" {
		return word == "online", nil
	}
	return false, fmt.Errorf(`%s is not a way to share; use "configured" or "online"`, Quote(s))
}

func parseStandby(s string) (float64, error) {
	bps, err := units.ParseRate(s)
	if err == nil && (bps < wire.MinStandbyBPS || bps > wire.MaxStandbyBPS) {
		err = fmt.Errorf("%s is out of range; use a rate from %s to %s",
			Quote(s), units.FormatRate(wire.MinStandbyBPS), units.FormatRate(wire.MaxStandbyBPS))
	}
	return bps, err
}

// checkPairing refuses settings that would be ignored, since whoever sets them counts on a lower bill.
func (c *File) checkPairing() error {
	c.Pairing.Enabled, c.Pairing.Expect = c.pair.enabled, c.pair.expect
	for _, key := range pairingKeys {
		harmless := key == "cover" && c.Pairing.Cover == Always || key == "follow" && !c.Pairing.Follow
		if c.Has(key) && !c.Pairing.Enabled && !harmless {
			return c.At(key).Errorf("%s works only between paired ends; add pair = true, here and at the far end", key)
		}
	}
	if err := c.checkHours(); err != nil {
		return err
	}
	switch {
	case !c.Pairing.Enabled:
	case c.Has("pack") && !c.Pack && !c.Sets("pair"):
		return c.At("pack").Errorf("pairing needs packing; remove pack = false")
	case c.Has("pack") && !c.Pack:
		return c.At("pack").Errorf("pair = true (line %d) needs packing; remove pack = false", c.Lines["pair"])
	case c.Has("data_cap") && cmp.Or(c.Pairing.Cover, Always) == Always:
		return c.At("data_cap").Errorf(`data_cap is kept by staying at standby, which needs cover = "on-demand" or hours; ` +
			`for cover that is always on, set budget instead`)
	default:
		c.Pack = true
	}
	return nil
}

// checkHours makes hours and cover agree. If the file sets only one of them, that one wins over what lies under the file.
func (c *File) checkHours() error {
	p := &c.Pairing
	switch {
	case p.Cover == ByHours && !c.Has("hours"):
		return c.At("cover").Errorf(`cover = "hours" needs the hours; add a line such as hours = "07:00-23:00"`)
	case p.Cover == ByHours || !c.Has("hours"):
	case !c.Sets("cover"):
		p.Cover = ByHours
	case !c.Sets("hours"):
		p.Hours = units.Hours{}
	default:
		return c.At("hours").Errorf("hours is a kind of cover, and line %d asks for %q; remove one of them", c.Lines["cover"], p.Cover)
	}
	return nil
}
