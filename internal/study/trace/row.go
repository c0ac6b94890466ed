package trace

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A layout says how a table's rows become packets. It also holds what one row hands on to the next.
type layout struct {
	options Options // with the format filled in
	width   int
	doubts  []string // what the user should check about the choices

	time, fraction   *column // the second is added to the first, if there is one
	timeUnit         string
	calendar         *calendar // for dates and times of day
	gaps, signedTime bool
	decimalMark      string        // as the times show it, or ""
	elapsed          time.Duration // the last row's time, unless there is a calendar

	sizeUnit     string
	bytesPerUnit float64
	oneCellEach  bool // only the sign of a size counts

	directionBy      string
	direction        *column
	isFlag, trueIsUp bool

	// Of each of these, the first column that has a value counts. With no sizes, each packet is one unit.
	sizes, sources, targets, sourcePorts, targetPorts, protocols, summaries sample

	hosts hosts
}

// ambiguous marks an error that skipping the row would not mend, since it holds for many rows.
type ambiguous struct{ error }

// firstOf returns the first of the columns that has a value in this row, and that value.
func firstOf(columns sample, cells []string) (*column, string) {
	for _, c := range columns {
		if !isMissing(cellAt(cells, c.index)) {
			return c, cells[c.index]
		}
	}
	return nil, ""
}

// parse reads one packet from a row's cells. The error is a notPacket for a row that is something else.
func (l *layout) parse(cells []string, r *Record) error {
	at, negativeTime, err := l.parseTime(cells)
	if err != nil && !slices.ContainsFunc(cells, isTime) {
		if l.sizes != nil || !strings.ContainsAny(cellAt(cells, l.time.index), digits) {
			return textOnly
		}
	}
	*r = Record{Time: at, Timed: true, LinkType: LinkText, row: Headers{Known: true}}
	l.parseEnds(cells, &r.row)
	if err == nil {
		err = l.parseSizeAndDirection(cells, negativeTime, r)
	}
	_, harmless := err.(notPacket)
	if err != nil && !harmless && l.sources != nil && !r.row.Src.IsValid() {
		return notIP
	}
	return err
}

func (l *layout) parseTime(cells []string) (at time.Time, negative bool, err error) {
	cell := cellAt(cells, l.time.index)
	if l.calendar != nil {
		at, err = l.calendar.parse(cell)
		return at, false, err
	}
	if l.gaps && l.elapsed == 0 && isMissing(cell) { // The first packet has no gap before it.
		cell = "0"
	}
	value, ok := parseDuration(cell, l.timeUnit)
	if !ok {
		return at, false, fmt.Errorf("the time %.40q is not a number, or is too large", cell)
	}
	if l.signedTime {
		value, negative = value.Abs(), strings.HasPrefix(plainNumber(cell), "-")
	}
	if l.fraction != nil {
		cell = cellAt(cells, l.fraction.index)
		part, ok := parseDuration(cell, l.fraction.knownUnit())
		if !ok || part >= time.Second {
			return at, false, fmt.Errorf("%.40q is not a fraction of a second; --columns time=NAME uses one column", cell)
		}
		value += part
	}
	if l.gaps {
		value += l.elapsed
	}
	l.elapsed = value
	return time.Unix(0, int64(value)), negative, nil
}

func (l *layout) parseSizeAndDirection(cells []string, negativeTime bool, r *Record) error {
	// The last column may be TShark's summary, whose commas and spaces it does not quote.
	spills := len(l.summaries) > 0 && l.summaries[0].index == l.width-1
	if len(cells) > l.width && !spills && len(l.options.Columns) == 0 {
		return fmt.Errorf("it has %d columns, not %d; with decimal commas, separate the columns by semicolons",
			len(cells), l.width)
	}
	sizes, length, err := l.parseSize(cells)
	if err != nil {
		return err
	}
	r.Length = max(length, -length)
	r.row.IPLength = r.Length - l.linkHeader(sizes)
	r.stated = l.directionBy != byAddresses
	if r.row.IPLength <= 0 {
		return notIP
	}
	turned := l.options.UplinkValue == "-1"
	switch l.directionBy {
	case byTimeSign:
		r.row.Up = negativeTime == turned
	case byColumn:
		r.row.Up, err = l.parseDirection(cellAt(cells, l.direction.index))
		if r.row.Up && length < 0 && l.options.UplinkValue == "" {
			return errors.New("the direction contradicts the size's sign; " +
				"--uplink-value trusts the direction, and --columns direction=none the sign")
		}
	default:
		r.row.Up = (length < 0) == turned
	}
	return err
}

// parseSize returns a packet's bytes, with the sign that the row gives them, and the column that they are from.
func (l *layout) parseSize(cells []string) (from *column, length int, err error) {
	if l.sizes == nil {
		return nil, max(int(l.bytesPerUnit), 1), nil
	}
	from, cell := firstOf(l.sizes, cells)
	_, source := firstOf(l.sources, cells)
	if strings.Contains(source, ",") { // Where a packet quotes another, as ICMP errors do, TShark lists both.
		cell, _, _ = strings.Cut(cell, ",")
	}
	value, ok := parseNumber(cell)
	switch {
	case from == nil:
		err = sizeless
	case ok && value == 0 && from.kind != ipv6Payload:
		err = emptySize
	case !ok && l.bytesPerUnit > 1:
		err = fmt.Errorf("the size %.40q is not a number of %s", cell, l.sizeUnit)
	case l.oneCellEach && ok && isCell(value):
		value = math.Copysign(1, value)
	case l.oneCellEach:
		err = fmt.Errorf("the size %.40q is not 1 or -1, as in a trace of cells; --trace-format plain reads bytes", cell)
	case l.bytesPerUnit <= 1:
		value, err = parseBytes(cell, l.decimalMark)
	}
	if err != nil {
		return nil, 0, err
	}
	value = math.Round(value * l.bytesPerUnit)
	if math.Abs(value) > maxLength {
		return nil, 0, fmt.Errorf("the size %.40q is over the limit of %d bytes", cell, maxLength)
	}
	if from.kind == ipv6Payload && value >= 0 {
		value += ipv6Header
	}
	return from, int(value), nil
}

func (l *layout) parseDirection(cell string) (up bool, err error) {
	value, numeric := parseNumber(cell)
	truth, isTruth := truthWords[strings.ToLower(cell)]
	up, isWord := directionWords[squeeze(cell)]
	switch {
	case isMissing(cell):
		return false, errors.New("the direction is missing")
	case numeric && value == 0 && l.direction.hasNegative(): // neither 1 nor -1
		return false, padding
	case l.options.UplinkValue != "":
		want, ok := parseNumber(l.options.UplinkValue)
		sameNumber := ok && numeric && value == want
		return sameNumber || strings.EqualFold(cell, l.options.UplinkValue), nil
	case l.isFlag && isTruth:
		return truth == l.trueIsUp, nil
	case !l.isFlag && isSign(value):
		return value > 0, nil
	case isWord:
		return up, nil
	}
	return false, ambiguous{fmt.Errorf(
		"the direction %.40q could mean up or down; give the value of the client's packets with --uplink-value", cell)}
}

var (
	protocolNumbers = map[string]uint8{"tcp": ProtoTCP, "6": ProtoTCP, "udp": ProtoUDP, "17": ProtoUDP}
	summaryPorts    = regexp.MustCompile(`^(\d+) *(?:→|>) *(\d+)`)
)

// parseEnds reads a row's addresses and ports. It leaves them invalid for a frame that is not IP.
func (l *layout) parseEnds(cells []string, row *Headers) {
	if l.sources == nil {
		return
	}
	_, protocol := firstOf(l.protocols, cells)
	src, proto := l.parseEnd(cells, l.sources, l.sourcePorts)
	dst, _ := l.parseEnd(cells, l.targets, l.targetPorts)
	isARP := strings.EqualFold(protocol, "arp") && !l.hosts.byMAC
	if !src.IsValid() || !dst.IsValid() || isARP {
		return
	}
	row.Src, row.SrcPort, row.Dst, row.DstPort = src.Addr(), src.Port(), dst.Addr(), dst.Port()
	if src.Port() != 0 { // Without ports, a protocol would only split one conversation in two.
		row.Proto = cmp.Or(proto, protocolNumbers[strings.ToLower(protocol)])
	}
	_, summary := firstOf(l.summaries, cells)
	row.Opens = strings.Contains(summary, "[SYN]") || strings.HasPrefix(summary, "Client Hello")
	ports := summaryPorts.FindStringSubmatch(summary)
	if ports != nil && parsePort(ports[1]) >= 1024 && parsePort(ports[2]) < 1024 {
		row.Opens = true
	}
}

// parseEnd also returns the protocol, if the port's heading names one.
func (l *layout) parseEnd(cells []string, addresses, ports sample) (netip.AddrPort, uint8) {
	_, address := firstOf(addresses, cells)
	address, _, _ = strings.Cut(address, ",")
	end := l.hosts.parse(address)
	from, port := firstOf(ports, cells)
	if from == nil {
		return end, 0
	}
	protocol := strings.ToLower(from.heading[:3])
	return netip.AddrPortFrom(end.Addr(), parsePort(port)), protocolNumbers[protocol]
}

// parsePort gives 0 for a service's name.
func parsePort(cell string) uint16 {
	port, _ := strconv.ParseUint(strings.TrimSuffix(cell, ".0"), 10, 16)
	return uint16(port)
}

// describe fills in what the layout knows.
func (l *layout) describe(r *Reading) {
	timeRole := roleTime
	if l.gaps {
		timeRole = roleGap
	} else if l.signedTime {
		timeRole = roleSignedTime
	}
	r.Columns = map[string]string{}
	for role, c := range map[string]*column{
		timeRole:        l.time,
		roleSize:        l.sizes.first(),
		roleSource:      l.sources.where((*column).hasValues).first(),
		roleDestination: l.targets.where((*column).hasValues).first(),
	} {
		if c != nil {
			r.Columns[role] = c.label()
		}
	}
	if l.fraction != nil {
		r.Columns[timeRole] += " + " + l.fraction.label()
	}
	if l.directionBy == byColumn {
		r.Columns[roleDirection] = l.direction.label()
	}
	r.Direction, r.LinkHeader = l.directionBy, l.linkHeader(l.sizes.first())
	r.TimeUnit, r.SizeUnit = cmp.Or(l.timeUnit, "time of day"), l.sizeUnit
	if l.bytesPerUnit == 1 {
		r.SizeUnit = "bytes"
	} else if l.bytesPerUnit == torCell || isNumber(l.sizeUnit) {
		r.SizeUnit = fmt.Sprintf("cells of %g bytes", l.bytesPerUnit)
	}
}
