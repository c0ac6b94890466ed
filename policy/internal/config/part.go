package config

import (
	"net/netip"
	"time"
)

// The bounds of a division. They hold for the file, and for what a far end tells.
const (
	MaxParts        = 16
	MaxPartPrefixes = 4
	// MinPartDelay is too long to shorten the clock's tick, which all far ends have in common.
	MinPartDelay, MaxPartDelay = 5 * time.Millisecond, time.Minute
	// MinWeight and MaxWeight bound a part's weight and a member's, so that the least share still has a schedule.
	MinWeight, MaxWeight = 0.01, 100
)

// A Part is a network or a device behind one end, with a schedule of its own in both directions.
type Part struct {
	Name      string
	Addresses []netip.Prefix // none for the last part, which takes the rest
	Weight    float64
	MaxDelay  time.Duration // 0 for that of the flow which is divided
}

var partKeys = map[string]setter[Part]{
	"name":      one(func(p *Part) *string { return &p.Name }, parseName),
	"src":       each(func(p *Part, s string) error { return addPrefixes(&p.Addresses, s) }),
	"weight":    one(func(p *Part) *float64 { return &p.Weight }, weightWithin(MinWeight, MaxWeight)),
	"max_delay": one(func(p *Part) *time.Duration { return &p.MaxDelay }, timeWithin(MinPartDelay, MaxPartDelay)),
}

func (c *File) readParts(v *value) error {
	parts, places, err := readNamed(c, v, partKeys, Part{Weight: 1})
	if err != nil {
		return err
	}
	if len(parts) > MaxParts {
		return places[MaxParts].Errorf("there are %d parts, and the limit is %d; merge some with a list in src", len(parts), MaxParts)
	}
	for i, part := range parts {
		switch last, n := i == len(parts)-1, len(part.Addresses); {
		case last && n > 0:
			return places[i].Errorf("the last part takes all that is left, so it has no src; remove that, or add a [[part]] for the rest")
		case !last && n == 0:
			return places[i].Errorf("it has no src, so it leaves nothing for the parts after it; give it one, or move it to the end")
		case n > MaxPartPrefixes:
			return places[i].Errorf("src has %d entries, and a part takes %d; use wider prefixes", n, MaxPartPrefixes)
		}
	}
	c.Parts = parts
	return nil
}
