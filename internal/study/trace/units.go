package trace

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strings"
)

// This file decides what the values of the chosen columns mean.

const ethernetHeader, ipv6Header = 14, 40

var otherTimeUnit = regexp.MustCompile(`(?i)[^a-z](?:mins?|minutes|h|hours|days|ticks|ps)\b`)

// knownUnit returns the unit of a column's times, or "". If the heading has none, only a count since 1970 shows it.
func (c *column) knownUnit() string {
	if c.timeUnit != "" || !c.hasNumbers() {
		return c.timeUnit
	}
	for unit, length := range timeUnits {
		seconds := math.Abs(c.numbers[0]) * length.Seconds()
		if seconds > 9e8 && seconds < 4e9 { // from 1998 to 2096
			return unit
		}
	}
	return ""
}

func (c *column) secondsPerUnit() float64 { return timeUnits[cmp.Or(c.knownUnit(), "s")].Seconds() }

// span returns the seconds between a column's least and greatest time.
func (c *column) span() float64 {
	if !c.hasNumbers() {
		return 0
	}
	return (slices.Max(c.numbers) - slices.Min(c.numbers)) * c.secondsPerUnit()
}

// isFractionOf reports whether two columns are the parts of one time, as ts_usec and ts_sec are.
func isFractionOf(part, whole *column) bool {
	wholeSeconds := whole.secondsPerUnit() == 1 && whole.allWhole()
	return wholeSeconds && part.secondsPerUnit() < 1 && slices.Max(part.numbers)*part.secondsPerUnit() < 1
}

func (c *chooser) settleTime() {
	times := c.time
	for _, cell := range times.values {
		mark := strings.LastIndexAny(cell, ".,")
		if mark > strings.LastIndex(cell, ":") {
			c.decimalMark = cell[mark : mark+1]
		}
	}
	if times.hasClock() {
		clocks := slices.DeleteFunc(slices.Clone(times.values), func(cell string) bool { return !isClock(cell) })
		c.calendar = newCalendar(clocks[0], clocks[len(clocks)-1])
		return
	}
	oftenNegative := 10*count(times.numbers, math.Signbit) > len(times.numbers)
	signedGaps := c.gaps && c.direction == nil && c.sources == nil && oftenNegative
	signedTimes := !c.gaps && c.stated[roleTime] == nil && times.hasSignedTimes()
	c.signedTime = c.signedTime || signedGaps || signedTimes

	unit := cmp.Or(timeUnitOf(c.options.TimeUnit), presets[c.options.Format].TimeUnit, times.knownUnit())
	c.timeUnit = cmp.Or(unit, "s")
	if unit == "" && otherTimeUnit.MatchString(times.heading) {
		c.doubt("the unit of its times is not one that can be read; convert them to s, ms, us or ns, and give --time-unit")
	}
	if unit != "" || c.fraction != nil || len(times.numbers) < 10 {
		return
	}
	long := 0
	for i, number := range times.numbers[1:] {
		gap := math.Abs(number)
		if !c.gaps {
			gap -= math.Abs(times.numbers[i])
		}
		if gap > 1 {
			long++
		}
	}
	counted := times.allWhole() && times.span() > 0
	if 3*long > len(times.numbers) || counted {
		c.doubt("its times are taken for seconds, but are whole numbers or far apart; " +
			"--time-unit ms, us or ns says otherwise, and --time-unit s confirms it")
	}
}

func (c *chooser) settleSizes() {
	unit := presets[c.options.Format].SizeUnit
	unitless := unit == "" && c.sizes != nil && c.sizes[0].sizeUnit == ""
	switch {
	case c.sizes == nil:
		unit = "cells"
	case unit == "cells", unitless && c.sizes[0].hasCells():
		unit, c.oneCellEach = "cells", true
	default:
		unit = cmp.Or(unit, c.sizes[0].sizeUnit, "bytes")
	}
	c.sizeUnit = cmp.Or(c.options.SizeUnit, unit)
	c.bytesPerUnit = bytesPer(c.sizeUnit)
}

// linkHeader returns how many bytes of a column's sizes come before the IP packet.
func (l *layout) linkHeader(sizes *column) int {
	isFrame := sizes != nil && sizes.kind == frameSize
	switch {
	case l.options.LinkHeader != nil && (isFrame || sizes == l.sizes.first()):
		return *l.options.LinkHeader
	case isFrame:
		return ethernetHeader
	}
	return 0
}

// settleDirection decides what tells up from down. What the file states wins over a guess from its addresses, unless
// the user names the client.
func (c *chooser) settleDirection() {
	switch {
	case c.sources != nil && c.options.Client.IsValid():
		c.directionBy = byAddresses
	case c.direction != nil:
		c.directionBy = byColumn
	case c.signedTime:
		c.directionBy = byTimeSign
	case c.sources != nil && !slices.ContainsFunc(c.sizes, (*column).hasNegative):
		c.directionBy = byAddresses
	default:
		c.directionBy = bySizeSign
	}
}
