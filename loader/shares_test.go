package loader

import (
	"math"
	"testing"

	"pfshaper/internal/check/netlab/labtest"
)

func TestSharesChangeInPlace(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		g := r.load(t, threeModes())
		labtest.Check(t, r.Attach(g))
		none, slow, fast := FlowRate{0, 1, 0}, FlowRate{1, 4, 8}, FlowRate{1, 4, 1e12}
		full := udpTo("192.0.2.2", 5001).with(func(p *packet) { p.size = 1476 })

		labtest.Check(t, r.SetShares([]FlowRate{none, none, fast, none}))
		expect(t, g, "open with no share", udpTo("192.0.2.2", 5003), dropped)
		expect(t, g, "private with no share", full, dropped)
		expect(t, g, "bypass", udpTo("192.0.2.2", 5002), passed)
		if d := r.Drops(); d["blocked"] != 2 || d["flood"] != 0 {
			t.Errorf("the drops are %v, want 2 blocked", d)
		}

		labtest.Check(t, r.SetShares([]FlowRate{fast, slow, fast, none}))
		for range leastBurstBytes/1514 + 1 {
			expect(t, g, "within the burst", full, 1)
		}
		expect(t, g, "past the burst", full, dropped)
		labtest.Check(t, r.SetShares([]FlowRate{fast, fast, fast, none}))
		for range 1000 {
			expect(t, g, "at the same share and a higher limit", full, 1)
		}

		var gAndTau [10]uint32
		labtest.Check(t, g.flowMap.Lookup(uint32(1), &gAndTau))
		if gAndTau[0] != 1 || gAndTau[1] != 4 {
			t.Errorf("the flow's entry is %v, want it to start with 1 and 4", gAndTau)
		}
		for _, bad := range [][]FlowRate{nil, {fast}, {fast, fast, fast, {2, 1, 1}}, {fast, fast, fast, {1, 1, math.NaN()}}} {
			if r.SetShares(bad) == nil {
				t.Errorf("%v was accepted", bad)
			}
		}
	})
}

func TestSharesMayBeSetWhileTheGateIsReplaced(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		ended := make(chan error)
		go func() {
			for {
				if err := r.SetShares([]FlowRate{{1, 2, 1e6}}); err != nil {
					ended <- err
					return
				}
			}
		}()
		r.attach(t)
		r.Close()
		if err := <-ended; err != errNoGate {
			t.Errorf("SetShares ended with %v, want %v", err, errNoGate)
		}
	})
}
