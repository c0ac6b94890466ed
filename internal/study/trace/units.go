package trace

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// This file decides what the values of the chosen columns mean.

const ethernetHeader, ipv6Header = 14, 40

// unitOf returns the power of ten that turns a column's times into seconds, and false if it has to be assumed. Without a
// unit in the name, only a count since 1970 shows its unit, by its size.
func unitOf(col *column) (shift int, known bool) {
	if shift, known = col.name.timeUnit(); known {
		return shift, true
	}
	if v := col.numbers(); len(v) > 0 {
		for _, shift := range []int{0, -3, -6, -9} {
			if seconds := max(v[0], -v[0]) * math.Pow10(shift); seconds > 9e8 && seconds < 4e9 { // from 1998 to 2096
				return shift, true
			}
		}
	}
	return 0, false
}

// settleTime decides the unit and the meaning of the chosen times.
func (c *chooser) settleTime() {
	var known bool
	if unit := cmp.Or(c.options.TimeUnit, c.format.timeUnit); unit != "" {
		c.timeShift, known = timeUnits[strings.ToLower(unit)]
	} else {
		c.timeShift, known = unitOf(c.time)
	}
	c.clock = c.time.any(isClock) && !c.time.mostly(isNumber)
	for _, v := range c.time.values {
		if c.clock {
			v = cellAt(clockTime.FindStringSubmatch(v), 4) // the seconds
		}
		n, _ := parseNumber(v, -9)
		c.decimalMark = cmp.Or(c.decimalMark, n.mark)
	}
	if c.time != c.stated[roleTime] && c.time != c.stated[roleGap] {
		c.signedTime = c.signedTime || !c.gaps && c.time.hasSignedTimes() ||
			c.gaps && c.direction == nil && c.sources == nil && 10*c.time.count(isNegative) > len(c.time.values)
	}
	if !known && !c.clock && c.time.name.has("min", "mins", "minutes", "h", "hours", "days", "ticks", "ps") {
		c.doubt("the unit of %s is not one that can be read, and is taken for seconds; convert it to s, ms, us or ns, and give --time-unit", c.list([]*column{c.time}))
	}
	v := c.time.numbers()
	if known || c.clock || c.fraction != nil || len(v) < 10 {
		return
	}
	long := 0
	for i := 1; i < len(v); i++ {
		if gap := max(v[i], -v[i]) - max(v[i-1], -v[i-1]); !c.gaps && gap > 1 || c.gaps && v[i] > 1 {
			long++
		}
	}
	if 3*long > len(v) || c.time.all(isWhole) && slices.Max(v) > slices.Min(v) {
		c.doubt("its times are taken for seconds, but are whole numbers or far apart; --time-unit ms, us or ns says otherwise, and --time-unit s confirms it")
	}
}

// settleSizes decides the unit of the chosen sizes, and what in them is not the IP packet.
func (c *chooser) settleSizes() {
	c.sizeUnit = cmp.Or(c.options.SizeUnit, c.format.sizeUnit)
	if c.sizes == nil {
		c.sizeUnit = cmp.Or(c.sizeUnit, "cells")
	} else if first := c.sizes[0]; first.hasCells() && first.name.sizeUnit() == "" && c.format.sizeUnit != "bytes" || c.format.sizeUnit == "cells" {
		c.sizeUnit, c.oneCellEach = cmp.Or(c.sizeUnit, "cells"), true
	} else {
		c.sizeUnit = cmp.Or(c.sizeUnit, first.name.sizeUnit(), "bytes")
	}
	c.bytesPerUnit = bytesPer(c.sizeUnit)
	for i := range c.sizes {
		switch s := &c.sizes[i]; {
		case c.options.LinkHeader != nil && (i == 0 || s.kind == frameSize):
			s.linkHeader = *c.options.LinkHeader
		case s.kind == frameSize:
			s.linkHeader = ethernetHeader
		}
	}
}

// settleDirection decides what tells up from down. What the file states wins over a guess from its addresses, unless the
// user names the client.
func (c *chooser) settleDirection() {
	switch {
	case c.sources != nil && c.options.Client.IsValid():
		c.directionBy = byAddresses
	case c.direction != nil:
		c.directionBy = byColumn
	case c.signedTime:
		c.directionBy = byTimeSign
	case c.sources != nil && (c.sizes == nil || !c.sizes[0].any(isNegative)):
		c.directionBy = byAddresses
	default:
		c.directionBy = bySizeSign
	}
}
