package loader

import (
	"math"
	"net/netip"
	"testing"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/policy"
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

func TestBadArgumentsAreErrors(t *testing.T) {
	r := newRig(t)
	for name, spoil := range map[string]func(*policy.Plan, *Binding){
		"no ids":       func(_ *policy.Plan, b *Binding) { b.IDs = nil },
		"a large id":   func(_ *policy.Plan, b *Binding) { b.IDs[0] = uint16(FlowIDs) },
		"no frame":     func(p *policy.Plan, _ *Binding) { p.FrameSize = 0 },
		"no slot":      func(p *policy.Plan, _ *Binding) { p.SlotNS = math.NaN() },
		"no mode":      func(p *policy.Plan, _ *Binding) { p.Flows[0].Mode = "" },
		"no tau":       func(p *policy.Plan, _ *Binding) { p.Flows[0].Tau = 0 },
		"no such peer": func(p *policy.Plan, _ *Binding) { p.Flows[0].Match.Peers = []int{3} },
		"no prefix":    func(p *policy.Plan, _ *Binding) { p.Flows[0].Match.Dst = []netip.Prefix{{}} },
		"bad range":    func(p *policy.Plan, _ *Binding) { p.Flows[0].Match.UID = ports(2, 1) },
		"many flows": func(p *policy.Plan, b *Binding) {
			p.Flows, b.IDs = make([]policy.Flow, policy.MaxFlows+1), make([]uint16, policy.MaxFlows+1)
		},
	} {
		plan, b := planOf(policy.Flow{Mode: policy.Private}), Binding{IDs: []uint16{0}}
		spoil(plan, &b)
		if _, err := r.Load(plan, b); err == nil {
			t.Errorf("Load accepted %s", name)
		}
	}
	closed := newRig(t).Path
	foreign := rig{Path: closed}.load(t, threeModes())
	closed.Close()
	_, noPlan := r.Load(nil, Binding{})
	_, noDevice := Open(Device{})
	errs := []error{noPlan, noDevice, r.CheckGate(), r.Attach(nil), r.Attach(&Gate{}), r.Attach(foreign), r.SetShares(nil),
		r.Retime([]Outlet{{Ifindex: 1}}, 0)[1], Guard("", 0)}
	for _, p := range []*Path{nil, {}, closed} {
		_, load := p.Load(planOf(), Binding{})
		_, tap := p.Tap()
		_, bulk := p.CollectBulk()
		errs = append(errs, load, tap, bulk, p.Attach(foreign), p.CheckGate(), p.CheckHelper(), p.Collect(0), p.SetShares(nil))
		p.Beat(1)
		if p.AliveUntil() != 0 || p.FlowDrops(0) != 0 || p.Drops() != nil {
			t.Error("a path that is not open has counters")
		}
		p.Close()
	}
	for i, err := range errs {
		if err == nil {
			t.Errorf("call %d gave no error", i)
		}
	}
	if n := r.FlowDrops(math.MaxUint16); n != 0 {
		t.Errorf("an id out of range has %d drops", n)
	}
}
