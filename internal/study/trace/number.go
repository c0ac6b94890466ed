package trace

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"golang.org/x/text/width"
)

const digits = "0123456789"

// isNumber reports whether a cell holds a number, up to the nanoseconds since 1970.
func isNumber(cell string) bool { _, ok := parseNumber(cell, -9); return ok }

func isWhole(cell string) bool {
	n, ok := parseNumber(cell, 0)
	return ok && n.nanos == 0 || cell != "" && strings.Trim(cell, digits) == ""
}

func isNegative(cell string) bool { n, _ := parseNumber(cell, -9); return n.negative }

// isMissing reports whether a cell holds what programs write where there is no value.
func isMissing(cell string) bool {
	if cell == "" || cell[0] >= '0' && cell[0] <= '9' || len(cell) > 4 {
		return cell == ""
	}
	switch strings.ToLower(cell) {
	case "nan", "na", "n/a", "#n/a", "<na>", "null", "none":
		return true
	}
	return false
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
	if !ok || n.nanos != 0 || max(n.whole, -n.whole) > maxLength {
		return 0, fmt.Errorf("the size %.40q is not a whole number of bytes, up to %d, with or without a sign", field, maxLength)
	}
	return int(n.whole), nil
}

// A number is exact to nine decimals, which a float64 of seconds since 1970 is not. Both parts carry the sign.
type number struct {
	whole, nanos int64
	mark         byte // the decimal mark, or 0
	decimals     int
	negative     bool // also for -0
}

func (n number) float() float64 { return float64(n.whole) + float64(n.nanos)/1e9 }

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
		n.whole, n.nanos, n.negative = -n.whole, -n.nanos, true
	}
	return n, true
}
