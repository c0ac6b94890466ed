package loader

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"pfshaper/internal/linux/rundir"
	"pfshaper/policy"
)

// This file checks what callers pass in, so that a mistake is an error and never a panic or a wrong gate.

var (
	errNoGate  = errors.New("no gate is attached")
	errNotOpen = errors.New("the path is not open")
)

func (p *Path) checkOpen() error {
	if p == nil || p.shared == nil {
		return errNotOpen
	}
	return nil
}

func checkDevice(d Device) error {
	if d.Index <= 0 || d.MTU <= 0 {
		return fmt.Errorf("device %q needs a positive index and MTU, and has %d and %d", d.Name, d.Index, d.MTU)
	}
	return rundir.CheckName(d.Name)
}

func checkPlan(plan *policy.Plan, b Binding) error {
	switch {
	case plan == nil:
		return errors.New("there is no plan")
	case len(plan.Flows) > policy.MaxFlows:
		return fmt.Errorf("the plan has %d flows, and the most is %d", len(plan.Flows), policy.MaxFlows)
	case len(b.IDs) < len(plan.Flows):
		return fmt.Errorf("the binding has %d ids for %d flows", len(b.IDs), len(plan.Flows))
	case plan.FrameSize <= 0 || !(plan.SlotNS > 0) || math.IsInf(plan.SlotNS, 0):
		return fmt.Errorf("the plan has frames of %d bytes and slots of %g ns", plan.FrameSize, plan.SlotNS)
	case slices.ContainsFunc(plan.Peers, func(p policy.Peer) bool { return anyInvalid(p.AllowedIPs) }):
		return errors.New("a peer has an invalid prefix")
	}
	checked := map[[fieldCount]listID]bool{} // the flows of one rule share all their lists but that of the peers
	for i := range plan.Flows {
		f := &plan.Flows[i]
		lists := listIDs(&f.Match)
		lists[fieldPeer] = listID{}
		_, knownMode := gateModes[f.Mode]
		switch {
		case !knownMode:
			return fmt.Errorf("flow %q has the unknown mode %q", f.Name, f.Mode)
		case int(b.IDs[i]) >= FlowIDs:
			return fmt.Errorf("flow %q has the id %d, and ids end at %d", f.Name, b.IDs[i], FlowIDs-1)
		case f.G > f.Tau:
			return fmt.Errorf("flow %q has %d slots in %d", f.Name, f.G, f.Tau)
		case slices.ContainsFunc(f.Match.Peers, func(peer int) bool { return peer < 0 || peer >= len(plan.Peers) }):
			return fmt.Errorf("flow %q names a peer that the plan lacks", f.Name)
		case checked[lists]:
		case anyInvalid(f.Match.Src) || anyInvalid(f.Match.Dst):
			return fmt.Errorf("flow %q has an invalid prefix", f.Name)
		case slices.ContainsFunc(slices.Concat(f.Match.SrcPort, f.Match.DstPort, f.Match.Mark, f.Match.UID),
			func(r policy.Range) bool { return r.First > r.Last }):
			return fmt.Errorf("flow %q has a range that ends before it starts", f.Name)
		}
		checked[lists] = true
	}
	return nil
}

func anyInvalid(prefixes []netip.Prefix) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return !p.IsValid() })
}
