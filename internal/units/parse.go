// Package units reads and writes rates, times and amounts of data as people type them,
// and makes users' text safe to show.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// DaysPerMonth is the longest month, so that a monthly cost is never understated.
const DaysPerMonth = 31

var (
	quantity = regexp.MustCompile(`^([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(.*)$`)
	prefixes = map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
		"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
		"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12,
	}
	timeUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "nsec": time.Nanosecond,
		"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
		"microsecond": time.Microsecond, "microseconds": time.Microsecond,
		"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
		"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour, "days": 24 * time.Hour,
		"w": 7 * 24 * time.Hour, "week": 7 * 24 * time.Hour, "weeks": 7 * 24 * time.Hour,
	}
)

// split separates a number from its unit, which it returns without spaces.
func split(s, example string) (number float64, unit string, err error) {
	m := quantity.FindStringSubmatch(strings.Join(strings.Fields(s), " "))
	if m == nil {
		return 0, "", fmt.Errorf("%s does not start with a number; write it like %q", Quote(s), example)
	}
	unit = strings.ReplaceAll(m[2], " ", "")
	number, err = strconv.ParseFloat(m[1], 64)
	switch {
	case err != nil:
		return 0, "", fmt.Errorf("%s is too large; write it like %q", Quote(s), example)
	case number < 0:
		return 0, "", fmt.Errorf("%s is negative; write it like %q", Quote(s), example)
	case unit == "":
		return 0, "", fmt.Errorf("%s has no unit; write it like %q", Quote(s), example)
	case strings.ContainsRune(",._'", rune(unit[0])) || unicode.IsDigit(rune(unit[0])):
		return 0, "", fmt.Errorf("%s is ambiguous; use a point for decimals and nothing between thousands, like %q", Quote(s), example)
	}
	return number, unit, nil
}

// cutUnit removes the first of the lower-case suffixes that ends unit in any case, and returns what the rest multiplies by.
func cutUnit(unit string, suffixes ...string) (scale float64, ok bool) {
	for _, suffix := range suffixes {
		if prefix, found := strings.CutSuffix(strings.ToLower(unit), suffix); found {
			scale, ok = prefixes[prefix]
			return scale, ok
		}
	}
	return 0, false
}

// ParseRate reads a rate such as "20mbit", "20 Mbit/s", "20Mbps", "20M" or "2.5MB/s", and returns it in bit/s.
// It refuses a bare number, less than 1 bit/s, and spellings that some read as bits and others as bytes.
func ParseRate(s string) (float64, error) {
	number, unit, err := split(s, "20mbit")
	if err != nil {
		return 0, err
	}
	if strings.HasSuffix(unit, "bps") && unit == strings.ToLower(unit) || strings.HasSuffix(unit, "BPS") {
		prefix := strings.ToUpper(unit[:len(unit)-3])
		if _, ok := prefixes[strings.ToLower(prefix)]; ok {
			return 0, fmt.Errorf("%s could mean bits or bytes (tc reads it as bytes); write \"%g%sbit\" for bits or \"%[2]g%[4]sB/s\" for bytes",
				Quote(s), number, strings.ToLower(prefix), prefix)
		}
	}
	scale, ok := rateScale(unit)
	if !ok {
		return 0, fmt.Errorf(`%s has no known unit of rate; write it like "20mbit", "20 Mbit/s" or "2.5MB/s"`, Quote(s))
	}
	// Twelve digits remove the error of the product, so that every spelling of a rate gives one value.
	bps, _ := strconv.ParseFloat(strconv.FormatFloat(number*scale, 'e', 12, 64), 64)
	if bps < 1 || bps > 1e13 {
		return 0, fmt.Errorf(`%s is out of range; a rate is from 1 bit/s to 10 Tbit/s, like "20mbit"`, Quote(s))
	}
	return bps, nil
}

// rateScale returns the bit/s in one unit.
func rateScale(unit string) (float64, bool) {
	amount, perSecond := unit, false
	for _, suffix := range []string{"/s", "/sec", "/second", "ps"} {
		if n := len(unit) - len(suffix); n > 0 && strings.EqualFold(unit[n:], suffix) {
			amount, perSecond = unit[:n], true
		}
	}
	if scale, ok := cutUnit(amount, "bit", "bits"); ok {
		return scale, true
	}
	if !perSecond {
		return cutUnit(amount, "")
	}
	scale, ok := cutUnit(amount, "byte", "bytes", "b")
	if !strings.HasSuffix(amount, "b") {
		scale *= 8
	}
	return scale, ok
}

// ParseTime reads a time such as "20ms", "20 ms", "0.02s", "500µs" or "1m30s". Zero is allowed; a bare number is not.
func ParseTime(s string) (time.Duration, error) {
	if d, err := time.ParseDuration(s); err == nil && d > 0 {
		return d, nil
	}
	number, unit, err := split(s, "20ms")
	if err != nil {
		return 0, err
	}
	scale, ok := timeUnits[strings.ToLower(unit)]
	if !ok {
		return 0, fmt.Errorf(`%s has no known unit of time; write it like "20ms", "0.02s" or "500us"`, Quote(s))
	}
	ns := math.Round(number * float64(scale))
	if ns >= math.MaxInt64 {
		return 0, fmt.Errorf(`%s is too long; write it like "20ms"`, Quote(s))
	}
	return time.Duration(ns), nil
}
