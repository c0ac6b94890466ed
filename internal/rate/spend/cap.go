// Package spend counts the bytes that cover costs against a data cap. It has no clock and does no I/O.
package spend

import (
	"time"

	"pfshaper/internal/units"
)

// A Cap is the most that may be sent and received in a period of the calendar. The zero value is no cap.
type Cap struct {
	Bytes  float64
	Period units.Period
}

// String writes the cap as the configuration would, such as "300 GB/month".
func (c Cap) String() string { return units.FormatBytes(c.Bytes) + "/" + c.Period.String() }

// Bounds returns the period that holds t, in t's time zone. A week begins on Monday, and a month on its first day.
func (c Cap) Bounds(t time.Time) (start, end time.Time) {
	year, month, day := t.Date()
	months, days := 0, 1
	switch c.Period {
	case units.Week:
		day, days = day-(int(t.Weekday())+6)%7, 7
	case units.Month:
		day, months, days = 1, 1, 0
	}
	return midnight(year, month, day, t.Location()), midnight(year, month+time.Month(months), day+days, t.Location())
}

// midnight returns the first instant of a day, even where summer time skips the hour from 0:00.
func midnight(year int, month time.Month, day int, zone *time.Location) time.Time {
	t := time.Date(year, month, day, 0, 0, 0, 0, zone)
	if t.Hour() > 12 {
		_, t = t.ZoneBounds()
	}
	return t
}

// Share returns the part of the cap that falls to the time from since to now, as far as that is in now's period.
func (c Cap) Share(since, now time.Time) float64 {
	start, end := c.Bounds(now)
	if since.Before(start) {
		since = start
	}
	return c.Bytes * max(now.Round(0).Sub(since).Seconds(), 0) / end.Sub(start).Seconds()
}
