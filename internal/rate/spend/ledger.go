package spend

import (
	"slices"
	"time"
)

// MostDays is how many days a ledger remembers. It is two months, so that a wrong clock cannot push out the true month.
const MostDays = 62

// A Day is what was spent on one date of the local calendar.
type Day struct {
	Date    int    `json:"d"`           // such as 20260131
	Bytes   uint64 `json:"b"`           // counted
	Assumed uint64 `json:"a,omitempty"` // not counted, but possibly spent
}

// A Ledger is the spend by date. Because it keeps dates, it holds when the cap's period changes, and when a wrong
// clock is put right. The zero value is empty. Its JSON form is stored on disk.
type Ledger struct {
	Days   []Day     `json:"days"`   // the last one written comes last
	Latest time.Time `json:"latest"` // the last time given, by the wall clock

	// When the clock is moved to another period, the spend of the period that it left still counts, for as long as that
	// period had to run.
	Carried      uint64    `json:"carried,omitempty"`
	CarriedUntil time.Time `json:"carried_until,omitzero"`
}

func date(t time.Time) int {
	year, month, day := t.Date()
	return year*10000 + int(month)*100 + day
}

// Advance moves the ledger to now. Other calls must then be given Latest, which is that time in the ledger's zone:
// a period that has begun runs to its end in the zone in which it began.
// clockWasSet says that the wall clock was stepped since the last call. Steps back need no such notice.
func (l *Ledger) Advance(c Cap, now time.Time, clockWasSet bool) {
	now = now.Round(0)
	if start, end := c.Bounds(l.Latest); !now.Before(start) && now.Before(end) {
		now = now.In(l.Latest.Location())
	}
	before := l.Latest.In(now.Location())
	l.Latest = now
	if start, end := c.Bounds(before); !before.IsZero() && (now.Before(start) || !now.Before(end)) {
		left, entered := l.sum(c, before).total(), l.sum(c, now).total()
		// A period that already has a spend is one that the clock has come back to.
		if clockWasSet || now.Before(start) || entered > 0 {
			l.Carried = max(left+entered, left+l.Carried) - entered
			l.CarriedUntil = now.Add(end.Sub(before))
		}
	}
	if !now.Before(l.CarriedUntil) {
		l.Carried, l.CarriedUntil = 0, time.Time{}
	}
}

// Add counts bytes on the date of at.
func (l *Ledger) Add(bytes uint64, at time.Time) { l.day(date(at)).Bytes += bytes }

// Assume charges bytes that may have been spent on the date of at without being counted.
func (l *Ledger) Assume(bytes uint64, at time.Time) { l.day(date(at)).Assumed += bytes }

// Spread counts bytes that were carried at some time between two instants, evenly over the dates between them.
func (l *Ledger) Spread(bytes uint64, from, to time.Time) {
	if earliest := to.AddDate(0, 0, 1-MostDays/2); from.Before(earliest) {
		bytes = uint64(float64(bytes) * to.Sub(earliest).Seconds() / to.Sub(from).Seconds())
		from = earliest
	}
	for {
		_, midnight := Cap{}.Bounds(from)
		if !midnight.Before(to) {
			break
		}
		part := uint64(float64(bytes) * midnight.Sub(from).Seconds() / to.Sub(from).Seconds())
		l.Add(part, from)
		bytes, from = bytes-part, midnight
	}
	l.Add(bytes, to)
}

// day moves a date's entry to the end, or makes it there, and returns it.
func (l *Ledger) day(date int) *Day {
	entry := Day{Date: date}
	if i := slices.IndexFunc(l.Days, func(d Day) bool { return d.Date == date }); i >= 0 {
		entry = l.Days[i]
		l.Days = slices.Delete(l.Days, i, i+1)
	}
	l.Days = append(slices.Delete(l.Days, 0, max(len(l.Days)+1-MostDays, 0)), entry)
	return &l.Days[len(l.Days)-1]
}

func (d Day) total() uint64 { return d.Bytes + d.Assumed }

// sum adds up the days of the period that holds t. The result's date is the first on which bytes were counted, or 0.
func (l *Ledger) sum(c Cap, t time.Time) (sum Day) {
	start, end := c.Bounds(t)
	first, next := date(start), date(end)
	for _, d := range l.Days {
		if first <= d.Date && d.Date < next {
			sum.Bytes += d.Bytes
			sum.Assumed += d.Assumed
			if d.Bytes > 0 && (sum.Date == 0 || d.Date < sum.Date) {
				sum.Date = d.Date
			}
		}
	}
	return sum
}

// Allows reports whether the cap has room for one more hold, after standby until the period's end is set aside.
// Both amounts count both directions with their overhead.
func (l *Ledger) Allows(c Cap, holdBytes, standbyBytesPerSecond float64, now time.Time) bool {
	if c.Bytes == 0 {
		return true
	}
	// What is set aside shrinks only once a minute, so the answer cannot flutter while standby is being spent.
	_, end := c.Bounds(now)
	standby := standbyBytesPerSecond * end.Sub(now.Truncate(time.Minute)).Seconds()
	return float64(l.sum(c, now).total()+l.Carried)+holdBytes+standby <= c.Bytes
}

// A Summary is the spend as status shows it. With no cap the period is the day.
type Summary struct {
	Cap          Cap
	TodayBytes   uint64    // counted today
	PeriodBytes  uint64    // charged to the period, AssumedBytes and CarriedBytes included
	AssumedBytes uint64    // charged without being counted, after a crash or for a damaged file
	CarriedBytes uint64    // charged from another period, after the clock was moved
	PeriodEnds   time.Time // when the cap is whole again
	RoomBytes    float64   // for holds, once standby until then is set aside
	// LeftPerSecond spreads what has not been counted of the cap over the rest of the period. What is only assumed or
	// carried stops holds, but does not count here, where it would stop all traffic.
	LeftPerSecond float64
	RunsOut       time.Time // when holds stop at this period's pace; zero if the cap lasts the period
}

// Summary sums the ledger up. Its warnings are left to whoever knows the causes.
func (l *Ledger) Summary(c Cap, standbyBytesPerSecond float64, now time.Time) Summary {
	period := l.sum(c, now)
	_, end := c.Bounds(now)
	s := Summary{
		Cap: c, TodayBytes: l.sum(Cap{}, now).Bytes, PeriodBytes: period.total() + l.Carried,
		AssumedBytes: period.Assumed, CarriedBytes: l.Carried, PeriodEnds: end,
	}
	if c.Bytes == 0 {
		return s
	}
	left := end.Sub(now).Seconds()
	room := c.Bytes - float64(s.PeriodBytes) - standbyBytesPerSecond*left
	s.RoomBytes = max(room, 0)
	s.LeftPerSecond = max(c.Bytes-float64(period.Bytes), 0) / left
	if room <= 0 {
		s.RunsOut = now
	} else if period.Date != 0 {
		// The pace is taken over an hour at least, so that one hold just after midnight does not stand for the month.
		since := midnight(period.Date/10000, time.Month(period.Date/100%100), period.Date%100, now.Location())
		holdPace := float64(period.Bytes)/max(now.Sub(since), time.Hour).Seconds() - standbyBytesPerSecond
		if holdPace*left > room {
			s.RunsOut = now.Add(time.Duration(room / holdPace * float64(time.Second)))
		}
	}
	return s
}
