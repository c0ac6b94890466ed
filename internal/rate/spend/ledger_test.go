package spend

import (
	"testing"
	"time"
	_ "time/tzdata"

	"pfshaper/internal/units"
)

var monthly = Cap{300e9, units.Month}

func at(text string) time.Time {
	t, err := time.Parse("2006-01-02 15:04", text)
	if err != nil {
		panic(err)
	}
	return t
}

func TestPeriodsFollowTheCalendar(t *testing.T) {
	for period, want := range map[units.Period][2]string{
		units.Day: {"2028-02-13 00:00", "2028-02-14 00:00"}, units.Week: {"2028-02-07 00:00", "2028-02-14 00:00"},
		units.Month: {"2028-02-01 00:00", "2028-03-01 00:00"},
	} {
		if start, end := (Cap{1, period}).Bounds(at("2028-02-13 23:59")); start != at(want[0]) || end != at(want[1]) {
			t.Errorf("%v: from %v to %v", period, start, end)
		}
	}
	// In these zones summer time skips midnight.
	for _, name := range []string{"America/Santiago", "Asia/Beirut", "America/Havana"} {
		zone, err := time.LoadLocation(name)
		if err != nil {
			t.Fatal(err)
		}
		for now := at("2024-01-01 00:10").In(zone); now.Year() < 2025; now = now.Add(30 * time.Minute) {
			if start, end := (Cap{}).Bounds(now); now.Before(start) || !now.Before(end) || date(start) != date(now) || date(end) == date(now) {
				t.Fatalf("%v lies in the day from %v to %v", now, start, end)
			}
		}
	}
}

func TestChangesOfTheClock(t *testing.T) {
	type event struct {
		at        string
		set       bool
		add, want uint64
	}
	for name, events := range map[string][]event{
		"the month ends":           {{"2027-01-31 23:59", false, 5, 205}, {"2027-02-01 00:00", false, 1, 1}},
		"asleep past its end":      {{"2027-03-05 00:00", false, 0, 0}},
		"set within the month":     {{"2027-01-02 00:00", true, 5, 205}, {"2027-01-30 00:00", true, 0, 205}},
		"set ahead, and left":      {{"2027-02-10 12:00", true, 5, 205}, {"2027-02-22 00:00", false, 0, 5}},
		"set ahead, and put right": {{"2099-06-01 00:00", true, 5, 205}, {"2027-01-20 13:00", true, 0, 205}, {"2027-03-01 00:00", false, 0, 0}},
		"booted in 1970":           {{"1970-01-01 00:00", false, 5, 205}, {"2027-01-20 13:00", false, 0, 205}},
		"back over midnight": {
			{"2027-02-01 00:01", false, 1, 1}, {"2027-01-31 23:59", true, 0, 201}, {"2027-02-01 00:00", false, 0, 201}, {"2027-02-01 00:02", false, 0, 1},
		},
	} {
		var l Ledger
		for _, e := range append([]event{{"2027-01-20 12:00", false, 200, 200}}, events...) {
			l.Advance(monthly, at(e.at), e.set)
			l.Add(e.add, at(e.at))
			if got := l.Summary(monthly, 0, at(e.at)).PeriodBytes; got != e.want {
				t.Errorf("%s: at %s the spend is %d, want %d", name, e.at, got, e.want)
			}
		}
	}
}

func TestStandbyIsSetAsideFirst(t *testing.T) {
	const hold, standby = 110e6, 21e3
	c := Cap{100e9, units.Month}
	var l Ledger
	start, end := c.Bounds(at("2027-01-01 00:00"))
	holds := 0
	for now := start; now.Before(end); now = now.Add(30 * time.Second) {
		l.Advance(c, now, false)
		if l.Allows(c, hold, standby, now) {
			holds++
			l.Add(hold, now)
		} else {
			l.Add(30*standby, now)
		}
	}
	if spent := float64(l.sum(c, start).Bytes); spent > c.Bytes || spent < c.Bytes-hold || holds < 390 {
		t.Errorf("a month of constant demand spent %.4g in %d holds", spent, holds)
	}
	if l.Advance(c, end, false); !l.Allows(c, hold, standby, end) || !l.Allows(Cap{}, 1e18, 1e18, end) {
		t.Error("a new month, or no cap, allows no hold")
	}
}

func TestTheSummary(t *testing.T) {
	var l Ledger
	for day := range 100 {
		l.Add(20e9, at("2026-10-03 12:00").AddDate(0, 0, day))
	}
	now := at("2027-01-11 00:00")
	s := l.Summary(monthly, 0, now)
	if len(l.Days) != MostDays || s.TodayBytes != 0 || s.PeriodBytes != 200e9 || s.RunsOut.Round(time.Minute) != at("2027-01-16 00:00") {
		t.Errorf("%d days, %+v", len(l.Days), s)
	}
	if s := l.Summary(Cap{700e9, units.Month}, 0, now); !s.RunsOut.IsZero() {
		t.Errorf("a cap that lasts runs out at %v", s.RunsOut)
	}
	if s := l.Summary(monthly, 60e3, now); s.RunsOut != now {
		t.Errorf("with only standby left, holds stop at %v", s.RunsOut)
	}
	if s := l.Summary(Cap{1e12, units.Week}, 0, now.Add(-time.Hour)); s.PeriodBytes != 140e9 || s.TodayBytes != 20e9 {
		t.Errorf("by the week: %+v", s)
	}
}
