package policy

import (
	"strings"
	"testing"
)

func TestARateThatTheClockCannotHideIsRefused(t *testing.T) {
	for _, c := range []struct {
		text string
		cpus int
		want string // in the error
	}{
		{"rate = '151mbit'", 1, ""},
		{"rate = '152mbit'", 1, "they hide that up to 151.4 Mbit/s"},
		{"rate = '152mbit'", 2, "up to 151.4 Mbit/s"},
		{"rate = '152mbit'\npower_save = true", 2, "up to 151.4 Mbit/s"},
		{"rate = '1gbit'", 8, "--batched or batched = true"},
		{"rate = '1gbit'\nclock_cpu = 1", 8, "--batched or batched = true"},
		{"rate = '1gbit'\n[[flow]]\nname = 'all'\nmax_rate = '100mbit'", 1, ""},
		{"rate = '1gbit'\nbatched = true", 1, ""},
	} {
		config, err := Parse("", []byte(c.text))
		if err != nil {
			t.Fatal(err)
		}
		_, err = config.Plan(Facts{Iface: "eth0", Link: Ethernet, MTU: 1500, CPUs: c.cpus})
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q on %d CPUs: %v, want %q", c.text, c.cpus, err, c.want)
		}
	}
}
