package daemon

import (
	"net/netip"
	"time"

	"pfshaper/internal/network/carrier"
	"pfshaper/internal/status"
	"pfshaper/loader"
	"pfshaper/policy"
)

// drainTime is how long the fence outlasts the start of a block, for the packets that were queued before it.
const drainTime = time.Second

// A kernelFence is a loader.Fence.
type kernelFence interface {
	Admit([]netip.AddrPort) error
	Fragments() ([]loader.Fragment, error)
	Close()
}

// fence keeps WireGuard's ciphertext to the peers that have cover. A peer that the plan does not know yet may have
// taken addresses from one that it does, and the gate cannot see that.
type fence struct {
	kernel    kernelFence     // nil while there is none
	carrier   carrier.Carrier // that is fenced too, or nil. It may make a new connection behind the same endpoint.
	port      uint16
	blockedAt time.Time // zero unless private traffic is blocked
}

// followFence admits the peers that the running plan serves. It returns an error if others could be sent packets.
// While the gate blocks there is no fence, since the rescue ports must reach every peer.
func (s *supervisor) followFence(blocking bool) error {
	f, sh, wg := &s.fence, s.shaper, s.device.WireGuard
	if sh == nil || wg == nil {
		f.close()
		return nil
	}
	if !blocking {
		f.blockedAt = time.Time{}
	} else if f.blockedAt.IsZero() {
		f.blockedAt = time.Now()
	} else if time.Since(f.blockedAt) >= drainTime {
		f.close()
	}
	if blocking || wg.ListenPort == 0 {
		return nil
	}
	if f.port != wg.ListenPort {
		f.closeKernel()
	}
	endpoints, connections := sh.served()
	f.carrier = s.carriage.carrier
	if f.carrier != nil {
		f.carrier.Fence(connections, s.requestReconcile)
	}
	err := f.admit(s, endpoints)
	if err == nil || sh.running.plan.Accepts(policy.LeakNoFirewall) {
		return nil
	}
	return status.WarningOf(err).
		Remedyf("without it a new peer's first packets may have no cover, which %s allows", policy.LeakNoFirewall.Setting())
}

func (f *fence) admit(s *supervisor, endpoints []netip.AddrPort) error {
	if f.kernel != nil {
		return f.kernel.Admit(endpoints)
	}
	port := s.device.WireGuard.ListenPort
	kernel, err := s.sys.openFence(s.Iface, port, endpoints, s.requestReconcile)
	if err == nil {
		f.kernel, f.port = kernel, port
	}
	return err
}

// fragments returns what has lately come in pieces. They keep coming, so the next look makes up for an error.
func (f *fence) fragments() []loader.Fragment {
	if f.kernel == nil {
		return nil
	}
	found, _ := f.kernel.Fragments()
	return found
}

func (f *fence) close() {
	if f.carrier != nil {
		f.carrier.Unfence()
		f.carrier = nil
	}
	f.closeKernel()
}

func (f *fence) closeKernel() {
	if f.kernel != nil {
		f.kernel.Close()
		f.kernel = nil
	}
}

// served returns the endpoints and the connections of the peers that some flow sends to, but for those that lack their re-timer.
func (sh *shaper) served() (endpoints []netip.AddrPort, connections []carrier.Connection) {
	served := make([]bool, len(sh.peers.list))
	for i, end := range sh.peers.endOf {
		if end != policy.NoEnd && sh.running.plan.Flows[i].Mode != policy.Blocked {
			served[end] = true
		}
	}
	for i, p := range sh.peers.list {
		switch {
		case !served[i] && p.foreign == "", sh.retiming.untimed[p]:
		case p.carried.Endpoint.IsValid():
			endpoints, connections = append(endpoints, p.carried.Endpoint), append(connections, p.carried)
		case p.endpoint.IsValid():
			endpoints = append(endpoints, p.endpoint)
		}
	}
	return endpoints, connections
}
