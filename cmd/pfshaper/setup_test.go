package main

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/record"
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
		"revoke my laptop":                        "in quotes",
		"invite ana --weight 0":                   "from 0.01",
		"invite ana --expires 7":                  "unit",
		"join --hours 7":                          "07:00",
		"join --lan lan0,speed=2":                 "weight=2",
		"join --apart fd00::7":                    "MAC address",
		"switch --forget":                         "name one server",
		"setup --from " + cut:                     "damaged",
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
	for typed, want := range map[string]policy.Cover{"1\n": policy.Always, "\nyes\n 2\r\n": policy.OnDemand, "On demand\n": policy.OnDemand, "3\nlate\n\n": policy.ByHours, "\n": ""} {
		var out bytes.Buffer
		got, hours, err := askCover(t.Context(), cli.Streams{In: strings.NewReader(typed), Err: &out}, []setup.Offer{
			{Cover: policy.Always, Name: "a", Cost: "9 TB"}, {Cover: policy.OnDemand, Name: "b", Shows: "when"}, {Cover: policy.ByHours, Name: "c"},
		})
		if hours.IsZero() == (got == policy.ByHours) {
			t.Errorf("%q gave the hours %v", typed, hours)
		}
		if got != want || (err != nil) != (want == "") || !strings.Contains(out.String(), "Costs 9 TB") || !strings.Contains(out.String(), "Shows when") {
			t.Errorf("%q gave %q, %v after:\n%s", typed, got, err, &out)
		}
	}
}

func TestPartsAreListsWithTerms(t *testing.T) {
	var networks, apart []record.Part
	flags := unsortedFlags()
	partsFlag(flags, &networks, parseNetwork, "lan", "")
	partsFlag(flags, &apart, parseApart, "apart", "")
	err := flags.Parse([]string{"--lan", "lan0, guest0,weight=0.5, delay=50ms", "--lan=iot", "--apart", "02-AB-00-00-00-01,weight=2"})
	want := []record.Part{{Device: "lan0"}, {Device: "guest0", Weight: 0.5, MaxDelay: 50 * time.Millisecond}, {Device: "iot"}, {Apart: "02:ab:00:00:00:01", Weight: 2}}
	if got := append(networks, apart...); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAnInvitationsFileStaysInTheFolderAndReplacesNone(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, c := range [][2]string{{"../Zoë", "___Zoë.invite"}, {"a b", "a_b.invite"}, {"a/b", "a_b-2.invite"}, {"-rf", "rf.invite"}} {
		file, err := createInvitation(c[0])
		if err != nil || file.Name() != c[1] {
			t.Fatalf("%q gave %v, %v", c[0], file, err)
		}
		file.Close()
	}
}
