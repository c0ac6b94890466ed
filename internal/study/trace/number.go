package trace

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/width"
)

const digits = "0123456789"

var (
	numberSpelling  = strings.NewReplacer("−", "-", "–", "-", " ", "", "\u00a0", "", "\u202f", "", "'", "", "’", "")
	groupedFraction = regexp.MustCompile(`^[+-]?\d{1,3}(?:(?:(,)\d{3})+\.|(?:(\.)\d{3})+,)\d+$`) // 1,234.5
	groupedWhole    = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}([.,])\d{3}$`)                       // 1,500
	missingWords    = []string{"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
)

// plainNumber respells a number from a spreadsheet, such as −1 234,5, for strconv.
func plainNumber(cell string) string {
	if !strings.ContainsFunc(cell, func(c rune) bool { return c < '-' || c > '9' }) {
		return cell
	}
	cell = numberSpelling.Replace(width.Narrow.String(cell))
	marks := groupedFraction.FindStringSubmatch(cell)
	if marks != nil {
		cell = strings.ReplaceAll(cell, marks[1]+marks[2], "")
	}
	return strings.Replace(cell, ",", ".", 1)
}

// parseNumber reads a finite number.
func parseNumber(cell string) (float64, bool) {
	value, err := strconv.ParseFloat(plainNumber(cell), 64)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}

func isNumber(cell string) bool {
	_, ok := parseNumber(cell)
	return ok
}

// isMissing reports whether a cell holds what programs write where there is no value.
func isMissing(cell string) bool {
	return len(cell) <= 4 && slices.Contains(missingWords, strings.ToLower(cell))
}

// parseDuration reads a number of s, ms, us or ns.
func parseDuration(cell, unit string) (time.Duration, bool) {
	const exactInFloat, longest = 1 << 50, 9e18 // nanoseconds
	value, ok := parseNumber(cell)
	nanos := value * float64(timeUnits[unit])
	if math.Abs(nanos) > exactInFloat && !strings.ContainsAny(cell, "eE") {
		exact, err := time.ParseDuration(plainNumber(cell) + unit)
		return exact, err == nil
	}
	return time.Duration(math.Round(nanos)), ok && math.Abs(nanos) < longest
}

// parseBytes reads a signed whole number. In 1.500 or 1,500 the mark groups thousands, unless it is the decimal mark.
func parseBytes(cell, decimalMark string) (float64, error) {
	value, ok := parseNumber(cell)
	if strings.ContainsAny(cell, ".,") {
		grouped := groupedWhole.FindStringSubmatch(numberSpelling.Replace(cell))
		if grouped != nil && decimalMark == "" && isWhole(value) {
			return 0, fmt.Errorf("the size %.40q may mean %g or %[2]g000 bytes; write it without the mark", cell, value)
		}
		if grouped != nil && grouped[1] != decimalMark {
			value = math.Round(value * 1000)
		}
	}
	if !ok || !isWhole(value) {
		return 0, fmt.Errorf("the size %.40q is not a whole number of bytes, such as 60 or -1500", cell)
	}
	return value, nil
}

func isWhole(value float64) bool { return value == math.Trunc(value) }
