package trace

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// clockTime matches a time of day, with an optional date before it and an optional zone after it.
var clockTime = regexp.MustCompile(`^(.*?)[ T]*(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?([AaPp][Mm])? ?(?:[A-Z]{1,5}|[A-Z][\w. ]+ Time)? ?(?:([+-]\d\d):?(\d\d)?)?(?: [A-Z]{3,5})?$`)

var dateLayouts = []string{
	"2006-1-2", "2006/1/2", "2/1/2006", "1/2/2006", "2.1.2006", "2-1-2006", "1-2-2006", "2/1/06", "1/2/06",
	"Jan 2, 2006", "Jan 2 2006", "2 Jan 2006", "2-Jan-2006",
}

func isClock(cell string) bool { return strings.Contains(cell, ":") && clockTime.MatchString(cell) }
func isTime(cell string) bool  { return isNumber(cell) || isClock(cell) }

// A calendar reads one column's dates and times of day, in the order of the rows.
type calendar struct {
	date     string    // as the last row wrote it
	midnight time.Time // of that date
	last     time.Time
}

func (c *calendar) parse(cell string) (time.Time, bool) {
	m := clockTime.FindStringSubmatch(cell)
	if m == nil || !c.turnTo(strings.Join(strings.Fields(m[1]), " ")) {
		return time.Time{}, false
	}
	whole := func(digits string) time.Duration { n, _ := strconv.Atoi(digits); return time.Duration(n) }
	hour, minute := whole(m[2]), whole(m[3])
	seconds, _ := parseNumber(m[4], 0)
	if hour > 23 || minute > 59 || seconds.whole > 60 {
		return time.Time{}, false
	}
	if m[5] != "" {
		if hour %= 12; strings.EqualFold(m[5], "pm") {
			hour += 12
		}
	}
	if m[6] != "" {
		hour, minute = hour-whole(m[6]), minute-whole(m[6][:1]+m[7])
	}
	at := c.midnight.Add(hour*time.Hour + minute*time.Minute + time.Duration(seconds.whole*1e9+seconds.nanos))
	if c.date == "" && !c.last.IsZero() { // Without dates, a step of half a day back is a step over midnight.
		if step := at.Sub(c.last); step < -day/2 {
			at, c.midnight = at.Add(day), c.midnight.Add(day)
		} else if step > day-time.Minute {
			at = at.Add(-day)
		}
	}
	c.last = at
	return at, true
}

// turnTo moves to a row's date. 01/02/2026 can be read in two ways, but only the distance between dates matters to a
// trace, so it takes the way that puts the new date nearest to the old.
func (c *calendar) turnTo(date string) bool {
	if date == "" && c.midnight.IsZero() {
		c.midnight = time.Unix(0, 0)
	}
	if date == c.date {
		return true
	}
	var step time.Duration
	found := false
	for _, layout := range dateLayouts {
		to, err := time.Parse(layout, date)
		from, fromErr := time.Parse(layout, cmp.Or(c.date, date))
		if err != nil || fromErr != nil {
			continue
		}
		if c.midnight.IsZero() {
			c.midnight = to
		}
		if !found || to.Sub(from).Abs() < step.Abs() {
			step, found = to.Sub(from), true
		}
	}
	if found {
		c.date, c.midnight = date, c.midnight.Add(step)
	}
	return found
}
