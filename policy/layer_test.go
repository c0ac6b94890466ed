package policy

import (
	"strings"
	"testing"
)

func TestAFileCountsOverTheSettingsUnderIt(t *testing.T) {
	const base = "pair = true\nrate = '8mbit'\nrate_in = '2mbit'\n[peers]\nshare = 'online'\n"
	for text, wantBPS := range map[string]float64{"": 8e6, "rate = '4mbit'\n[peers]\nweight = 2": 4e6, "budget = '10GB/day'": 0} {
		c, err := ParseOver(base, "own.toml", []byte(text))
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		if c.file.RateBPS != wantBPS || c.file.Pairing.RateInBPS != 2e6 || !c.file.Peers.ShareOnline || c.Sets("rate") != (wantBPS == 4e6) || c.Sets("rate_in") {
			t.Errorf("%q gave %+v", text, c)
		}
	}
	if _, err := ParseOver(base, "own.toml", []byte("\npack = false")); err == nil || !strings.Contains(err.Error(), "own.toml, line 2") {
		t.Errorf("a clash gave %v, want the file's own line", err)
	}
}
