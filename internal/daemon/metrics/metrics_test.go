package metrics

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"pfshaper/internal/status"
	"pfshaper/policy"
)

func freeAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}

// scrape serves a report in which everything that follows the traffic is n.
func scrape(t *testing.T, addr string, activity bool, n int) string {
	t.Helper()
	u := uint64(n)
	live := &status.FlowLive{Real: u, Dummy: u, Dropped: u, SentBytes: u, MeanDelayNS: int64(n), Queued: n}
	return scrapeReport(t, addr, activity, &status.Report{
		Iface: "wg0", State: status.Shaping, RateBPS: 1e7, Warnings: make([]status.Warning, n),
		Live:  &status.Live{Slots: u, Missed: u, Drops: map[string]uint64{"gate": u}},
		Flows: []status.Flow{{Name: "a\"} 1\n", Mode: "private", Share: 0.5, Live: live}, {Name: `a"} 1\n`, Live: live}},
	})
}

func scrapeReport(t *testing.T, addr string, activity bool, r *status.Report) string {
	t.Helper()
	server, err := Serve(addr, activity, func() *status.Report { return r })
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	if _, err := Serve(addr, false, nil); err == nil || !strings.Contains(err.Error(), "free port") {
		t.Errorf("a second server on the address: %v", err)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + addr + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s, %v: %s", response.Status, err, body)
	}
	return string(body)
}

func TestActivityNeedsItsSetting(t *testing.T) {
	addr := freeAddress(t)
	if idle, busy := scrape(t, addr, false, 0), scrape(t, addr, false, 77); idle != busy {
		t.Errorf("traffic changed the metrics from\n%s\nto\n%s", idle, busy)
	}
	got := scrape(t, addr, true, 77)
	for _, want := range []string{
		`pfshaper_state{iface="wg0",state="shaping"} 1`, `pfshaper_state{iface="wg0",state="waiting"} 0`, `pfshaper_missed_slots_total{iface="wg0"} 77`,
		`pfshaper_rate_bytes_per_second{iface="wg0"} 1.25e+06`,
		`pfshaper_flow_share_ratio{flow="a\"} 1\\n",iface="wg0",mode="private"} 0.5`, `pfshaper_flow_real_packets_total{flow="a\"} 1\\n",iface="wg0"} 77`,
	} {
		if !strings.Contains(got, "\n"+want+"\n") {
			t.Errorf("want %s in\n%s", want, got)
		}
	}
}

// pairAt returns the report of a paired end in which all that a level moves has moved with it.
func pairAt(cover policy.Cover, level string) *status.Report {
	n, limit := 1.0, status.ByStandby
	if level != status.LevelStandby {
		n, limit = 50, status.ByPath
	}
	peer := status.Peer{
		Name: "ann", Paired: true, Presence: status.Here, Level: level, LimitedBy: limit,
		RateOutBPS: 64e3 * n, RateInBPS: 80e3 * n, RTTNS: int64(1e6 * n), Loss: n / 1000, LossIn: n / 100,
	}
	return &status.Report{
		Iface: "wg0", State: status.Shaping, RateBPS: 1e7, BytesPerDay: int64(n), Pairing: &status.Pairing{Cover: cover},
		Live:  &status.Live{Drops: map[string]uint64{"gate": 1}, DataUse: status.DataUse{BytesToday: uint64(n), BytesInPeriod: uint64(n), DataCapBytes: 99}},
		Flows: []status.Flow{{Name: "all", Share: n / 50, MaxDelayNS: int64(1e9 / n), Live: &status.FlowLive{}}},
		Peers: []status.Peer{peer, peer, {Name: "bob", Presence: status.Gone}},
	}
}

func TestHoldsShowOnlyWithActivity(t *testing.T) {
	addr := freeAddress(t)
	for _, cover := range []policy.Cover{policy.OnDemand, policy.AsAsked} {
		standby, hold := scrapeReport(t, addr, false, pairAt(cover, status.LevelStandby)), scrapeReport(t, addr, false, pairAt(cover, status.LevelHold))
		if standby != hold {
			t.Errorf("%s: a hold changed the metrics from\n%s\nto\n%s", cover, standby, hold)
		}
	}
	measured := []string{
		`pfshaper_peer_rate_bytes_per_second{direction="out",iface="wg0",peer="ann"} 400000`, `pfshaper_peer_round_trip_seconds{iface="wg0",peer="ann"} 0.05`,
		`pfshaper_peer_loss_ratio{direction="in",iface="wg0",peer="ann"} 0.5`, `pfshaper_peer_limited_by{iface="wg0",limit="path",peer="ann"} 1`,
		`pfshaper_peers{iface="wg0",presence="gone"} 1`,
	}
	for got, wanted := range map[string][]string{
		scrapeReport(t, addr, false, pairAt(policy.Always, status.LevelAlways)): measured,
		scrapeReport(t, addr, true, pairAt(policy.OnDemand, status.LevelHold)): append([]string{
			`pfshaper_peer_level{iface="wg0",level="hold",peer="ann"} 1`, `pfshaper_data_period_bytes{iface="wg0"} 50`}, measured...),
	} {
		for _, want := range wanted {
			if !strings.Contains(got, "\n"+want+"\n") {
				t.Errorf("want %s in\n%s", want, got)
			}
		}
	}
}
