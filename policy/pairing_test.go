package policy

import (
	"strings"
	"testing"
)

func TestStandbyFitsTheDataCapOrTheCapIsRefused(t *testing.T) {
	for text, want := range map[string]struct {
		standbyBPS float64
		refusal    string
	}{
		"data_cap = '100GB/month'":                    {64e3, ""},
		"data_cap = '30GB/month'":                     {17e3, ""},
		"data_cap = '300GB/month'":                    {128e3, ""},
		"data_cap = '240MB/day'":                      {8e3, ""},
		"data_cap = '10MB/day'":                       {0, "costs 226.8 MB a day; raise the cap above that"},
		"data_cap = '30GB/month'\nstandby = '64kbit'": {0, "remove standby (line 5)"},
		"data_cap = '50GB/month'\nstandby = '64kbit'": {64e3, ""},
	} {
		config, err := Parse("", []byte("rate = '3mbit'\npair = true\ncover = 'on-demand'\n"+text))
		if err != nil {
			t.Fatal(err)
		}
		plan, err := config.Plan(gateway(1))
		switch {
		case want.refusal != "" && (err == nil || !strings.Contains(err.Error(), want.refusal)):
			t.Errorf("%q: %v, want %q", text, err, want.refusal)
		case want.refusal == "" && (err != nil || plan.Pairing.StandbyBPS != want.standbyBPS):
			t.Errorf("%q: %v, %+v, want standby at %v", text, err, plan, want.standbyBPS)
		}
	}
}

func TestHoursAndCoverAgree(t *testing.T) {
	const paired = "rate = '3mbit'\npair = true\n"
	for _, c := range []struct{ base, file, want string }{
		{"", "hours = '7-23'", "hours 07:00-23:00"},
		{"", "hours = '7-23'\ncover = 'hours'\ndata_cap = '900GB/month'", "hours 07:00-23:00"},
		{"cover = 'on-demand'", "hours = '7-23'", "hours 07:00-23:00"},
		{"cover = 'hours'\nhours = '7-23'", "cover = 'always'", "always ."},
		{"", "cover = 'hours'", "needs the hours"},
		{"", "cover = 'always'\nhours = '7-23'", "remove one of them"},
	} {
		var got string
		config, err := ParseOver(paired+c.base, "", []byte(c.file))
		if err != nil {
			got = err.Error()
		} else if plan, err := config.Plan(gateway(1)); err == nil {
			got = string(plan.Pairing.Cover) + " " + plan.Pairing.Hours.String() + "."
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%q over %q: %q, want %q", c.file, c.base, got, c.want)
		}
	}
}
