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

// A layout says how a text trace's rows become packets. It also holds what one row hands on to the next.
type layout struct {
	width int
	named bool // by a header

	time, fraction           *column // the second is added to the first, if there is one
	timeShift, fractionShift int     // the powers of ten that turn them into seconds
	gaps, signedTime, clock  bool

	sizes        []sizeColumn // the first that has a value counts; with none, each packet is one unit
	sizeUnit     string
	bytesPerUnit float64
	oneCellEach  bool // only the sign of a size counts

	directionBy      string
	direction        *column
	isFlag, trueIsUp bool
	uplinkValue      string

	// Of each of these, the first column that has a value counts.
	sources, targets, sourcePorts, targetPorts, protocols, summaries []*column

	hosts       hosts
	calendar    calendar
	decimalMark byte      // as the times have shown it, or 0
	elapsed     time.Time // the sum of the gaps; zero before the first row
	sum         int       // of the sizes as they are written
	sumsUp      bool      // the last size was the sum of those before it
}

type sizeColumn struct {
	*column
	kind       sizeKind
	linkHeader int
}

// textRow is what a row says beyond the time and the size.
type textRow struct {
	ipLength   int
	up, stated bool // stated: the row says which way it goes, so its addresses are not asked
	src, dst   netip.AddrPort
	proto      uint8
	fromClient bool // Wireshark's summary shows that the sender is the connection's client
}

// A notPacket is the error for a row that is no packet, as opposed to a damaged one. It is a key of Reading.LeftOut.
type notPacket string

func (n notPacket) Error() string { return string(n) }

const (
	totalRow  notPacket = "total"
	textOnly  notPacket = "text"
	sizeless  notPacket = "no_size"
	emptySize notPacket = "size_0"
	damaged   notPacket = "damaged" // only with SkipBadRows
)

var totalWords = strings.Fields("total totals subtotal grandtotal sum summe gesamt somme totale totaal suma count average mean")

func isTotal(cell string) bool {
	return len(cell) >= 3 && len(cell) <= 12 && cell[0] > '9' && slices.Contains(totalWords, squeeze(cell))
}

// firstOf returns the first of the columns that has a value in this row, and that value.
func firstOf(columns []*column, cells []string) (*column, string) {
	for _, c := range columns {
		if v := cellAt(cells, c.index); !isMissing(v) {
			return c, v
		}
	}
	return nil, ""
}

// parse reads one packet from a row's cells.
func (l *layout) parse(cells []string, r *Record) error {
	if slices.ContainsFunc(cells, isTotal) {
		return totalRow
	}
	size, sizeCell := l.sizeCell(cells)
	at, negativeTime, err := l.parseTime(cells)
	if err != nil {
		written, sizeErr := parseSize(sizeCell, l.decimalMark)
		switch {
		case sizeErr == nil && written == l.sum && max(written, -written) > 1500:
			return totalRow
		case sizeErr != nil && (l.sizes != nil || !strings.ContainsAny(cellAt(cells, l.time.index), digits)):
			return textOnly
		}
		return err
	}
	spills := len(l.summaries) > 0 && l.summaries[0].index == l.width-1 // TShark does not quote the commas of its summary.
	if len(cells) > l.width && !spills {
		return fmt.Errorf("it has %d columns, not %d; with decimal commas, separate the columns by semicolons", len(cells), l.width)
	}
	length, err := l.parseLength(size, sizeCell)
	if err != nil {
		return err
	}
	negativeSize := length < 0
	length = max(length, -length)
	row := textRow{ipLength: length - size.linkHeader, stated: l.directionBy != byAddresses}
	if row.ipLength <= 0 {
		return fmt.Errorf("the size %d is no more than a link header of %d bytes; --link-header 0 takes sizes as they are", length, size.linkHeader)
	}
	switch turned := l.uplinkValue == "-1"; l.directionBy {
	case byColumn:
		cell := cellAt(cells, l.direction.index)
		if row.up, err = l.parseDirection(cell); err != nil {
			return err
		}
		if row.up && negativeSize && l.uplinkValue == "" {
			return fmt.Errorf("the direction %.40q contradicts the size's sign; --uplink-value trusts the direction, and --columns direction=none the sign", cell)
		}
	case byTimeSign:
		row.up = negativeTime == turned
	default:
		row.up = negativeSize == turned
	}
	if l.sources != nil {
		l.parseEnds(cells, &row)
	}
	*r = Record{Time: at, Timed: true, Length: length, LinkType: LinkText, row: row}
	return nil
}

func (l *layout) parseTime(cells []string) (at time.Time, negative bool, err error) {
	cell := cellAt(cells, l.time.index)
	if l.clock {
		if at, ok := l.calendar.parse(cell); ok {
			return at, false, nil
		}
		return at, false, fmt.Errorf("the time %.40q is not a date and time such as 2026-03-14 09:26:53.07", cell)
	}
	if l.gaps && l.elapsed.IsZero() {
		if l.elapsed = time.Unix(0, 0); isMissing(cell) { // The first packet has no gap before it.
			return l.elapsed, false, nil
		}
	}
	n, ok := parseNumber(cell, l.timeShift)
	if !ok {
		return at, false, fmt.Errorf("the time %.40q is not a number", cell)
	}
	l.decimalMark = cmp.Or(n.mark, l.decimalMark)
	if l.signedTime && n.negative {
		n.whole, n.nanos = -n.whole, -n.nanos
	}
	if l.fraction != nil {
		cell = cellAt(cells, l.fraction.index)
		part, ok := parseNumber(cell, l.fractionShift)
		if !ok || part.whole != 0 {
			return at, false, fmt.Errorf("%.40q is not a fraction of a second; --columns time=NAME uses one column alone", cell)
		}
		n.nanos += part.nanos
	}
	if !l.gaps {
		return time.Unix(n.whole, n.nanos), n.negative, nil
	}
	l.elapsed = time.Unix(l.elapsed.Unix()+n.whole, int64(l.elapsed.Nanosecond())+n.nanos)
	return l.elapsed, n.negative, nil
}

// sizeCell finds a row's size. Where a packet quotes another, as ICMP errors do, TShark lists the values of both.
func (l *layout) sizeCell(cells []string) (sizeColumn, string) {
	for _, s := range l.sizes {
		if cell := cellAt(cells, s.index); !isMissing(cell) {
			if _, source := firstOf(l.sources, cells); strings.Contains(source, ",") {
				cell, _, _ = strings.Cut(cell, ",")
			}
			return s, cell
		}
	}
	return sizeColumn{}, ""
}

// parseLength returns a packet's bytes, with the sign that the row gives them.
func (l *layout) parseLength(size sizeColumn, cell string) (length int, err error) {
	switch {
	case l.sizes == nil:
		return max(int(l.bytesPerUnit), 1), nil
	case cell == "":
		return 0, sizeless
	case l.bytesPerUnit == 1 && !l.oneCellEach || l.bytesPerUnit < 1:
		length, err = parseSize(cell, l.decimalMark)
		l.sumsUp, l.sum = length == l.sum, l.sum+length
		length = int(math.Round(float64(length) * l.bytesPerUnit))
	default:
		n, ok := parseNumber(cell, 0)
		count := n.float()
		if l.oneCellEach && isCell(cell) {
			count = math.Copysign(1, count)
		} else if l.oneCellEach && ok && count != 0 {
			return 0, fmt.Errorf("the size %.40q is not 1 or -1, as it is in a trace of cells; --trace-format plain reads sizes as bytes", cell)
		}
		if !ok || math.Abs(count*l.bytesPerUnit) > maxLength {
			return 0, fmt.Errorf("the size %.40q is not a number of %s", cell, l.sizeUnit)
		}
		length = int(math.Round(count * l.bytesPerUnit))
	}
	if size.kind == ipv6Payload && length >= 0 {
		length += ipv6Header
	}
	if length == 0 && err == nil {
		err = emptySize
	}
	return length, err
}

func (l *layout) parseDirection(cell string) (up bool, err error) {
	n, numeric := parseNumber(cell, 0)
	switch {
	case isMissing(cell):
		return false, errors.New("the direction is missing")
	case l.uplinkValue != "":
		want, ok := parseNumber(l.uplinkValue, 0)
		return strings.EqualFold(cell, l.uplinkValue) || ok && numeric && n.float() == want.float(), nil
	case l.isFlag:
		if truth, ok := truthWords[strings.ToLower(cell)]; ok {
			return truth == l.trueIsUp, nil
		}
	case numeric && math.Abs(n.float()) == 1:
		return !n.negative, nil
	case cell == "+" || cell == "-":
		return cell == "+", nil
	}
	if up, ok := directionWords[squeeze(cell)]; ok {
		return up, nil
	}
	return false, ambiguous{fmt.Errorf("the direction %.40q could mean up or down; give the value of the client's packets with --uplink-value", cell)}
}

// ambiguous marks an error that skipping the row would not mend, since it holds for a whole direction.
type ambiguous struct{ error }

var (
	protocolNumbers = map[string]uint8{"tcp": ProtoTCP, "6": ProtoTCP, "udp": ProtoUDP, "17": ProtoUDP}
	summaryPorts    = regexp.MustCompile(`^(\d+) *(?:→|>) *(\d+)`)
)

// parseEnds reads a row's addresses and ports. It leaves them invalid for a frame that is not IP.
func (l *layout) parseEnds(cells []string, row *textRow) {
	_, protocol := firstOf(l.protocols, cells)
	if strings.EqualFold(protocol, "arp") && !l.hosts.byMAC {
		return
	}
	var proto uint8
	end := func(addresses, ports []*column) netip.AddrPort {
		_, cell := firstOf(addresses, cells)
		cell, _, _ = strings.Cut(cell, ",")
		end := l.hosts.parse(cell)
		if col, cell := firstOf(ports, cells); col != nil {
			port, _ := strconv.ParseUint(strings.TrimSuffix(cell, ".0"), 10, 16) // A service's name counts as no port.
			end, proto = netip.AddrPortFrom(end.Addr(), uint16(port)), protocolNumbers[col.name[0]]
		}
		return end
	}
	src, dst := end(l.sources, l.sourcePorts), end(l.targets, l.targetPorts)
	if !src.IsValid() || !dst.IsValid() {
		return
	}
	if row.src, row.dst = src, dst; src.Port() != 0 { // Without ports, a protocol would only split one conversation in two.
		row.proto = cmp.Or(proto, protocolNumbers[strings.ToLower(protocol)])
	}
	_, summary := firstOf(l.summaries, cells)
	row.fromClient = strings.Contains(summary, "[SYN]") || strings.HasPrefix(summary, "Client Hello")
	if m := summaryPorts.FindStringSubmatch(summary); m != nil {
		from, _ := strconv.Atoi(m[1])
		to, _ := strconv.Atoi(m[2])
		row.fromClient = row.fromClient || from >= 1024 && to < 1024
	}
}

// describe fills in what the layout knows.
func (l *layout) describe(r *Reading) {
	timeRole := roleTime
	if l.gaps {
		timeRole = roleGap
	} else if l.signedTime {
		timeRole = roleSignedTime
	}
	r.Columns, r.Direction = map[string]string{timeRole: l.time.label()}, l.directionBy
	if l.fraction != nil {
		r.Columns[timeRole] += " + " + l.fraction.label()
	}
	if r.TimeUnit = [...]string{"s", "ms", "us", "ns"}[-l.timeShift/3]; l.clock {
		r.TimeUnit = "time of day"
	}
	switch r.SizeUnit = l.sizeUnit; {
	case l.bytesPerUnit == 1:
		r.SizeUnit = "bytes"
	case l.oneCellEach || l.sizes == nil || l.bytesPerUnit == torCell || isNumber(l.sizeUnit):
		r.SizeUnit = fmt.Sprintf("cells of %g bytes", l.bytesPerUnit)
	}
	if l.sizes != nil {
		r.Columns[roleSize], r.LinkHeader = l.sizes[0].label(), l.sizes[0].linkHeader
	}
	if l.directionBy == byColumn {
		r.Columns[roleDirection] = l.direction.label()
	}
	for role, columns := range map[string][]*column{roleSource: l.sources, roleDestination: l.targets} {
		if i := slices.IndexFunc(columns, func(c *column) bool { return len(c.values) > 0 }); i >= 0 {
			r.Columns[role] = columns[i].label()
		}
	}
}
