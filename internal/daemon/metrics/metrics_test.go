package metrics

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"pfshaper/internal/report"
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
	live := &report.FlowLive{Real: u, Dummy: u, Dropped: u, SentBytes: u, MeanDelayNS: int64(n), Queued: n}
	server, err := Serve(addr, activity, func() *report.Report {
		return &report.Report{
			Iface: "wg0", State: report.Shaping, RateBPS: 1e7, Warnings: make([]string, n),
			Live:  &report.Live{Slots: u, Missed: u, Drops: map[string]uint64{"gate": u}},
			Flows: []report.Flow{{Name: "a\"} 1\n", Mode: "private", Share: 0.5, Live: live}, {Name: `a"} 1\n`, Live: live}},
		}
	})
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
