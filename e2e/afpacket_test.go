package e2e

import (
	"encoding/json"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/xsk"
)

func wantTunnelSender(t *testing.T, want string) {
	t.Helper()
	w := newWGTunnel(t, netlab.Far4, true, false)
	d := labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
	var status struct{ Sender string }
	labtest.Check(t, json.Unmarshal(labtest.Must(d.Status())(t).JSON, &status))
	if status.Sender != want {
		t.Errorf("the daemon sends by %s, want %s", status.Sender, want)
	}
}

func TestAFXDPIsUsedWhereItExists(t *testing.T) {
	labtest.New(t)
	if !xsk.Available() {
		labtest.Missing(t, "AF_XDP")
	}
	wantTunnelSender(t, "AF_XDP")
}

// This is the daemon's way on a Raspberry Pi. "make test-pi" runs more tests, on a kernel that has no other.
func TestWithoutAFXDP(t *testing.T) {
	t.Setenv("PFSHAPER_AF_PACKET", "1")
	t.Run("sender", func(t *testing.T) { wantTunnelSender(t, "AF_PACKET") })
	t.Run("re-timer", TestRetimerHoldsOuterFragments)
	t.Run("pair", TestPairedBatchesCarryTCPAndShowOneSize)
	t.Run("order", TestAConnectionKeepsItsOrderOverBothWays)
	t.Run("offloads", TestOffloadedUDPArrivesAsDatagrams)
}
