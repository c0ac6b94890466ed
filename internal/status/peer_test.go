package status

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/policy"
)

var wireGuard = policy.Facts{Iface: "wg0", Link: policy.WireGuard, MTU: 1420, Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/24")}, Peers: []policy.Peer{
	{PublicKey: "k", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}},
}}

const onDemand = `rate = "3mbit"
	pair = true
	rate_in = "25mbit"
	cover = "on-demand"
	data_cap = "300GB/month"`

func pairedStatus(t *testing.T) *Report {
	r := New(plan(t, onDemand, wireGuard))
	r.State, r.Live = Shaping, &Live{DataUse: DataUse{
		BytesToday: 2e9, DataCapBytes: 300e9, DataCapPeriod: "month", BytesInPeriod: 250e9, PeriodEnds: "2027-02-01", CapRunsOut: "2027-01-20",
	}}
	r.Peers = []Peer{{
		Name: "server\x1b", Paired: true, Online: true, Presence: Here, Shaped: true, Level: LevelHold, HoldLeftNS: 11.2e9,
		RateOutBPS: 2e6, RateInBPS: 25e6, LimitedBy: ByPath, RTTNS: 41_270_000, Loss: 0.012,
	}}
	return r
}

func TestStatusOfAPair(t *testing.T) {
	r := pairedStatus(t)
	table, object := both(t, r)
	contains(t, strings.Join(strings.Fields(table), " "), `server\x1b hold, 12 s left 2 Mbit/s the path 25 Mbit/s 41.3 ms 1.2% 0.0%`,
		"2 GB today", "250 GB of 300 GB this month", "runs out on 2027-01-20")
	contains(t, object, `"limited_by": "path"`, `"bytes_today": 2000000000`)
	if got, want := r.Bar(), "wg0: covered, hold, 2 GB today"; got != want {
		t.Errorf("the bar is %q, want %q", got, want)
	}
	if r.Peers[0].RateInBPS = 4e6; strings.Contains(table, "downlink") || !strings.Contains(r.Shortfall(), "25 Mbit/s of rate_in: the downlink") {
		t.Errorf("4 of 25 Mbit/s gives %q, and all of it\n%s", r.Shortfall(), table)
	}
	r.Peers[0].Presence, r.Peers[0].Shaped = Away, false
	if table, _ = both(t, r); !strings.Contains(table, " away ") || strings.Contains(table, "no cover") || strings.Contains(table, "41.3 ms") {
		t.Errorf("a peer that is asleep is shown as\n%s", table)
	}
}

func TestStatusOfAThousandPeersFitsAScreen(t *testing.T) {
	r := pairedStatus(t)
	r.Peers = make([]Peer, 1000)
	for i := range r.Peers {
		r.Peers[i] = Peer{Name: fmt.Sprint("user", i, "."), Presence: Gone}
		if i%10 == 9 {
			r.Peers[i].Presence, r.Peers[i].Shaped, r.Peers[i].Level = Here, i != 989, LevelStandby
		}
	}
	table, _ := both(t, r)
	contains(t, table, "100 online (100 at standby, 1 sending without cover), 900 offline", "user989.", "980 more peers")
	var full strings.Builder
	if err := r.WriteFullTable(&full); err != nil || strings.Count(table, "\n") > 45 || strings.Count(full.String(), "\nuser") != 1000 {
		t.Errorf("%v; the tables have %d and %d lines", err, strings.Count(table, "\n"), strings.Count(full.String(), "\n"))
	}
}

func TestVerdictClaimsOnlyWhatHolds(t *testing.T) {
	for _, c := range []struct {
		tone   Tone
		title  string
		change func(r *Report)
	}{
		{Good, "both directions", func(*Report) {}},
		{Partial, "1 warning", func(r *Report) { r.Warnings = []Warning{{Problem: "slots are missed"}} }},
		{Partial, "outbound only", func(r *Report) { r.Peers[0].Shaped = false }},
		{Partial, "1 of 2", func(r *Report) { r.Peers = append(r.Peers, Peer{Presence: Here}) }},
		{Good, "both directions", func(r *Report) { r.Peers = append(r.Peers, Peer{Presence: Away}) }},
		{Unknown, "away", func(r *Report) { r.Peers[0].Presence = Away }},
		{Unknown, "No peer", func(r *Report) { r.Peers, r.Flows = nil, nil }},
		{Partial, "not encrypted", func(r *Report) { r.Link = policy.Plain }},
		{Partial, "this link only", func(r *Report) { r.Link, r.Peers = policy.WiFi, nil }},
		{Bad, "no flow is private", func(r *Report) { r.Flows[0].Mode = policy.Open }},
		{Bad, "Paused", func(r *Report) { r.Paused = true }},
		{Bad, "Exposed", func(r *Report) { r.State = Exposed }},
		{Bad, "cannot be shaped", func(r *Report) { r.State = Blocked }},
		{Bad, "is gone", func(r *Report) { r.State, r.Live = Blocked, nil }},
		{Partial, "Waiting", func(r *Report) { r.State = Waiting }},
	} {
		r := pairedStatus(t)
		c.change(r)
		if v := r.Verdict(); v.Tone != c.tone || !strings.Contains(v.Title, c.title) {
			t.Errorf("got %+v, want %s and %q", v, c.tone, c.title)
		}
	}
}

// The capacity is held against a count of the patterns of holds that fit in a long time.
func TestLeakIsTheGrowthOfThePatterns(t *testing.T) {
	for _, hold := range []time.Duration{2 * time.Second, 30 * time.Second} {
		n := int(hold / demand.Grid)
		patterns := make([]float64, 20*n)
		for i := range patterns {
			if patterns[i] = 1; i >= n {
				patterns[i] = patterns[i-1] + patterns[i-n]
			}
		}
		want := math.Log2(patterns[20*n-1]/patterns[10*n-1]) / (10 * hold.Seconds())
		if got := leak(hold); math.Abs(got/want-1) > 0.005 {
			t.Errorf("holds of %v leak %v bit/s, want %v", hold, got, want)
		}
	}
}

func TestOnDemandStatesItsLeakAndCost(t *testing.T) {
	p := plan(t, onDemand, wireGuard)
	table, _ := both(t, New(p))
	// Standby is 2 x 16000 bytes a second, times 576/496. A hold is 28 Mbit/s for 55 s, times 1500/1420.
	for _, text := range []string{Notice(p), table} {
		contains(t, text, "how long you are active", "browse or stream", "0.13 bit/s", "3.211 GB a day", "203.3 MB for each hold of 55 s", "319.4 GB a day", "300 GB a month")
	}
	if notice := Notice(p); strings.Contains(notice, "when and how much") || strings.Contains(notice, "busy or idle") {
		t.Errorf("the notice claims what only constant cover gives:\n%s", notice)
	}
	contains(t, Notice(plan(t, onDemand+"\nhold = \"5s\"", wireGuard)), "0.84 bit/s with holds of 5 s")
	if notice := Notice(plan(t, "rate = \"3mbit\"\npair = true", wireGuard)); strings.Contains(notice, "active") || !strings.Contains(notice, "whatever the far end sends") {
		t.Errorf("with cover always on:\n%s", notice)
	}
}

func TestAHoldIsSaidToBeHeldOnlyIfItCanBe(t *testing.T) {
	for want, change := range map[string]func(*Report){
		"The full rate is held for 10m":    func(*Report) {},
		"no hold. The cap is spent":        func(r *Report) { r.CapSpent, r.DataCapBytes = true, 1e9 },
		"far end's data cap is spent":      func(r *Report) { r.Peers[0].CapSpent = true },
		"room for only about 2m":           func(r *Report) { r.HoldRoomNS = new(int64(2 * time.Minute)) },
		"has not paired":                   func(r *Report) { r.Peers[0].Paired = false },
		"the data cap of 1 peer allows no": func(r *Report) { r.Peers = append(r.Peers, Peer{Presence: Here, Paired: true, CapSpent: true}) },
	} {
		r := &Report{State: Shaping, Live: &Live{HoldLeftNS: int64(10 * time.Minute)}, Peers: []Peer{{Presence: Here, Paired: true, Level: LevelStandby}}}
		if change(r); !strings.Contains(r.HoldResult(), want) {
			t.Errorf("%q, want %q", r.HoldResult(), want)
		}
	}
}

func TestTheCostAndTheLimitsCoverBothDirections(t *testing.T) {
	r := &Report{State: Shaping, BytesPerDay: 1e9, Live: &Live{BytesInPerDay: 9e9}, Pairing: &Pairing{MaxRateInBPS: 25e6}}
	r.Peers = []Peer{{Presence: Here, Paired: true, Level: LevelAlways, LimitIn: &Limit{Reason: ByPath, RateBPS: 5e6}}}
	if cost := r.Cost(); !strings.HasPrefix(cost, "10 GB a day") {
		t.Errorf("the cost is %q", cost)
	}
	if got := r.Shortfall(); got != "What comes in is limited by the path, to 5 Mbit/s." {
		t.Errorf("a narrow downlink: %q", got)
	}
	if r.Peers[0].LimitIn.Reason = ByPeer; r.Shortfall() != "" {
		t.Errorf("with all that rate_in asks for: %q", r.Shortfall())
	}
}
