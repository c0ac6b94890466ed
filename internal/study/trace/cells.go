package trace

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"
)

const digits = "0123456789"

var (
	minusSigns = strings.NewReplacer("−", "-", "–", "-")

	// grouped matches a number whose thousands are set apart beyond doubt: 1,234.5 or 1.234,5 or 1 234.
	grouped = regexp.MustCompile(
		`^[+-]?[1-9]\d{0,2}(?:(?:(,)\d{3})+\.\d+|(?:(\.)\d{3})+,\d+|(?:([ '’\x{a0}\x{202f}])\d{3})+(?:[.,]\d+)?)$`)
	perhapsGrouped = regexp.MustCompile(`^[+−–-]?[1-9]\d{0,2}([.,])\d{3}$`) // 1,500

	missingWords = []string{"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
	totalWords   = strings.Fields(
		"total totals subtotal grandtotal sum summe gesamt somme totale totaal suma count average mean")
	truthWords = wordsFor("true t yes y 1 1.0", "false f no n 0 0.0")

	// directionWords maps what a direction column may hold, squeezed, to whether the packet goes up. They are also the
	// names of true-or-false columns.
	directionWords = wordsFor(
		"up uplink upstream upload ul out outgoing outbound egress sent send s sn sp tx c2s cs fromclient toserver "+
			"clienttoserver clientserver client forward fwd request +",
		"down downlink downstream download dl in incoming inbound ingress received receive recv r rn rp rx s2c sc "+
			"fromserver toclient servertoclient serverclient server backward bwd response -")
)

func wordsFor(yes, no string) map[string]bool {
	words := map[string]bool{}
	for word := range strings.FieldsSeq(yes) {
		words[word] = true
	}
	for word := range strings.FieldsSeq(no) {
		words[word] = false
	}
	return words
}

// squeeze puts a cell into lower case, and takes the punctuation out of one that is more than a sign.
func squeeze(cell string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) || len(cell) == 1 {
			return unicode.ToLower(c)
		}
		return -1
	}, cell)
}

func isDirection(cell string) bool {
	_, known := directionWords[squeeze(cell)]
	return known
}

func isTruth(cell string) bool {
	_, known := truthWords[strings.ToLower(cell)]
	return known
}

func isTotal(cell string) bool {
	return len(cell) >= 3 && len(cell) <= 12 && cell[0] > '9' && slices.Contains(totalWords, squeeze(cell))
}

// isMissing reports whether a cell holds what programs write where there is no value.
func isMissing(cell string) bool {
	return len(cell) <= 4 && slices.Contains(missingWords, strings.ToLower(cell))
}

// isFiller reports whether a row holds only what arrays are padded with: 0 and NaN, or -1.
func isFiller(cells []string) bool {
	zeros, minusOnes := true, true
	for i := 0; i < len(cells) && (zeros || minusOnes); i++ {
		value, ok := parseNumber(cells[i])
		isZero := ok && value == 0
		zeros = zeros && (isZero || isMissing(cells[i]))
		minusOnes = minusOnes && value == -1
	}
	return zeros || minusOnes
}

func isNumber(cell string) bool {
	_, ok := parseNumber(cell)
	return ok
}

// isValue reports whether a cell could be a time or a size.
func isValue(cell string) bool { return isNumber(cell) || isClock(cell) }

// isCell knows the values of Wang's format: 1 and -1, and the 888 and 999 with which defences mark their dummies.
func isCell(value float64) bool  { return slices.Contains([]float64{0, 1, 888, 999}, math.Abs(value)) }
func isSign(value float64) bool  { return math.Abs(value) == 1 }
func isWhole(value float64) bool { return value == math.Trunc(value) }

// plainNumber respells a number from a spreadsheet, such as −1 234,5, for strconv.
func plainNumber(cell string) string {
	if !strings.ContainsFunc(cell, func(c rune) bool { return c < '-' || c > '9' }) {
		return cell
	}
	cell = minusSigns.Replace(width.Narrow.String(cell))
	marks := grouped.FindStringSubmatch(cell)
	if marks != nil {
		cell = strings.ReplaceAll(cell, marks[1]+marks[2]+marks[3], "")
	}
	return strings.Replace(cell, ",", ".", 1)
}

// parseNumber reads a finite number.
func parseNumber(cell string) (float64, bool) {
	last, _ := utf8.DecodeLastRuneInString(cell)
	if cell == "" || unicode.IsLetter(last) { // Words are common, and strconv's error for them is slow.
		return 0, false
	}
	value, err := strconv.ParseFloat(plainNumber(cell), 64)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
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
		marks := perhapsGrouped.FindStringSubmatch(cell)
		if marks != nil && decimalMark == "" && isWhole(value) {
			return 0, fmt.Errorf("the size %.40q may mean %g or %[2]g000 bytes; write it without the mark", cell, value)
		}
		if marks != nil && marks[1] != decimalMark {
			value = math.Round(value * 1000)
		}
	}
	if !ok || !isWhole(value) {
		return 0, fmt.Errorf("the size %.40q is not a whole number of bytes, such as 60 or -1500", cell)
	}
	return value, nil
}
