package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pelletier/go-toml/v2/unstable"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
)

// A Member is a WireGuard peer with terms of its own.
type Member struct {
	Place   Place
	Name    string
	Key     string // "" for the peer that was invited by that name
	RateBPS float64
	Weight  float64
	DataCap DataCap
}

var memberKeys = map[string]setter[Member]{
	"name":     setMemberName,
	"key":      one(func(m *Member) *string { return &m.Key }, parseKey),
	"rate":     one(func(m *Member) *float64 { return &m.RateBPS }, parseMemberRate),
	"weight":   one(func(m *Member) *float64 { return &m.Weight }, weightWithin(MinWeight, MaxWeight)),
	"data_cap": one(func(m *Member) *DataCap { return &m.DataCap }, parseDataCap),
}

// setMemberName takes the text as it is, since it must equal the name of an invitation.
func setMemberName(m *Member, v *value) (*value, error) {
	if v.kind != unstable.String || v.text == "" {
		return v, errors.New(`takes text in quotation marks, like "alice"`)
	}
	m.Name = v.text
	return v, nil
}

func parseMemberRate(s string) (float64, error) {
	bps, err := units.ParseRate(s)
	if err == nil && bps < wire.MinStandbyBPS {
		err = fmt.Errorf("%s is too slow for a pair; use at least %s", Quote(s), units.FormatRate(wire.MinStandbyBPS))
	}
	return bps, err
}

func (c *File) readMembers(v *value) error {
	members, places, err := readNamed(c, v, memberKeys, Member{Weight: 1})
	if err != nil {
		return err
	}
	keys := map[string]bool{}
	for i := range members {
		m := &members[i]
		m.Place = places[i]
		if m.Key != "" && keys[m.Key] {
			return m.Place.Errorf("an earlier member has the same key; remove one of them")
		}
		keys[m.Key] = true
	}
	c.Members = members
	return nil
}

// MembersWeight returns the sum of the members' weights.
func (c *File) MembersWeight() (sum float64) {
	for _, m := range c.Members {
		sum += m.Weight
	}
	return sum
}

// checkCaps refuses a cap that the least standby would overspend, were every member there all the time.
func (c *File) checkCaps() error {
	daily, weights := wire.StandbyBytesPerDay(wire.MinStandbyBPS, wire.WireGuardOverIPv6), c.MembersWeight()
	for _, m := range c.Members {
		own := m.DataCap
		if needed := daily * own.Period.Days(); own.Bytes > 0 && own.Bytes < needed {
			return m.Place.Errorf("a data cap of %s a %s cannot be kept, since even the slowest standby costs more; raise it to at least %s/%[2]s",
				units.FormatBytes(own.Bytes), own.Period, units.FormatBytes(units.RoundUp(needed)))
		}
	}
	if c.DataCap.Bytes == 0 || len(c.Members) == 0 {
		return nil
	}
	lightest := slices.MinFunc(c.Members, func(a, b Member) int { return cmp.Compare(a.Weight, b.Weight) })
	needed := daily * c.DataCap.Period.Days() * weights / lightest.Weight
	if c.BilledTwice {
		needed *= 2
	}
	if c.DataCap.Bytes >= needed {
		return nil
	}
	return c.At("data_cap").Errorf("the data cap cannot be kept, since the part of member %s would not pay for even the slowest standby; "+
		"raise it to at least %s/%s, or have fewer members or more even weights",
		Quote(lightest.Name), units.FormatBytes(units.RoundUp(needed)), c.DataCap.Period)
}
