package trace

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
)

// A chooser gives the columns of a sample their roles. The user's word comes first, then the format's, then a column's
// name, and last what it holds.
type chooser struct {
	*sample
	options Options
	format  textFormat
	stated  map[string]*column // by role; nil for a role that the user has turned off
	layout
	doubts []string
}

// chooseLayout returns how to read the rows, and what the user should check about that.
func chooseLayout(s *sample, format textFormat, o Options) (*layout, []string, error) {
	c := &chooser{sample: s, options: o, format: format, stated: map[string]*column{}}
	c.width, c.layout.named = len(s.columns), s.named
	c.hosts.names = map[netip.Addr]string{}
	if err := c.takeStated(); err != nil {
		return nil, nil, err
	}
	c.chooseTime()
	c.chooseDirection()
	c.chooseAddresses()
	c.chooseSizes()
	if err := c.fillByContents(); err != nil {
		return nil, nil, err
	}
	c.settleTime()
	c.settleSizes()
	c.settleDirection()
	return &c.layout, c.doubts, nil
}

func (c *chooser) doubt(format string, args ...any) {
	c.doubts = append(c.doubts, fmt.Sprintf(format, args...))
}

func (c *chooser) list(columns []*column) string {
	var labels []string
	for _, col := range columns[:min(len(columns), 20)] {
		labels = append(labels, units.Quote(col.label()))
	}
	return strings.Join(labels, ", ")
}

// takeStated finds the columns that the user or the format names. A format gives way to the user altogether.
func (c *chooser) takeStated() error {
	wanted := c.options.Columns
	if len(wanted) == 0 {
		wanted = c.format.columns
	}
	for _, role := range slices.Sorted(maps.Keys(wanted)) {
		want := strings.TrimSpace(wanted[role])
		number, _ := strconv.Atoi(want)
		found := c.where(func(col *column) bool {
			return col.index+1 == number || want != "" && strings.EqualFold(col.heading, want)
		})
		switch {
		case len(found) > 0:
			c.stated[role] = found[0]
		case want == "none":
			c.stated[role] = nil
		default:
			return skippable{fmt.Errorf("it has no column %s for the %s; its columns are %s", units.Quote(want), role, c.list(c.columns))}
		}
	}
	return nil
}

// free reports whether a column has no role yet.
func (c *chooser) free(col *column) bool {
	used := slices.Concat([]*column{c.time, c.fraction, c.direction}, c.sources, c.targets, slices.Collect(maps.Values(c.stated)))
	return !slices.Contains(used, col) && !slices.ContainsFunc(c.sizes, func(s sizeColumn) bool { return s.column == col })
}

// best returns the free columns of the highest rank above 0, in the file's order.
func (c *chooser) best(rank func(*column) int) (found []*column) {
	highest := 1
	for _, col := range c.columns {
		if r := rank(col); r > highest && c.free(col) {
			highest, found = r, []*column{col}
		} else if r == highest && c.free(col) {
			found = append(found, col)
		}
	}
	return found
}

func (c *chooser) chooseTime() {
	if c.time = cmp.Or(c.stated[roleTime], c.stated[roleGap], c.stated[roleSignedTime]); c.time != nil {
		c.gaps, c.signedTime = c.stated[roleGap] != nil, c.stated[roleSignedTime] != nil
		return
	}
	found := c.best(func(col *column) int {
		switch rank := col.name.timeRank(); {
		case col.any(isNumber):
			return 2 * rank
		case col.any(isClock): // A number is as exact, and no change of summer time disturbs it.
			return 2*rank - 1
		}
		return 0
	})
	if len(found) == 0 {
		return
	}
	c.time, c.gaps = found[0], found[0].name.isGap()
	for _, other := range found[1:] {
		switch {
		case isFractionOf(other, c.time):
			c.fraction = other
		case isFractionOf(c.time, other):
			c.time, c.fraction = other, c.time
		case math.Abs(spanOf(other)-spanOf(c.time)) > 0.002 && !c.gaps:
			c.doubt("the columns %s give different times, and the first is used; --columns time=NAME chooses", c.list([]*column{c.time, other}))
		}
	}
	if c.fraction != nil {
		c.fractionShift, _ = c.fraction.name.timeUnit()
	}
}

// isFractionOf reports whether two columns are the parts of one time, as ts_usec and ts_sec are.
func isFractionOf(part, whole *column) bool {
	partShift, _ := part.name.timeUnit()
	wholeShift, _ := unitOf(whole)
	v := part.numbers()
	return wholeShift == 0 && partShift < 0 && whole.all(isWhole) && len(v) > 0 && slices.Max(v)*math.Pow10(partShift) < 1
}

// spanOf returns the seconds between a column's least and greatest time.
func spanOf(col *column) float64 {
	v := col.numbers()
	if len(v) == 0 {
		return 0
	}
	shift, _ := unitOf(col)
	return (slices.Max(v) - slices.Min(v)) * math.Pow10(shift)
}

func (c *chooser) chooseDirection() {
	if col, stated := c.stated[roleDirection]; stated {
		c.direction = col
	} else if found := c.best(func(col *column) int {
		_, flag := flagMeans(col.heading)
		switch {
		case col.name.has(directionName...) && !col.name.has(sizeWords...) && col.name.timeRank() == 0 && len(col.values) > 0:
			return 3
		case flag && col.hasTruthValues():
			return 2
		case col.hasDirectionWords() && !col.name.has(sourceWords...) && !col.name.has(targetWords...) && (!c.sample.named || slices.ContainsFunc(col.values, func(v string) bool { return v != col.values[0] })):
			return 1
		}
		return 0
	}); len(found) > 0 {
		c.direction = found[0]
	}
	if c.direction != nil {
		c.trueIsUp, c.isFlag = flagMeans(c.direction.heading)
	}
	c.uplinkValue = c.options.UplinkValue
}

func (c *chooser) chooseAddresses() {
	ends := func(role string, words []string) []*column {
		if col, stated := c.stated[role]; stated {
			return c.where(func(other *column) bool { return other == col })
		}
		all := c.where(func(col *column) bool { return c.free(col) && col.name.isAddress(words) && !col.mostly(isNumber) })
		network := slices.DeleteFunc(slices.Clone(all), func(col *column) bool { return col.name.has(macWords...) })
		if slices.ContainsFunc(network, func(col *column) bool { return len(col.values) > 0 }) {
			return network
		}
		return slices.DeleteFunc(all, func(col *column) bool { return len(col.values) == 0 })
	}
	c.sources, c.targets = ends(roleSource, sourceWords), ends(roleDestination, targetWords)
	if _, off := c.stated[roleSource]; len(c.sources) == 0 || len(c.targets) == 0 {
		c.sources, c.targets = nil, nil
		found := c.where(func(col *column) bool { return c.free(col) && col.mostly(isIP) })
		if len(found) < 2 || c.direction != nil || off {
			return
		}
		c.sources, c.targets = found[:1], found[1:2]
	}
	c.hosts.byMAC = !slices.ContainsFunc(c.sources, func(col *column) bool { return col.any(func(v string) bool { return !isMAC(v) }) })
	c.sourcePorts = c.where(func(col *column) bool { return col.name.isPort(sourceWords) })
	c.targetPorts = c.where(func(col *column) bool { return col.name.isPort(targetWords) })
	c.protocols = c.where(func(col *column) bool { return col.name.has("protocol", "proto", "nxt") })
	c.summaries = c.where(func(col *column) bool { return col.name.has("info") })
}

// sizeKind knows that Wireshark's packet list calls the frame's length just "Length".
func (c *chooser) sizeKind(col *column) sizeKind {
	has := func(heading ...string) bool {
		return slices.ContainsFunc(c.columns, func(col *column) bool {
			return slices.Contains(heading, strings.TrimPrefix(squeeze(col.heading), "wscol"))
		})
	}
	word := squeeze(col.heading)
	if word == "wscollength" || word == "length" && (has("no", "info") && has("source", "protocol") || has("source") && has("protocol")) {
		return frameSize
	}
	return col.name.sizeKind()
}

func (c *chooser) chooseSizes() {
	if col, stated := c.stated[roleSize]; stated {
		if col != nil {
			c.sizes = []sizeColumn{{column: col, kind: c.sizeKind(col)}}
		}
		return
	}
	found := c.best(func(col *column) int {
		if !col.any(isNumber) {
			return 0
		}
		return int(c.sizeKind(col))
	})
	if len(found) == 0 {
		return
	}
	kind := c.sizeKind(found[0])
	c.sizes = []sizeColumn{{column: found[0], kind: kind}}
	if len(found) > 1 && !slices.Equal(found[0].values, found[1].values) && kind != ipSize {
		c.doubt("the columns %s all hold sizes, and the first is used; --columns size=NAME chooses", c.list(found))
	}
	if kind == payloadSize || kind == otherSize {
		c.doubt("the column %s may not be the length of the IP packet, but there is no better one; --columns size=NAME chooses", c.list(found[:1]))
	}
	// ip.len is empty in the rows of IPv6, and the other way round. The addresses keep other frames, such as ARP, out.
	for _, fallback := range []sizeKind{ipSize, ipv6Payload, frameSize} {
		for _, col := range c.columns {
			if kind >= ipv6Payload && c.free(col) && c.sizeKind(col) == fallback && (fallback != frameSize || c.sources != nil) {
				c.sizes = append(c.sizes, sizeColumn{column: col, kind: fallback})
			}
		}
	}
}

// fillByContents finds the time and the size where no name has told them. It takes them only if no other column could be
// meant.
func (c *chooser) fillByContents() error {
	_, sizeStated := c.stated[roleSize]
	needTime, needSize := c.time == nil, c.sizes == nil && !sizeStated
	if !needTime && !needSize {
		return nil
	}
	partlyNamed := c.sample.named && needTime != needSize
	left := c.where(func(col *column) bool {
		return c.free(col) && col.mostly(isTime) && !col.name.has(portWords...) && !col.name.has(notSizeWords...)
	})
	if len(left) > 2 || !needTime && len(left) > 1 || partlyNamed {
		left = slices.DeleteFunc(left, (*column).isRowNumber)
	}
	if i := slices.IndexFunc(left, func(col *column) bool { return col.mostly(isUnit) }); i >= 0 && c.direction == nil && len(left) > 1 && (len(left) > 2 || !needTime) {
		c.direction = left[i]
		left = slices.Delete(left, i, i+1)
	}
	unexplained := len(c.where(func(col *column) bool { return c.free(col) && !col.mostly(isTime) }))
	if needTime && len(left) > 0 {
		if len(left) == 2 && looksMoreLikeTime(left[1], left[0]) {
			slices.Reverse(left)
		}
		c.time, left = left[0], left[1:]
	}
	switch {
	case c.time == nil || !c.sample.named && unexplained > 2:
		return c.unclear()
	case len(left) == 1 && needSize:
		c.sizes = []sizeColumn{{column: left[0], kind: packetSize}}
	case len(left) > 0 && (c.direction == nil || !needSize || !c.sample.named):
		return c.unclear()
	case !needSize:
	case c.direction != nil && c.direction.mostly(isNumber) && c.direction.any(isNegative): // ±1 for cells, or signed sizes
		c.sizes, c.direction = []sizeColumn{{column: c.direction, kind: packetSize}}, nil
		return nil
	case len(left) > 0 || c.direction == nil && !c.signedTime && !c.time.hasSignedTimes():
		return c.unclear()
	case c.sample.named:
		c.doubt("it has no column of sizes, so each packet is taken for a Tor cell; --size-unit gives another size")
		return nil
	}
	if partlyNamed && len(c.stated) == 0 {
		c.doubt("its header does not name both a time and a size, so one was chosen by its contents; --columns time=NAME,size=NAME settles it")
	}
	return nil
}

// unclear is the error for a table whose time and size cannot both be found.
func (c *chooser) unclear() error {
	numeric := c.where(func(col *column) bool { return col.any(isTime) })
	switch {
	case c.time != nil && c.sample.named && len(numeric) < 2:
		return skippable{fmt.Errorf("the column of sizes is missing or empty; its columns are %s", c.list(c.columns))}
	case len(numeric) < 2:
		return fmt.Errorf("%w: a column is missing; %s", errNotTrace, textForm)
	}
	return skippable{fmt.Errorf("it has %d columns (%s), and which hold the time and the size is not clear; say so with --columns time=NAME,size=NAME, "+
		"by name or number, and with decimal commas separate the columns by semicolons", len(c.columns), c.list(c.columns))}
}
