package units

import (
	"fmt"
	"strings"
)

// A Period is the stretch of the calendar that an amount of data must last.
type Period uint8

// The periods of a budget or a data cap.
const (
	Day Period = iota
	Week
	Month
)

var periods = map[string]Period{"day": Day, "d": Day, "week": Week, "month": Month, "mo": Month}

// String returns "day", "week" or "month".
func (p Period) String() string { return [...]string{"day", "week", "month"}[p] }

// Days returns the period's length. A month counts as DaysPerMonth days.
func (p Period) Days() float64 { return [...]float64{1, 7, DaysPerMonth}[p] }

// ParseDataCap reads an amount of data for a period, such as "300GB/month" or "5 GB per day".
func ParseDataCap(s string) (bytes float64, period Period, err error) {
	const example = "200GB/month"
	words := strings.Fields(s)
	for i, word := range words {
		if strings.EqualFold(word, "per") || strings.EqualFold(word, "a") {
			words[i] = "/"
		}
	}
	number, unit, err := split(strings.Join(words, " "), example)
	if err != nil {
		return 0, 0, err
	}
	amount, name, _ := strings.Cut(unit, "/")
	period, ok := periods[strings.ToLower(name)]
	if !ok {
		return 0, 0, fmt.Errorf("%s needs a period of day, week or month, like %q", Quote(s), example)
	}
	scale, ok := cutUnit(amount, "byte", "bytes", "b", "")
	if !ok || amount == "" || strings.HasSuffix(amount, "b") && amount != strings.ToLower(amount) {
		return 0, 0, fmt.Errorf("%s must count bytes (MB, GB, GiB or TB, with a capital B), like %q", Quote(s), example)
	}
	bytes = number * scale
	if daily := bytes / period.Days(); daily < 1 || daily > 1e17 {
		return 0, 0, fmt.Errorf("%s is out of range; write it like %q", Quote(s), example)
	}
	return bytes, period, nil
}

// ParseBudget reads what ParseDataCap reads, and returns it in bytes a day.
// A month counts as DaysPerMonth days, so the budget holds in every month.
func ParseBudget(s string) (bytesPerDay float64, err error) {
	bytes, period, err := ParseDataCap(s)
	return bytes / period.Days(), err
}
