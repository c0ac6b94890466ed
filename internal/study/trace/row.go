package trace

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
)

// cell returns a role's value in a row, and the column that it is from, or nil.
func (l *layout) cell(cells []string, r role) (string, *column) {
	for _, c := range l.columns[r] {
		if !isMissing(cellAt(cells, c.index)) {
			return cells[c.index], c
		}
	}
	return "", nil
}

// parse reads one packet from a row's cells. The error is a notPacket for a row that is something else.
func (t *table) parse(cells []string, r *Record) error {
	if t.isPadding(cells) {
		return padding
	}
	if t.isTotal(cells) {
		return totalRow
	}
	at, negativeTime, err := t.parseTime(cells)
	if err != nil && !slices.ContainsFunc(cells, isValue) {
		// Where the time is the only number, one with a digit in it is a damaged packet.
		if t.columns[sizeRole] != nil || !strings.ContainsAny(cellAt(cells, t.time.index), digits) {
			return textOnly
		}
	}
	*r = Record{Time: at, Timed: true, LinkType: LinkText, row: Headers{Known: true}}
	addressed := t.columns[sourceRole] != nil
	if addressed {
		t.parseEnds(cells, &r.row)
	}
	if err == nil {
		err = t.parseSizeAndDirection(cells, negativeTime, r)
	}
	_, harmless := err.(notPacket)
	if err != nil && !harmless && addressed && !r.row.Src.IsValid() {
		return notIP
	}
	return err
}

func (t *table) parseTime(cells []string) (at time.Time, negative bool, err error) {
	cell := cellAt(cells, t.time.index)
	if t.time.content == clocks {
		at, err = t.calendar.parse(cell)
		return at, false, err
	}
	if t.gaps && t.elapsed == 0 && isMissing(cell) { // The first packet has no gap before it.
		cell = "0"
	}
	value, ok := parseDuration(cell, t.reading.TimeUnit)
	if !ok {
		return at, false, fmt.Errorf("the time %.40q is not a number, or is too large", cell)
	}
	if t.signedTime {
		value, negative = value.Abs(), strings.HasPrefix(plainNumber(cell), "-")
	}
	if t.fraction != nil {
		cell = cellAt(cells, t.fraction.index)
		part, ok := parseDuration(cell, t.fraction.knownUnit())
		if !ok || part >= time.Second {
			return at, false, fmt.Errorf("%.40q is not a fraction of a second; --columns time=NAME uses one column", cell)
		}
		value += part
	}
	if t.gaps {
		value += t.elapsed
	}
	t.elapsed = value
	return time.Unix(0, int64(value)), negative, nil
}

func (l *layout) parseSizeAndDirection(cells []string, negativeTime bool, r *Record) error {
	// The last column may be TShark's summary, whose commas and spaces it does not quote.
	width := len(l.sample)
	if len(cells) > width && l.sample[width-1].role != summaryRole && len(l.options.Columns) == 0 {
		return fmt.Errorf("it has %d columns, not %d; with decimal commas, separate the columns by semicolons",
			len(cells), width)
	}
	sizes, length, err := l.parseSize(cells)
	if err != nil {
		return err
	}
	r.Length = max(length, -length)
	r.row.IPLength = r.Length - l.linkHeader(sizes)
	if r.row.IPLength <= 0 {
		return notIP
	}
	turned := l.options.UplinkValue == "-1"
	switch l.reading.Direction {
	case byTimeSign:
		r.row.Up = negativeTime == turned
	case byColumn:
		r.row.Up, err = l.parseDirection(cells)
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
	if l.columns[sizeRole] == nil {
		return nil, max(int(l.bytesPerUnit), 1), nil
	}
	cell, from := l.cell(cells, sizeRole)
	source, _ := l.cell(cells, sourceRole)
	if strings.Contains(source, ",") { // Where a packet quotes another, as ICMP errors do, TShark lists both.
		cell, _, _ = strings.Cut(cell, ",")
	}
	value, ok := parseNumber(cell)
	switch {
	case from == nil:
		err = sizeless
	case ok && value == 0 && from.extra >= 0:
		err = emptySize
	case !ok && l.bytesPerUnit > 1:
		err = fmt.Errorf("the size %.40q is not a number of %s", cell, l.reading.SizeUnit)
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
	if from.extra < 0 && value >= 0 {
		value -= float64(from.extra)
	}
	return from, int(value), nil
}

func (l *layout) parseDirection(cells []string) (up bool, err error) {
	column := l.columns[directionRole][0]
	cell := cellAt(cells, column.index)
	value, numeric := parseNumber(cell)
	truth, isTruth := truthWords[strings.ToLower(cell)]
	up, isWord := directionWords[squeeze(cell)]
	switch {
	case isMissing(cell):
		return false, errors.New("the direction is missing")
	case numeric && value == 0 && column.hasNegative(): // neither 1 nor -1
		return false, padding
	case l.options.UplinkValue != "":
		want, ok := parseNumber(l.options.UplinkValue)
		sameNumber := ok && numeric && value == want
		return sameNumber || strings.EqualFold(cell, l.options.UplinkValue), nil
	case column.isFlag && isTruth:
		return truth == column.trueIsUp, nil
	case !column.isFlag && isSign(value):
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
func (t *table) parseEnds(cells []string, row *Headers) {
	protocol, _ := t.cell(cells, protocolRole)
	src, proto := t.parseEnd(cells, sourceRole, sourcePortRole)
	dst, _ := t.parseEnd(cells, targetRole, targetPortRole)
	isARP := strings.EqualFold(protocol, "arp") && !t.byMAC
	if !src.IsValid() || !dst.IsValid() || isARP {
		return
	}
	row.Src, row.SrcPort, row.Dst, row.DstPort = src.Addr(), src.Port(), dst.Addr(), dst.Port()
	if src.Port() != 0 { // Without ports, a protocol would only split one conversation in two.
		row.Proto = cmp.Or(proto, protocolNumbers[strings.ToLower(protocol)])
	}
	summary, _ := t.cell(cells, summaryRole)
	ports := summaryPorts.FindStringSubmatch(summary)
	toService := ports != nil && parsePort(ports[1]) >= 1024 && parsePort(ports[2]) < 1024
	row.Opens = toService || strings.Contains(summary, "[SYN]") || strings.HasPrefix(summary, "Client Hello")
}

// parseEnd also returns the protocol, if the port's heading names one.
func (t *table) parseEnd(cells []string, addressRole, portRole role) (netip.AddrPort, uint8) {
	address, _ := t.cell(cells, addressRole)
	address, _, _ = strings.Cut(address, ",")
	end := parseHost(address, t.byMAC, t.reader.hostNames)
	port, from := t.cell(cells, portRole)
	if from == nil {
		return end, 0
	}
	protocol := strings.ToLower(from.heading[:min(len(from.heading), 3)])
	return netip.AddrPortFrom(end.Addr(), parsePort(port)), protocolNumbers[protocol]
}
