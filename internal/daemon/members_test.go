package daemon

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// The fake peers never pair, so these gateways send them the full rate.
func gatewayWith(top, termsOfAlice string) string {
	return fmt.Sprintf("rate = '2272kbit'\npair = 'optional'\ncover = 'as-asked'\nmax_delay = '100ms'\n%s\n"+
		"[[member]]\nname = 'alice'\nkey = '%s'\n%s", top, alice.PublicKey, termsOfAlice)
}

func TestAMemberWhoHasSpentFallsToStandbyAlone(t *testing.T) {
	// It is midnight. Either cap leaves her 260 MB, of which the least standby each way takes 227 MB.
	for what, config := range map[string]string{
		"her own cap": gatewayWith("", "data_cap = '260MB/day'"),
		"her part":    gatewayWith("data_cap = '5720MB/day'\nbilled_twice = true", "weight = 0.1"),
	} {
		inWorld(t, policy.WireGuard, config, []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
			time.Sleep(2 * time.Second)
			full := w.want(status.Shaping, "!is spent").Peers[0]
			time.Sleep(time.Duration(50e6/(full.RateOutBPS/8)) * time.Second)
			r := w.want(status.Shaping, `is spent for "alice"`)
			her, him := r.Peers[0], r.Peers[1]
			if her.RateOutBPS != 8e3 || her.LimitedBy != status.ByDataCap || him.RateOutBPS < 2e6 || r.CapSpent {
				t.Errorf("%s: she has %+v, and he has %+v", what, her, him)
			}
			if d := her.Data; d.CapBytes/1e6 < 259 || d.CapBytes > 260e6 || d.BytesInPeriod < 20e6 || d.BytesInPeriod > 40e6 || d.OwnCap != (what == "her own cap") {
				t.Errorf("%s: she has spent %+v", what, d)
			}
			w.reload(gatewayWith("", "data_cap = '10GB/day'"))
			time.Sleep(time.Second)
			if now := w.want(status.Shaping, "!is spent").Peers[0]; now.RateOutBPS < 1e6 || now.Data.BytesThisMonth < her.Data.BytesThisMonth {
				t.Errorf("%s: under a higher cap she has %+v", what, now)
			}
		})
	}
}

func TestAMembersDataOutlastsARestartAndANewKey(t *testing.T) {
	inWorld(t, policy.WireGuard, gatewayWith("", ""), []policy.Peer{alice}, func(t *testing.T, w *world) {
		time.Sleep(100 * time.Second)
		// 200 frames a second, of 1420 bytes and 60 around them.
		before := w.status().Peers[0].Data.BytesThisMonth
		if want := 100.5 * 200 * 1480; float64(before) < 0.99*want || float64(before) > 1.01*want {
			t.Errorf("%d bytes are counted, want %.0f", before, want)
		}
		w.restart(syscall.SIGTERM)
		renewed := peerAt(7, "10.0.0.2/32")
		w.change(func() { w.peers = []policy.Peer{renewed} })
		w.reload(fmt.Sprintf("rate = '2272kbit'\npair = true\n[[member]]\nname = 'alice'\nkey = '%s'", renewed.PublicKey))
		time.Sleep(time.Second)
		if after := w.status().Peers[0].Data.BytesThisMonth; after < before || after > before+2e6 {
			t.Errorf("%d bytes are counted, and %d were before", after, before)
		}
	})
}

func TestOneMembersTermsLeaveTheOthersQueues(t *testing.T) {
	inWorld(t, policy.WireGuard, gatewayWith("", ""), []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
		running := func() (e *fakeEngine, ids []uint16) {
			w.do(func() { e, ids = w.engine, slices.Clone(w.engine.policy.IDs) })
			return e, ids
		}
		engine, ids := running()
		w.reload(gatewayWith("", "weight = 3\nrate = '1mbit'\ndata_cap = '1TB/month'"))
		w.change(func() { w.peers = append(w.peers, peerAt(3, "10.0.0.4/32")) })
		if e, now := running(); e != engine || !slices.Equal(now[:2], ids) {
			t.Errorf("the flows were %v, and are %v", ids, now)
		}
		if p := w.want(status.Shaping).Peers; p[0].RateOutBPS != 1e6 || !near(p[1].RateOutBPS, 636e3) {
			t.Errorf("the peers have %+v", p)
		}
	})
}

func TestAChangeOfMembersLeavesAStepDown(t *testing.T) {
	inWorld(t, policy.WireGuard, gatewayWith("", ""), []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
		w.setCapacity(150)
		time.Sleep(10 * time.Second)
		held := w.want(status.Shaping, "stepped down").RateBPS
		w.do(func() { w.config = gatewayWith("", "data_cap = '1TB/month'") })
		if r := w.ask(admin.Request{Op: admin.Reload, KeepLimits: true}).Report; r.RateBPS != held {
			t.Errorf("the rate is %v, and %v held", r.RateBPS, held)
		}
	})
}
