package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const minutesPerDay = 24 * 60

// Hours are the parts of every day that a timetable names, to the minute. The zero value names none. Two are equal
// if they name the same minutes.
type Hours struct {
	minutes [minutesPerDay / 8]byte // a bit for each
}

var (
	spanSeparator = regexp.MustCompile(`[,;]| and `)
	spanDash      = regexp.MustCompile(`\p{Pd}+|−|\.\.|to|until`)
	timeOfDay     = regexp.MustCompile(`^([0-9]{1,2})(?:[:.h]?([0-9]{2}))?(h|am|pm)?$`)
)

// ParseHours reads spans of the day, such as "7-23", "07:00–23:00", "9am to 5pm" or "22:00-02:00, 12:00-13:30".
// A span that ends before it begins runs over midnight.
func ParseHours(text string) (Hours, error) {
	var h Hours
	for _, span := range spanSeparator.Split(strings.ToLower(text), -1) {
		if err := h.add(span); err != nil {
			return Hours{}, fmt.Errorf(`%s %w; write it like "07:00-23:00" or "8-12, 18-1"`, Quote(text), err)
		}
	}
	return h, nil
}

func (h *Hours) add(span string) error {
	ends := spanDash.Split(strings.Join(strings.Fields(span), ""), -1)
	if len(ends) != 2 || ends[0] == "" || ends[1] == "" {
		return fmt.Errorf("needs a start and an end for each span")
	}
	from, err := parseMinute(ends[0])
	if err != nil {
		return err
	}
	to, err := parseMinute(ends[1])
	if err != nil {
		return err
	}
	// "1-5pm" is meant as four hours, and would be paid for as sixteen.
	if strings.HasSuffix(ends[0], "m") != strings.HasSuffix(ends[1], "m") {
		return fmt.Errorf("needs am or pm at both ends of a span, or at neither")
	}
	from %= minutesPerDay
	if from == to {
		return fmt.Errorf("has a span that ends when it begins")
	}
	if to < from {
		to += minutesPerDay
	}
	for m := from; m < to; m++ {
		h.minutes[m%minutesPerDay/8] |= 1 << (m % 8)
	}
	return nil
}

// parseMinute returns the minutes since midnight, up to those of a whole day.
func parseMinute(s string) (int, error) {
	bad := fmt.Errorf("has %s, which is no time of day", Quote(s))
	parts := timeOfDay.FindStringSubmatch(s)
	if parts == nil {
		return 0, bad
	}
	hour, _ := strconv.Atoi(parts[1])
	minute, _ := strconv.Atoi("0" + parts[2])
	if half := parts[3]; half == "am" || half == "pm" {
		if hour < 1 || hour > 12 {
			return 0, bad
		}
		hour %= 12
		if half == "pm" {
			hour += 12
		}
	}
	if minute > 59 || 60*hour+minute > minutesPerDay {
		return 0, bad
	}
	return 60*hour + minute, nil
}

func (h Hours) has(minute int) bool {
	minute = (minute + minutesPerDay) % minutesPerDay
	return h.minutes[minute/8]&(1<<(minute%8)) != 0
}

// IsZero reports whether h names no time at all.
func (h Hours) IsZero() bool { return h == Hours{} }

// PerDay returns how long the spans last together.
func (h Hours) PerDay() (d time.Duration) {
	for m := range minutesPerDay {
		if h.has(m) {
			d += time.Minute
		}
	}
	return d
}

// String returns the spans in order, as in "07:00-12:00,22:00-02:00". Those that touch are merged.
func (h Hours) String() string {
	if h.PerDay() == 24*time.Hour {
		return "00:00-24:00"
	}
	var spans []string
	for from := range minutesPerDay {
		if !h.has(from) || h.has(from-1) {
			continue
		}
		to := from
		for h.has(to) {
			to++
		}
		if to > minutesPerDay {
			to -= minutesPerDay
		}
		spans = append(spans, fmt.Sprintf("%02d:%02d-%02d:%02d", from/60, from%60, to/60, to%60))
	}
	return strings.Join(spans, ",")
}

// Contains reports whether a clock in t's time zone shows one of the hours at t.
func (h Hours) Contains(t time.Time) bool { return h.has(60*t.Hour() + t.Minute()) }

// NextChange returns the first instant after t at which Contains changes, or the zero time if it never does.
func (h Hours) NextChange(t time.Time) time.Time {
	inside := h.Contains(t)
	// Summer time can skip a whole span, so this looks further than a day.
	for at := t.Truncate(time.Minute); at.Sub(t) < 49*time.Hour; {
		at = at.Add(time.Minute)
		if h.Contains(at) != inside {
			return at
		}
	}
	return time.Time{}
}
