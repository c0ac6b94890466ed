package doctor

import (
	"net/netip"
	"testing"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// examinePair examines the path to the second of two peers, by its outer address. It has no socket to probe with.
func examinePair(t *testing.T, follow bool, change func(p *status.Peer)) map[string]Check {
	t.Helper()
	peer := status.Peer{
		Name: "10.0.0.3", Paired: true, Presence: status.Here, Level: status.LevelAlways, LimitedBy: status.ByShare,
		RateOutBPS: 3e6, RateInBPS: 25e6, FrameSize: 1420, RTTNS: 40e6,
	}
	change(&peer)
	outer := netip.MustParseAddr("192.0.2.3")
	e := &pathExam{Options: Options{Path: outer}, shaped: &subject{
		running: true,
		Device: host.Device{Facts: policy.Facts{Link: policy.WireGuard, Peers: []policy.Peer{
			{PublicKey: "b", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("10.0.0.3/32")}, Endpoint: netip.AddrPortFrom(outer, 1)},
			{PublicKey: "a", AllowedIPs: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}},
		}}},
		plan: &status.Report{
			State: status.Shaping, FrameSize: 1420, Pairing: &status.Pairing{Follow: follow},
			Peers: []status.Peer{{Name: "10.0.0.2", Paired: true, Presence: status.Gone}, peer},
		},
	}}
	if !e.askPair() {
		t.Fatal("the pair was not asked")
	}
	checks := map[string]Check{}
	for _, c := range e.checks {
		checks[c.Name] = c
	}
	return checks
}

func TestPairNamesTheNarrowDirection(t *testing.T) {
	checks := examinePair(t, true, func(*status.Peer) {})
	for name, text := range map[string]string{"path": "40 ms", "path MTU": "1420", "path uplink": "3 Mbit/s", "path downlink": "25 Mbit/s"} {
		wantCheck(t, checks, name, OK, text)
	}

	checks = examinePair(t, false, func(p *status.Peer) { p.RateInBPS, p.LossIn = 5e6, 0.6 })
	wantCheck(t, checks, "path uplink", OK, "")
	wantCheck(t, checks, "path downlink", Fail, `rate_in = "4.5 Mbit/s"`)

	checks = examinePair(t, false, func(p *status.Peer) { p.Loss = 0.5 })
	wantCheck(t, checks, "path uplink", Fail, "under 1.35 Mbit/s")
	wantCheck(t, checks, "path downlink", OK, "")

	checks = examinePair(t, true, func(p *status.Peer) { p.LimitedBy, p.FrameSize = status.ByPath, 1200 })
	wantCheck(t, checks, "path uplink", Warn, "limited by the path")
	wantCheck(t, checks, "path MTU", OK, "in pieces")

	wantCheck(t, examinePair(t, true, func(p *status.Peer) { p.Level = status.LevelStandby }), "path capacity", Skipped, "pfshaper hold")
	wantCheck(t, examinePair(t, true, func(p *status.Peer) { p.Presence = status.Away }), "path", Fail, "away")
}
