package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup"
	"pfshaper/policy"
)

// Each line has --dry-run, so that it could not change this machine even if it were accepted.
func TestSetupCommandsRefuseBadInput(t *testing.T) {
	cut := filepath.Join(t.TempDir(), "cut.invite")
	if err := os.WriteFile(cut, []byte("version = 1\nname = 'laptop'\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for line, complaint := range map[string]string{
		"setup --address https://vpn.example.org": "--address",
		"setup --address 127.0.0.1":               "another machine",
		"setup --address a.example:1 --port 2":    "one port",
		"setup --rate 100":                        "no unit",
		"setup --dns fe80::1":                     "needs its device",
		"setup --subnet 198.51.100.0/24":          "private",
		"invite":                                  "one name",
		"invite my laptop":                        "in quotes",
		"invite laptop --public-key=":             "is empty",
		"revoke":                                  "one name",
		"join " + cut:                             "cut short",
		"join " + cut + ".absent":                 "no such file",
		"join --cover sometimes":                  "always or on-demand",
		"join --data-cap 300GB":                   "needs a period",
		"join --private-key SECRET":               "cannot be opened",
		"pause":                                   "how long",
		"pause 5":                                 "like 5m",
	} {
		var out bytes.Buffer
		code := run(t.Context(), cli.Streams{Out: &out, Err: &out}, append(strings.Fields(line), "--dry-run"))
		if code != cli.ExitUsage || !strings.Contains(out.String(), complaint) || strings.Contains(out.String(), "SECRET") {
			t.Errorf("%s: exit code %d and %q, want 2 and %q", line, code, &out, complaint)
		}
	}
}

func TestTheServersAddressMayCarryAPort(t *testing.T) {
	for text, want := range map[string]setup.ServerOptions{
		"vpn.example.org:443": {Address: "vpn.example.org", Port: 443},
		"[2001:db8::7]:443":   {Address: "2001:db8::7", Port: 443},
		"[2001:db8::7]":       {Address: "2001:db8::7"},
		" 2001:db8::7 ":       {Address: "2001:db8::7"},
	} {
		var got setup.ServerOptions
		if err := readServerFlags(&got, text, nil, ""); err != nil || got.Address != want.Address || got.Port != want.Port {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestTheQuestionHasNoDefault(t *testing.T) {
	for typed, want := range map[string]policy.Cover{"1\n": policy.Always, "\nyes\n 2\r\n": policy.OnDemand, "On demand\n": policy.OnDemand, "\n": ""} {
		var out bytes.Buffer
		got, err := askCover(t.Context(), cli.Streams{In: strings.NewReader(typed), Err: &out}, setup.Offer{Cost: "9 TB"}, setup.Offer{Shows: "when"})
		if got != want || (err != nil) != (want == "") || !strings.Contains(out.String(), "Costs 9 TB") || !strings.Contains(out.String(), "Shows when") {
			t.Errorf("%q gave %q, %v after:\n%s", typed, got, err, &out)
		}
	}
}
