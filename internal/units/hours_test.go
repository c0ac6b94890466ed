package units

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestHoursAreReadAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]struct {
		spans string
		hours float64
	}{
		"7-23":               {"07:00-23:00", 16},
		" 07:00 – 23:00 ":    {"07:00-23:00", 16},
		"0700-2330":          {"07:00-23:30", 16.5},
		"7h30—18h":           {"07:30-18:00", 10.5},
		"9 AM to 5.30 PM":    {"09:00-17:30", 8.5},
		"12am-12pm":          {"00:00-12:00", 12},
		"22:00-02:00":        {"22:00-02:00", 4},
		"18-0":               {"18:00-24:00", 6},
		"24-6":               {"00:00-06:00", 6},
		"0-24":               {"00:00-24:00", 24},
		"18-1, 8-12; 11-13":  {"08:00-13:00,18:00-01:00", 12},
		"8-12 and 12..12:15": {"08:00-12:15", 4.25},
	} {
		h, err := ParseHours(text)
		if err != nil || h.String() != want.spans || h.PerDay().Hours() != want.hours {
			t.Errorf("%q: %v, %v, %v; want %v", text, h, h.PerDay(), err, want)
		}
		if again, _ := ParseHours(h.String()); again != h {
			t.Errorf("%q is written as %v, and read back as %v", text, h, again)
		}
	}
	for text, want := range map[string]string{
		"": "a start and an end", "7": "a start and an end", "7-": "a start and an end", "7-9-11": "a start and an end",
		"7-25": `"25", which is no time`, "7:60-9": "no time", "13pm-2pm": "no time", "dawn-dusk": "no time",
		"7-7": "ends when it begins", "1-5pm": "at both ends",
	} {
		if _, err := ParseHours(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func TestHoursFollowTheClockOnTheWall(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	eve := time.Date(2026, 3, 28, 23, 0, 0, 0, berlin) // of the night in which 02:00 to 03:00 is skipped
	for text, want := range map[string]time.Duration{"7-23": 7 * time.Hour, "22-4": 4 * time.Hour, "2-3": 26 * time.Hour} {
		h, _ := ParseHours(text)
		if got := h.NextChange(eve.Add(time.Second)).Sub(eve); got != want {
			t.Errorf("%s changes after %v, want %v", text, got, want)
		}
	}
	if always, _ := ParseHours("0-24"); !always.NextChange(eve).IsZero() {
		t.Error("the whole day has an end")
	}
}
