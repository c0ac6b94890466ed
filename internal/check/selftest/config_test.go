package selftest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/policy"
)

func saved(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "mine.toml")
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestFittedConfigKeepsTheSchedule(t *testing.T) {
	path := saved(t, "\ufeff"+strings.ReplaceAll(`rate = "50mbit"
[[flow]]
name = "calls"
proto = "tcp"
uid = 1000
max_delay = "5ms"
max_rate = "20mbit"
[[flow]]
name = "backup"
dst = ["203.0.113.0/24"]
mode = "open"
[[flow]]
name = "web"
weight = 2.5
`, "\n", "\r\n"))
	c := labtest.Must(LoadConfig(path))(t)
	want := labtest.Must(labtest.Must(policy.Load(path))(t).Plan(policy.Facts{}))(t)
	got := labtest.Must(labtest.Must(policy.Parse("fitted", []byte(c.text)))(t).Plan(policy.Facts{}))(t)
	if len(got.Flows) != len(want.Flows) || !c.hasRate {
		t.Fatalf("fitted:\n%s", c.text)
	}
	for i, flow := range got.Flows {
		if w := want.Flows[i]; flow.Name != w.Name || flow.Mode != w.Mode || flow.G != w.G || flow.Tau != w.Tau {
			t.Errorf("got %+v, want the schedule of %+v", flow, w)
		}
	}
	calls := got.Flows[0].Match
	if len(calls.UID) > 0 || calls.DstPort[0].First != uint32(c.port("calls")) || c.port("web") != catchAllPort {
		t.Errorf("the ports do not lead into the flows:\n%s", c.text)
	}
}

func TestPairedFileIsFittedForStandby(t *testing.T) {
	c := labtest.Must(LoadConfig(saved(t, "pair = true\nrate = '3mbit'\ncover = 'as-asked'\nstandby = '32kbit'\ndata_cap = '9GB/month'\n[[flow]]\nname = 'web'\n")))(t)
	text := labtest.Must(c.with(map[string]any{"cover": "on-demand"}))(t)
	got := labtest.Must(labtest.Must(policy.Parse("fitted", []byte(text)))(t).Plan(policy.Facts{}))(t).Pairing
	if !c.paired || !c.forTunnel || got.Cover != policy.OnDemand || got.StandbyBPS != 32e3 || got.DataCapBytes != 0 {
		t.Errorf("got %+v from\n%s", got, text)
	}
}

func TestConfigInUTF16(t *testing.T) {
	const text = "rate = '50mbit'\r\n[[flow]]\r\nname = 'calls'\r\nproto = 'tcp'\r\n"
	want := labtest.Must(LoadConfig(saved(t, text)))(t)
	wide := labtest.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text))(t)
	if got := labtest.Must(LoadConfig(saved(t, wide)))(t); got.text != want.text || !got.hasRate {
		t.Errorf("got\n%s\nwant\n%s", got.text, want.text)
	}
}

func TestBadConfigNamesTheUsersLine(t *testing.T) {
	if _, err := LoadConfig(saved(t, "\n[[flow]]\nname = 'a'\ndst = 'nowhere'")); err == nil || !strings.Contains(err.Error(), "mine.toml, line 4") {
		t.Errorf("got %v", err)
	}
}
