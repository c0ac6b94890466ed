package trace

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"
)

// columns says where a text trace keeps what. An index of -1 is a column that it lacks.
type columns struct {
	separator                       byte
	named                           bool // by a header
	count                           int
	time, size, direction, src, dst int
	timeShift                       int  // the power of ten that turns the times into seconds
	decimalMark                     byte // as the times have shown it, or 0
}

var plainColumns = columns{count: 2, time: 0, size: 1, direction: -1, src: -1, dst: -1}

var timeUnits = map[string]int{
	"ms": -3, "msec": -3, "millis": -3, "milliseconds": -3,
	"us": -6, "µs": -6, "μs": -6, "usec": -6, "micros": -6, "microseconds": -6,
	"ns": -9, "nsec": -9, "nanos": -9, "nanoseconds": -9,
}

// directions maps what a direction column may hold to whether the packet goes up.
var directions = map[string]bool{
	"up": true, "uplink": true, "out": true, "outgoing": true, "sent": true, "s": true, "tx": true, "1": true, "+1": true, "+": true,
	"down": false, "downlink": false, "in": false, "incoming": false, "received": false, "r": false, "rx": false, "-1": false, "-": false,
}

func isLetter(c rune) bool { return unicode.IsLetter(c) }

// parseHeader recognises a line that names a time column and a size column.
func parseHeader(line string) (columns, bool) {
	line = strings.TrimPrefix(strings.TrimLeft(line, " "), "#")
	c := columns{separator: separatorOf(line), named: true, time: -1, size: -1, direction: -1, src: -1, dst: -1}
	fields := split(nil, line, c.separator)
	c.count = len(fields)
	for i, field := range fields {
		words := strings.FieldsFunc(strings.ToLower(field), func(c rune) bool { return !isLetter(c) })
		has := func(names ...string) bool {
			return slices.ContainsFunc(words, func(w string) bool { return slices.Contains(names, w) })
		}
		unit := slices.IndexFunc(words, func(w string) bool { return timeUnits[w] != 0 })
		switch {
		case c.size < 0 && has("size", "bytes", "length", "len", "signedbytes", "packetsize"):
			c.size = i
		case c.time < 0 && !has("delta") && (unit >= 0 || has("time", "timestamp", "seconds", "sec", "secs", "t", "ts")):
			c.time = i
			if unit >= 0 {
				c.timeShift = timeUnits[words[unit]]
			}
		case has("direction", "dir"):
			c.direction = i
		case has("source", "src") && !has("port"):
			c.src = i
		case has("destination", "dst") && !has("port"):
			c.dst = i
		}
	}
	prose := c.separator == ' ' && c.count > 3 // a title or comment that happens to hold both words
	return c, c.time >= 0 && c.size >= 0 && !prose
}

// parse reads one packet from a line's fields.
func (c *columns) parse(fields []string, r *Record) error {
	switch {
	case len(fields) <= max(c.time, c.size, c.direction):
		return errors.New("a column is missing; " + textForm)
	case len(fields) > c.count:
		return fmt.Errorf("it has %d columns, not %d; name them in a header, such as \"time,size,direction\", "+
			"and with decimal commas separate them by semicolons", len(fields), c.count)
	}
	when, ok := parseNumber(fields[c.time], c.timeShift)
	if !ok {
		return fmt.Errorf("the time %.40q is not a number of seconds", fields[c.time])
	}
	if when.mark != 0 {
		c.decimalMark = when.mark
	}
	size, err := parseSize(fields[c.size], c.decimalMark)
	if err != nil {
		return err
	}
	row := textRow{up: size > 0}
	if c.direction >= 0 {
		up, ok := directions[strings.ToLower(fields[c.direction])]
		if !ok || up && size < 0 {
			return fmt.Errorf("the direction %.40q is unknown or contradicts the size's sign; write up or down", fields[c.direction])
		}
		row.up = up
	}
	if min(c.src, c.dst) >= 0 && max(c.src, c.dst) < len(fields) {
		src, err1 := netip.ParseAddr(fields[c.src])
		dst, err2 := netip.ParseAddr(fields[c.dst])
		if err1 == nil && err2 == nil {
			row.src, row.dst = src.WithZone(""), dst.WithZone("")
		}
	}
	*r = Record{Time: time.Unix(when.whole, when.nanos), Timed: true, Length: max(size, -size), LinkType: LinkText, row: row}
	return nil
}

// parseSize reads a signed number of bytes. In 1.500 or 1,500 the mark groups thousands, unless the times
// show that it is the decimal mark.
func parseSize(field string, decimalMark byte) (int, error) {
	n, ok := parseNumber(field, 0)
	if ok && n.mark != 0 && n.mark != decimalMark && n.decimals == 3 {
		if decimalMark == 0 && n.nanos == 0 {
			return 0, fmt.Errorf("the size %.40q may mean %d or %[2]d000 bytes; write it without the mark", field, n.whole)
		}
		n, ok = parseNumber(field, 3)
	}
	if !ok || n.nanos != 0 || n.whole == 0 || max(n.whole, -n.whole) > maxLength {
		return 0, fmt.Errorf("the size %.40q is not a whole number of bytes, from 1 to %d, with or without a sign", field, maxLength)
	}
	return int(n.whole), nil
}

// A number is exact to nine decimals, which a float64 of seconds since 1970 is not. Both parts carry the sign.
type number struct {
	whole, nanos int64
	mark         byte // the decimal mark, or 0
	decimals     int
}

var numberSpelling = strings.NewReplacer("−", "-", "–", "-", " ", "", "\u00a0", "", "\u202f", "", "'", "", "’", "")

// parseNumber reads a decimal number as people and spreadsheets write it, and multiplies it by 10^shift.
func parseNumber(s string, shift int) (n number, ok bool) {
	if strings.ContainsFunc(s, func(c rune) bool { return c < '+' || c > '9' }) {
		s = numberSpelling.Replace(width.Narrow.String(s))
		if len(s) > 2 && s[0] == '(' && s[len(s)-1] == ')' {
			s = "-" + s[1:len(s)-1]
		}
		if i := strings.IndexAny(s, "eE"); i >= 0 {
			exponent, err := strconv.ParseInt(s[i+1:], 10, 8)
			if err != nil {
				return n, false
			}
			s, shift = s[:i], shift+int(exponent)
		}
	}
	s, negative := strings.CutPrefix(s, "-")
	if !negative {
		s, negative = strings.CutSuffix(strings.TrimPrefix(s, "+"), "-")
	}
	whole, fraction := s, ""
	if i := strings.LastIndexAny(s, ".,"); i >= 0 {
		n.mark, whole, fraction = s[i], s[:i], s[i+1:]
		if j := strings.IndexAny(whole, ".,"); j >= 0 { // 1,234.5
			if whole[j] == n.mark || (len(whole)-j)%4 != 0 {
				return n, false
			}
			whole = strings.ReplaceAll(whole, whole[j:j+1], "")
		}
	}
	n.decimals = len(fraction)
	all, point := whole+fraction, len(whole)+shift
	if all == "" || strings.ContainsFunc(all, func(c rune) bool { return c < '0' || c > '9' }) {
		return n, false
	}
	digit := func(i int) int64 {
		if i < 0 || i >= len(all) {
			return 0
		}
		return int64(all[i] - '0')
	}
	for i := range point {
		if n.whole >= math.MaxInt64/100 {
			return n, false
		}
		n.whole = n.whole*10 + digit(i)
	}
	for i := range 9 {
		n.nanos = n.nanos*10 + digit(point+i)
	}
	if digit(point+9) >= 5 { // 0.2999999999999 was 0.3 before it went through a float
		if n.nanos++; n.nanos == 1e9 {
			n.whole, n.nanos = n.whole+1, 0
		}
	}
	if negative {
		n.whole, n.nanos = -n.whole, -n.nanos
	}
	return n, true
}
