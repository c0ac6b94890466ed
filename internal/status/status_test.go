package status

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"pfshaper/policy"
)

func plan(t *testing.T, text string, facts policy.Facts) *policy.Plan {
	t.Helper()
	c, err := policy.Parse("", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	p, err := c.Plan(facts)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// both returns the table and the JSON.
func both(t *testing.T, r *Report) (string, string) {
	t.Helper()
	var table, object strings.Builder
	if err := r.WriteTable(&table); err != nil {
		t.Fatal(err)
	}
	if err := r.WriteJSON(&object); err != nil {
		t.Fatal(err)
	}
	return table.String(), object.String()
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

func TestPlanHasNoLiveKeys(t *testing.T) {
	_, object := both(t, New(plan(t, `rate = "12.112mbit"`, policy.Facts{})))
	const want = `{"iface":"","rate_bps":12112000,"frame_size":1514,"wire_size":1514,"slot_ns":1000000,"bytes_per_day":130809600000,"warnings":[],` +
		`"flows":[{"name":"default","mode":"private","share":1,"p":1,"d":0,"g":1,"tau":1,"max_delay_ns":20000000}]}`
	if got := strings.Join(strings.Fields(object), ""); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestStatusSurvivesJSON(t *testing.T) {
	r := New(plan(t, "[[flow]]\nname = \"a\\u001b[2J\\n\\tb\"\nproto = 6", policy.Facts{Iface: "eth0", Link: policy.Ethernet, MTU: 1500}))
	r.State, r.Live = Shaping, &Live{Slots: 1000, Missed: 10, PID: 7, Hook: "tcx", Sender: "af_xdp", Drops: map[string]uint64{"gate": 3}, UptimeS: 61.5}
	r.Flows[0].Live = &FlowLive{Real: 1<<63 + 1, Dummy: 5, MeanDelayNS: 1500000}
	table, object := both(t, r)
	contains(t, table, "eth0: shaping", `a\x1b[2J\n\tb`, "10 missed (1.00%)", "up 1m1s", "gate 3", "1.5 ms")
	contains(t, object, `"missed_slots": 10`, `"real": 9223372036854775809`, `"dropped": 0`)
	var back Report
	if err := json.Unmarshal([]byte(object), &back); err != nil || !reflect.DeepEqual(&back, r) {
		t.Errorf("got %+v, %v from %s", back, err, object)
	}
}

func TestStatesWithoutAPlan(t *testing.T) {
	for state, want := range map[string]string{Off: "unshaped", Blocked: "pfshaper unload --iface wg0", Waiting: "down or gone"} {
		table, object := both(t, &Report{Iface: "wg0", State: state})
		contains(t, table, "wg0: "+state, want)
		contains(t, object, `"flows": []`, `"warnings": []`)
		if strings.Count(table, "\n") != 1 {
			t.Errorf("more than a line: %q", table)
		}
	}
}

func TestNoticeClaimsOnlyItsRow(t *testing.T) {
	peers := []policy.Peer{{PublicKey: "k", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}}
	for link, want := range map[policy.Link][]string{
		policy.Ethernet:  {"cannot read headers", "tcpdump", "108 GB a day"},
		policy.Plain:     {"cannot read headers", "an estimated 48 bytes"},
		policy.WiFi:      {"WPA2", "next hop"},
		policy.MACsec:    {"on this link", "next hop"},
		policy.Tunnel:    {"provided that the tunnel encrypts", "several"},
		policy.WireGuard: {"handshakes", "114.1 GB a day"},
	} {
		notice := Notice(plan(t, `rate = "10mbit"`, policy.Facts{Iface: "x", Link: link, MTU: 1420, Peers: peers}))
		contains(t, notice, append(want, "everything that comes back", "both ends")...)
		if strings.Contains(notice, "ISP") != (link == policy.Tunnel || link == policy.WireGuard) {
			t.Errorf("%s: %s", link, notice)
		}
	}
}
