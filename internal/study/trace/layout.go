package trace

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"pfshaper/internal/units"
)

// A layout says how a table's rows become packets. It does not change once it is made, so the traces of a set share it.
type layout struct {
	options Options // with the format filled in
	sample  sample
	columns [unused]sample // by role; in each row the first that has a value counts
	stated  [unused]string // the name under which the user or the format gave a role, or turned it off
	reading Reading
	doubts  []string // what the user should check about the choices

	time, fraction   *column // the second is added to the first, if there is one
	calendar         calendar
	gaps, signedTime bool
	guessedSeconds   bool   // nothing gave the times' unit
	decimalMark      string // as the times show it, or ""

	bytesPerUnit float64
	oneCellEach  bool // only the sign of a size counts
	byMAC        bool // the hosts have no other addresses; otherwise a MAC address marks a frame that is not IP
}

// newLayout works out how to read a table. For each role the user's word comes first, then the format's, then a
// column's heading, and last what it holds.
func newLayout(s sample, o Options) (*layout, error) {
	o.Format = cmp.Or(o.Format, s.format())
	l := &layout{options: o, sample: s, reading: Reading{Files: 1, Format: o.Format, Columns: map[string]string{}}}
	if err := l.chooseStated(); err != nil {
		return nil, err
	}
	l.chooseByHeadings()
	if err := l.chooseByContents(); err != nil {
		return nil, err
	}
	if l.lacks(timeRole) {
		return nil, l.unclear()
	}
	if l.columns[sourceRole] == nil || l.columns[targetRole] == nil {
		l.columns[sourceRole], l.columns[targetRole] = nil, nil
	}
	if l.columns[directionRole].first() == nil {
		l.columns[directionRole] = nil
	}
	l.settleTime()
	if err := l.settleSize(); err != nil {
		return nil, err
	}
	l.settleDirection()
	return l, nil
}

func (l *layout) doubt(format string, args ...any) {
	l.doubts = append(l.doubts, fmt.Sprintf(format, args...))
}

// knownUnit returns the unit of a column's times, or "". If the heading has none, only a count since 1970 shows it.
func (c *column) knownUnit() string {
	if c.timeUnit != "" || c.numbers == nil {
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

// seconds returns a column's unit, and its greatest time and its span, all in seconds.
func (c *column) seconds() (unit, greatest, span float64) {
	unit = timeUnits[cmp.Or(c.knownUnit(), "s")].Seconds()
	return unit, slices.Max(c.numbers) * unit, (slices.Max(c.numbers) - slices.Min(c.numbers)) * unit
}

// isFractionOf reports whether two columns are the parts of one time, as ts_usec and ts_sec are.
func isFractionOf(part, whole *column) bool {
	partUnit, greatest, _ := part.seconds()
	wholeUnit, _, _ := whole.seconds()
	return wholeUnit == 1 && whole.allWhole() && partUnit < 1 && greatest < 1
}

var otherTimeUnit = regexp.MustCompile(`(?i)[^a-z](?:mins?|minutes|h|hours|days|ticks|ps)\b`)

func (l *layout) settleTime() {
	l.time = l.columns[timeRole][0]
	stated := l.stated[timeRole]
	l.gaps = stated == "gap" || stated == "" && l.time.rank == gapRank
	for _, other := range l.columns[timeRole][1:] {
		if other.numbers == nil || l.time.numbers == nil {
			continue
		}
		_, _, span := l.time.seconds()
		_, _, otherSpan := other.seconds()
		switch {
		case isFractionOf(other, l.time):
			l.fraction = other
		case isFractionOf(l.time, other):
			l.time, l.fraction = other, l.time
		case math.Abs(span-otherSpan) > 0.002 && !l.gaps:
			l.doubt("the columns %s and %s give different times, and the first is used; --columns time=NAME chooses",
				units.Quote(l.time.label()), units.Quote(other.label()))
		}
	}
	for _, cell := range l.time.values {
		mark := strings.LastIndexAny(cell, ".,")
		if mark > strings.LastIndex(cell, ":") {
			l.decimalMark = cell[mark : mark+1]
		}
	}
	directed := l.columns[directionRole] != nil || l.columns[sourceRole] != nil
	signedGaps := l.gaps && !directed && 10*count(l.time.numbers, math.Signbit) > len(l.time.numbers)
	signedTimes := !l.gaps && stated == "" && l.time.hasSignedTimes()
	l.signedTime = stated == "signed-time" || signedGaps || signedTimes

	unit := cmp.Or(timeUnitOf(l.options.TimeUnit), presets[l.options.Format].TimeUnit, l.time.knownUnit())
	if l.time.content == clocks {
		unit, l.calendar = "time of day", newCalendar(l.time.values)
	} else if unit == "" && otherTimeUnit.MatchString(l.time.heading) {
		l.doubt("the unit of its times is not one that can be read; convert them to s, ms, us or ns, and give --time-unit")
	}
	l.reading.TimeUnit, l.guessedSeconds = cmp.Or(unit, "s"), unit == "" && l.fraction == nil

	name, label := "time", l.time.label()
	if l.gaps {
		name = "gap"
	} else if l.signedTime {
		name = "signed-time"
	}
	if l.fraction != nil {
		label += " + " + l.fraction.label()
	}
	l.reading.Columns[name] = label
}

func (l *layout) settleSize() error {
	sizes, direction := l.columns[sizeRole], l.columns[directionRole].first()
	switch {
	case l.stated[sizeRole] != "":
	case sizes == nil && direction != nil && direction.hasNegative(): // ±1 for cells, or signed sizes
		sizes, l.columns[directionRole] = sample{direction}, nil
	case sizes == nil && direction == nil && !l.signedTime:
		return l.unclear()
	case sizes == nil && l.time.heading != "":
		l.doubt("it has no column of sizes, so each packet is taken for a Tor cell; --size-unit gives another size")
	case sizes == nil || sizes[0].role != sizeRole:
	case sizes[0].rank == lastResort:
		l.doubt("the column %s may not be the length of the IP packet; --columns size=NAME chooses",
			units.Quote(sizes[0].label()))
		sizes = sizes[:1]
	case sizes[0].rank > 0:
		rival := sizes[1:].first()
		if rival != nil && !slices.Equal(sizes[0].values, rival.values) {
			l.doubt("the columns %s and %s both hold sizes, and the first is used; --columns size=NAME chooses",
				units.Quote(sizes[0].label()), units.Quote(rival.label()))
		}
		sizes = sizes[:1]
	case l.columns[sourceRole] != nil: // ip.len is empty in the rows of IPv6. The addresses keep frames such as ARP out.
		sizes = append(sizes, l.sample.where(func(c *column) bool { return c.role == sizeRole && c.rank == frameRank })...)
	}
	l.columns[sizeRole] = sizes
	unit := "cells"
	if sizes != nil {
		unit = cmp.Or(presets[l.options.Format].SizeUnit, sizes[0].sizeUnit)
		l.oneCellEach = l.options.Format == "wang" || unit == "" && sizes[0].hasCells()
		l.reading.Columns["size"] = sizes[0].label()
	}
	if l.oneCellEach {
		unit = "cells"
	}
	unit = cmp.Or(l.options.SizeUnit, unit, "bytes")
	l.bytesPerUnit, l.reading.SizeUnit = bytesPer(unit), unit
	if l.bytesPerUnit == 1 {
		l.reading.SizeUnit = "bytes"
	} else if l.bytesPerUnit == torCell || isNumber(unit) {
		l.reading.SizeUnit = fmt.Sprintf("cells of %g bytes", l.bytesPerUnit)
	}
	l.reading.LinkHeader = l.linkHeader(sizes.first())
	return nil
}

// linkHeader returns how many bytes of a column's sizes come before the IP packet. Without sizes, the column is nil.
func (l *layout) linkHeader(sizes *column) int {
	isFrame := sizes != nil && sizes.extra > 0
	switch {
	case l.options.LinkHeader != nil && (isFrame || sizes == l.columns[sizeRole].first()):
		return *l.options.LinkHeader
	case isFrame:
		return sizes.extra
	}
	return 0
}

// settleDirection decides what tells up from down. What the file states wins over a guess from its addresses, unless
// the user names the client.
func (l *layout) settleDirection() {
	sources := l.columns[sourceRole]
	switch {
	case sources != nil && l.options.Client.IsValid():
		l.reading.Direction = byAddresses
	case l.columns[directionRole] != nil:
		l.reading.Direction, l.reading.Columns["direction"] = byColumn, l.columns[directionRole][0].label()
	case l.signedTime:
		l.reading.Direction = byTimeSign
	case sources != nil && !slices.ContainsFunc(l.columns[sizeRole], (*column).hasNegative):
		l.reading.Direction = byAddresses
	default:
		l.reading.Direction = bySizeSign
	}
	if sources != nil {
		l.reading.Columns["source"], l.reading.Columns["destination"] = sources[0].label(), l.columns[targetRole][0].label()
		l.byMAC = !slices.ContainsFunc(sources, func(c *column) bool { return count(c.values, isMAC) < len(c.values) })
	}
}
