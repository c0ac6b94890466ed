package trace

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

const day = 24 * time.Hour

// A layout for time.Parse is one entry of each list.
var (
	dateLayouts = []string{
		"", "2006-1-2 ", "2006-1-2T", "2006/1/2 ", "2/1/2006 ", "1/2/2006 ", "2.1.2006 ", "2-1-2006 ", "1-2-2006 ",
		"2/1/06 ", "1/2/06 ", "Jan 2, 2006 ", "Jan 2 2006 ", "2 Jan 2006 ", "2-Jan-2006 ",
	}
	clockLayouts = []string{
		"15:04:05", "3:04:05 PM", "3:04:05 pm", "15:04:05Z07:00", "15:04:05Z0700", "15:04:05Z07",
		"15:04:05 Z07:00", "15:04:05 Z0700", "15:04:05 Z07",
	}
	clockPattern = regexp.MustCompile(`(?:^|[ T])\d\d?:\d\d:\d\d(?:[^:]|$)`)
	zoneName     = regexp.MustCompile(` (?:[A-Z]{3,5}|[A-Z][a-z.][\w. ]* Time)$`)
)

func isClock(cell string) bool { return strings.Contains(cell, ":") && clockPattern.MatchString(cell) }

func parseClock(layout, cell string) (time.Time, error) {
	return time.Parse(layout, zoneName.ReplaceAllString(cell, ""))
}

// A calendar reads one column's dates and times of day, in the order of the rows.
type calendar struct {
	layout string
	last   time.Time
}

// newCalendar takes the layout that puts the first and the last time closest together, as 01/02/2026 can be read in two
// ways.
func newCalendar(cells []string) calendar {
	cells = slices.DeleteFunc(slices.Clone(cells), func(cell string) bool { return !isClock(cell) })
	first, last := cells[0], cells[len(cells)-1]
	best, shortest := time.DateTime, maxSpan
	for _, date := range dateLayouts {
		for _, clock := range clockLayouts {
			from, fromErr := parseClock(date+clock, first)
			to, toErr := parseClock(date+clock, last)
			if fromErr == nil && toErr == nil && to.Sub(from).Abs() < shortest {
				best, shortest = date+clock, to.Sub(from).Abs()
			}
		}
	}
	return calendar{layout: best}
}

func (c *calendar) parse(cell string) (time.Time, error) {
	at, err := parseClock(c.layout, cell)
	if err != nil {
		return at, fmt.Errorf("the time %.40q is not a date and time such as 2026-03-14 09:26:53.07", cell)
	}
	if at.Year() == 0 { // Without a date, it is on the day that puts it nearest to the row before.
		at = at.AddDate(1970, 0, 0)
		if !c.last.IsZero() {
			at = at.Add(c.last.Sub(at).Round(day))
		}
	}
	eitherOrder := strings.HasPrefix(c.layout, "2/1") || strings.HasPrefix(c.layout, "2-1")
	if eitherOrder && !c.last.IsZero() && at.Sub(c.last).Abs() > 27*day {
		return at, ambiguous{fmt.Errorf("the day and month of %.40q may be swapped; write dates as 2026-03-14", cell)}
	}
	c.last = at
	return at, nil
}
