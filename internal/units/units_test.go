package units

import (
	"strings"
	"testing"
	"time"
)

func TestSpellingsOfOneRate(t *testing.T) {
	for _, s := range []string{"20mbit", "20 Mbit/s", "20Mbps", "20M", "20m", "2.5MB/s", "2.5 MBps", "20Mb/s", "20mb/s", "20MBIT", "20MBit/S",
		" 20\u00a0Mbit / s ", "20000kbit", "0.02Gbit", "2e7bit", "20 megabits/sec", "2500 kB/s", "2.5mbyte/s", "+20mbit"} {
		if got, err := ParseRate(s); got != 20e6 || err != nil {
			t.Errorf("ParseRate(%q) = %v, %v", s, got, err)
		}
	}
	for s, want := range map[string]float64{"1MiB/s": 8 << 20, "12.112mbit": 12112000, "4.35gbit": 4350000000} {
		if got, _ := ParseRate(s); got != want {
			t.Errorf("ParseRate(%q) = %v, want %v", s, got, want)
		}
	}
}

func TestRefusedRates(t *testing.T) {
	for s, want := range map[string]string{"20": "no unit", "20mbps": `"20mbit" for bits or "20MB/s"`, "20kbps": "bytes", "20MBPS": "bytes",
		"": "number", "fast": "number", "NaNmbit": "number", "-1mbit": "negative", "0mbit": "range", "1e400mbit": "large", "1e308tbit": "range",
		"2,5mbit": "ambiguous", "1 000kbit": "ambiguous", "20MB": "unit", "20ms": "unit", "20/s": "unit"} {
		if _, err := ParseRate(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRate(%q): %v, want an error with %q", s, err, want)
		}
	}
}

func TestTimes(t *testing.T) {
	for _, s := range []string{"20ms", "20 ms", "20MS", "0.02s", ".02 sec", "20000us", "20000µs", "20000 μs", "2e7ns"} {
		if got, err := ParseTime(s); got != 20*time.Millisecond || err != nil {
			t.Errorf("ParseTime(%q) = %v, %v", s, got, err)
		}
	}
	for _, s := range []string{"20", "0", "", "-1ms", "0,02s", "20mbit", "1e30s"} {
		if got, err := ParseTime(s); err == nil {
			t.Errorf("ParseTime(%q) = %v, want an error", s, got)
		}
	}
}

func TestBudgets(t *testing.T) {
	for _, s := range []string{"310GB/month", "310 GB per month", "310gb/Month", "10GB/day", "10 GB a day", "70G/week", "0.31TB/mo"} {
		if got, err := ParseBudget(s); got != 10e9 || err != nil {
			t.Errorf("ParseBudget(%q) = %v, %v", s, got, err)
		}
	}
	for _, s := range []string{"200GB", "200", "200Gb/month", "200gbit/month", "0GB/day", "200GB/year", "200/month"} {
		if got, err := ParseBudget(s); err == nil {
			t.Errorf("ParseBudget(%q) = %v, want an error", s, got)
		}
	}
}

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{FormatRate(12112000), "12.11 Mbit/s"}, {FormatRate(999999), "1 Mbit/s"}, {FormatRate(0), "0 bit/s"},
		{FormatBytes(130809600000), "130.8 GB"}, {FormatTime(605600), "605.6 µs"}, {FormatTime(90 * time.Second), "1m30s"},
		{FormatCost(108e9), "108 GB a day, 3.348 TB a month"},
		{FormatRate(RoundUp(1.2301e6)), "1.24 Mbit/s"}, {FormatRate(RoundUp(1.23e6)), "1.24 Mbit/s"},
		{Text("a\x1b[2J\n\u202e\xffé 日本"), `a\x1b[2J\n\u202e\xffé 日本`},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestDataCapsKeepTheirPeriod(t *testing.T) {
	for s, want := range map[string]Period{"300GB/month": Month, "300 GB a week": Week, "0.3TB/Day": Day} {
		if bytes, period, err := ParseDataCap(s); bytes != 300e9 || period != want || err != nil {
			t.Errorf("ParseDataCap(%q) = %v, %v, %v", s, bytes, period, err)
		}
	}
}
