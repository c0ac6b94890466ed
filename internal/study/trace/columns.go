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
// heading, and last what it holds.
type chooser struct {
	*layout
	sample sample
	stated map[string]sample // by role; empty for a role that the user has turned off
}

// chooseLayout returns how to read the rows.
func chooseLayout(s sample, o Options) (*layout, error) {
	o.Format = cmp.Or(o.Format, s.format())
	c := chooser{layout: &layout{options: o, width: len(s)}, sample: s, stated: map[string]sample{}}
	c.hosts.names = map[netip.Addr]string{}
	if err := c.takeStated(); err != nil {
		return nil, err
	}
	c.chooseTime()
	c.chooseDirection()
	c.chooseAddresses()
	c.chooseSizes()
	if err := c.chooseByContents(); err != nil {
		return nil, err
	}
	c.settleTime()
	c.settleSizes()
	c.settleDirection()
	return c.layout, nil
}

func (l *layout) doubt(format string, args ...any) {
	l.doubts = append(l.doubts, fmt.Sprintf(format, args...))
}

// takeStated finds the columns that the user or the format names. A format gives way to the user altogether.
func (c *chooser) takeStated() error {
	wanted := c.options.Columns
	if len(wanted) == 0 {
		wanted = presets[c.options.Format].Columns
	}
	for _, role := range slices.Sorted(maps.Keys(wanted)) {
		want := strings.TrimSpace(wanted[role])
		found := c.sample.where(func(col *column) bool {
			return strconv.Itoa(col.index+1) == want || strings.EqualFold(col.label(), want)
		})
		if len(found) == 0 && want != "none" {
			return skippable{fmt.Errorf("it has no column %s for the %s; %s", units.Quote(want), role, c.sample)}
		}
		c.stated[role] = take(found[:min(len(found), 1)])
	}
	return nil
}

// take marks columns as having a role.
func take(columns sample) sample {
	for _, col := range columns {
		col.taken = true
	}
	return columns
}

// pick takes the column that is stated for a role, or else the first of the candidates that holds anything.
func (c *chooser) pick(role string, candidates ...sample) sample {
	stated, ok := c.stated[role]
	if ok {
		return stated
	}
	for _, columns := range candidates {
		if slices.ContainsFunc(columns, (*column).hasValues) {
			return take(columns)
		}
	}
	return nil
}

func (c *chooser) chooseTime() {
	c.time = slices.Concat(c.stated[roleTime], c.stated[roleGap], c.stated[roleSignedTime]).first()
	if c.time != nil {
		c.gaps, c.signedTime = len(c.stated[roleGap]) > 0, len(c.stated[roleSignedTime]) > 0
		return
	}
	// A number comes before a date, which summer time may disturb, and gaps come last, as their errors add up.
	times, gaps := c.sample.free(timeKind), c.sample.free(gapKind)
	found := c.pick(roleTime, times.where((*column).hasNumbers), times.where((*column).hasClock),
		gaps.where((*column).hasNumbers))
	if len(found) == 0 {
		return
	}
	c.time, c.gaps = found[0], found[0].kind == gapKind
	for _, other := range found[1:] {
		switch {
		case isFractionOf(other, c.time):
			c.fraction = other
		case isFractionOf(c.time, other):
			c.time, c.fraction = other, c.time
		case math.Abs(other.span()-c.time.span()) > 0.002 && !c.gaps:
			c.doubt("the columns %s and %s give different times, and the first is used; --columns time=NAME chooses",
				units.Quote(c.time.label()), units.Quote(other.label()))
		}
	}
}

func (c *chooser) chooseDirection() {
	flags := c.sample.where(func(col *column) bool {
		_, isFlag := flagMeans(col.heading)
		return isFlag && !col.taken && col.mostly(func(cell string) bool {
			_, known := truthWords[strings.ToLower(cell)]
			return known
		})
	})
	words := c.sample.free(unknownKind).where(func(col *column) bool {
		varies := slices.ContainsFunc(col.values, func(cell string) bool { return cell != col.values[0] })
		return col.hasDirectionWords() && (varies || col.heading == "")
	})
	found := c.pick(roleDirection, c.sample.free(directionKind), flags, words)
	c.direction = found.where((*column).hasValues).first()
	if c.direction != nil {
		c.trueIsUp, c.isFlag = flagMeans(c.direction.heading)
	}
}

func (c *chooser) chooseAddresses() {
	notNumbers := func(col *column) bool { return !col.mostly(isNumber) }
	unnamed := c.sample.free(unknownKind).where(func(col *column) bool { return col.mostly(isIP) })
	if len(unnamed) < 2 || c.direction != nil {
		unnamed = sample{{}, {}}
	}
	c.sources = c.pick(roleSource, c.sample.free(sourceKind).where(notNumbers), c.sample.free(sourceMAC), unnamed[:1])
	c.targets = c.pick(roleDestination, c.sample.free(targetKind).where(notNumbers), c.sample.free(targetMAC),
		unnamed[1:2])
	if len(c.sources) == 0 || len(c.targets) == 0 {
		c.sources, c.targets = nil, nil
	}
	c.hosts.byMAC = !slices.ContainsFunc(c.sources, func(col *column) bool {
		return count(col.values, isMAC) < len(col.values)
	})
	c.sourcePorts, c.targetPorts = c.sample.free(sourcePort), c.sample.free(targetPort)
	c.protocols, c.summaries = c.sample.free(protocolKind), c.sample.free(summaryKind)
}

func (c *chooser) chooseSizes() {
	var candidates []sample
	for k := ipSize; k <= otherSize; k++ {
		candidates = append(candidates, c.sample.free(k).where((*column).hasNumbers))
	}
	found := c.pick(roleSize, candidates...)
	if len(found) == 0 {
		return
	}
	best := found[0]
	c.sizes = sample{best}
	if squeeze(best.heading) == "length" && c.sample.isPacketList() {
		best.kind = frameSize
	}
	switch {
	case c.stated[roleSize] != nil:
	case best.kind == otherSize:
		c.doubt("the column %s may not be the length of the IP packet; --columns size=NAME chooses",
			units.Quote(best.label()))
	case best.kind == ipSize || best.kind == ipv6Payload:
		// ip.len is empty in the rows of IPv6, and the other way round. The addresses keep frames such as ARP out.
		c.sizes = slices.Concat(found, c.sample.free(ipSize), c.sample.free(ipv6Payload))
		if c.sources != nil {
			c.sizes = append(c.sizes, c.sample.free(frameSize)...)
		}
	case len(found) > 1 && !slices.Equal(best.values, found[1].values):
		c.doubt("the columns %s and %s both hold sizes, and the first is used; --columns size=NAME chooses",
			units.Quote(best.label()), units.Quote(found[1].label()))
	}
}

// chooseByContents finds the time and the size where no heading has told them, if no other column could be meant.
func (c *chooser) chooseByContents() error {
	_, sizeStated := c.stated[roleSize]
	needTime, needSize := c.time == nil, c.sizes == nil && !sizeStated
	if !needTime && !needSize {
		return nil
	}
	left := c.sample.free(unknownKind).where(func(col *column) bool { return col.mostly(isTime) })
	if len(left) > 2 || needTime != needSize {
		left = left.where(func(col *column) bool { return !col.isRowNumber() })
	}
	signs := left.where((*column).hasCells)
	if c.direction == nil && len(signs) == 1 && len(c.sample) > 2 {
		c.direction = take(signs)[0]
		left = left.free(unknownKind)
	}
	if needTime && len(left) == 2 && timeIsSecond(left[0], left[1]) {
		slices.Reverse(left)
	}
	if needTime != needSize && len(left) == 1 && left[0].heading != "" {
		c.doubt("the column %s was chosen by its contents; --columns time=NAME,size=NAME settles it",
			units.Quote(left[0].label()))
	}
	if needTime && len(left) > 0 {
		c.time, left = left[0], left[1:]
	}
	signedGaps := c.gaps && c.time.hasNegative()
	texts := c.sample.free(unknownKind).where(func(col *column) bool { return !col.mostly(isTime) })
	mostlyText := !c.sample.named() && len(texts) > 2
	switch {
	case c.time == nil || mostlyText:
		return c.unclear()
	case needSize && len(left) == 1:
		c.sizes = left
	case len(left) > 0:
		return c.unclear()
	case !needSize:
	case c.direction != nil && c.direction.hasNegative(): // ±1 for cells, or signed sizes
		c.sizes, c.direction = sample{c.direction}, nil
	case c.direction == nil && !c.signedTime && !c.time.hasSignedTimes() && !signedGaps:
		return c.unclear()
	case c.time.heading != "":
		c.doubt("it has no column of sizes, so each packet is taken for a Tor cell; --size-unit gives another size")
	}
	return nil
}

// unclear is the error for a table whose time and size cannot both be found.
func (c *chooser) unclear() error {
	numeric := c.sample.where(func(col *column) bool { return col.mostly(isTime) && !col.isRowNumber() })
	switch {
	case len(c.sample) == 1 && c.sample[0].hasCells():
		return skippable{fmt.Errorf("a column is missing: it holds only directions, and shaping needs times; " +
			"use a version of the data that has them, such as signed times")}
	case len(numeric) == 0:
		return fmt.Errorf("%w: no column holds numbers; %s", errNotTrace, textForm)
	case len(numeric) == 1:
		return skippable{fmt.Errorf("a column is missing or empty, as a packet needs a time, and a size or a direction; "+
			"%s. Use a version of the data that has both", c.sample)}
	case len(numeric) > maxListed && !c.sample.named():
		return skippable{fmt.Errorf("it has %d numbers a line, where a packet a line is expected; if each line is a "+
			"trace, save the array with numpy.savez('set.npz', X=X, y=y)", len(numeric))}
	}
	times := cmp.Or(numeric.where((*column).rises).first(), numeric[0])
	rest := numeric.where(func(col *column) bool { return col != times })
	sizes := cmp.Or(rest.where((*column).hasNegative).first(), rest[0])
	return skippable{fmt.Errorf("it has %d columns, and which hold the time and the size is not clear; %s. Name them, "+
		"as in --columns time=%d,size=%d. With decimal commas, separate the columns by semicolons",
		len(c.sample), c.sample, times.index+1, sizes.index+1)}
}

// maxListed is the most columns that a message shows.
const maxListed = 20

// String lists the columns, each with its number, heading and first value.
func (s sample) String() string {
	var list []string
	for _, col := range s[:min(len(s), maxListed)] {
		heading := strings.TrimSpace(fmt.Sprintf("%d %.40s", col.index+1, col.heading))
		list = append(list, fmt.Sprintf("%s (%.40q)", units.Text(heading), cellAt(col.values, 0)))
	}
	return "its columns are " + strings.Join(list, ", ")
}
