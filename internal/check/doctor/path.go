package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"pfshaper/internal/check/doctor/probe"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// A Path is what the probes found. What was not measured is zero.
type Path struct {
	Address netip.Addr `json:"address"`
	MTU     int        `json:"mtu,omitempty"` // the largest IP packet that was answered
	// CarriedBPS is the most that the path was seen to carry, counted as the shaped device counts its rate.
	// It is the path's capacity if WorkingRateBPS is set, and otherwise a lower bound.
	CarriedBPS float64 `json:"carried_bps,omitempty"`

	// The settings that would work, where the present ones do not.
	WorkingMTU     int     `json:"working_mtu,omitempty"`
	WorkingRateBPS float64 `json:"working_rate_bps,omitempty"`

	ProbeBytes int `json:"probe_bytes"`

	// Peer is the far end, if it is paired. The findings are then the pair's own, and no probe was sent.
	Peer *status.Peer `json:"peer,omitempty"`
}

const leastIPv6MTU = 1280

// A pathExam probes one address. The address may lie behind the shaped device, or be where a tunnel's outer packets go.
type pathExam struct {
	Options
	shaped *subject // the device whose frames take the path
	via    *subject // the device that the probes leave by: the same, or the one below the tunnel

	prober *probe.Prober
	rtt    time.Duration
	// A frame of frame bytes on the shaped device is an IP packet of packet bytes on the path.
	frame, packet int

	result Path
	checks []Check
}

func (e *pathExam) add(c Check) { e.checks = append(e.checks, c) }

func (e *pathExam) run(ctx context.Context) {
	e.result.Address = e.Path
	if e.askPair() {
		return
	}
	if !e.open() {
		return
	}
	defer e.prober.Close()
	defer func() { e.result.ProbeBytes = e.prober.SentBytes }()
	// Without --iface, the shaped device is known only now.
	if !e.askPair() && e.reach(ctx) {
		e.findMTU(ctx)
		e.findCapacity(ctx)
	}
}

// peer returns the WireGuard peer whose endpoint the address is, or whose allowed IPs hold it most closely.
func (e *pathExam) peer() (peer policy.Peer, endpoint bool) {
	longest := -1
	for _, p := range e.shaped.Facts.Peers {
		if p.Endpoint.Addr() == e.Path {
			return p, true
		}
		for _, allowed := range p.AllowedIPs {
			if allowed.Contains(e.Path) && allowed.Bits() > longest {
				peer, longest = p, allowed.Bits()
			}
		}
	}
	return peer, false
}

// open finds the route and the sizes, and opens the socket.
func (e *pathExam) open() bool {
	var mark uint32
	if e.shaped != nil {
		// WireGuard's own mark leads past the routes of a full tunnel, and through its kill switch.
		if _, endpoint := e.peer(); endpoint {
			mark = e.shaped.WireGuard.Mark
		}
	}
	route, err := probe.Lookup(e.Path, mark)
	if err != nil {
		e.add(passed("path", "%v", err).but(Fail, "", "give the address of the tunnel's far end or of the gateway; see 'ip route'"))
		return false
	}
	if e.via = e.shaped; e.via == nil || e.via.name != route.Device.Name {
		e.via = examineDevice(e.Options, route.Device.Name)
		e.via.Facts.MTU = route.Device.MTU
	}
	e.shaped = cmp.Or(e.shaped, e.via)
	f := e.shaped.Facts
	if e.shaped != e.via && !f.Link.Layer3() {
		e.add(passed("path", "%s is reached by %s, not by %s", e.Path, e.via.name, f.Iface).but(Fail, "", "give an address behind "+f.Iface+", such as its gateway"))
		return false
	}
	e.frame, e.packet = f.MTU+14, f.MTU
	if plan := e.shaped.plan; plan != nil && plan.FrameSize > 0 {
		e.frame = plan.FrameSize
	} else if f.Link.Layer3() {
		e.frame = f.MTU
	}
	if f.Link.Layer3() {
		e.packet = e.frame + e.overhead()
	}
	if e.prober, err = probe.Open(route); errors.Is(err, os.ErrPermission) {
		e.add(passed("path", "this user may not send ICMP echoes").but(Skipped, "", useSudo))
	} else if err != nil {
		e.add(passed("path", "%v", err).but(Fail, "", "check that this host has an address of that family"))
	}
	return err == nil
}

// overhead returns what the tunnel adds to a frame on the probed path.
func (e *pathExam) overhead() int {
	switch plan := e.shaped.plan; {
	case e.shaped == e.via:
		return 0
	case e.shaped.Facts.Link == policy.WireGuard:
		return wire.WireGuardOverhead(e.Path)
	case plan != nil:
		return plan.WireSize - plan.FrameSize
	}
	return wire.WireGuardOverIPv6
}

// reach finds whether small probes are answered. Behind a gate, it turns to probes that go past it.
func (e *pathExam) reach(ctx context.Context) (ok bool) {
	e.Progress("probing the path to " + e.Path.String())
	e.rtt, ok = e.prober.Ping(ctx)
	if e.via.hook.Gate {
		if err := e.prober.Direct(); err != nil {
			e.add(passed("path", "the probes cannot get past the gate on %s: %v", e.via.name, err).
				but(Fail, "", "check the address; or run 'pfshaper unload --iface "+e.via.name+"', which lets all traffic out unshaped, and probe again"))
			return false
		}
		e.rtt, ok = e.prober.Ping(ctx)
	}
	if !ok && e.excuseSilence() {
		return false
	} else if !ok {
		fix := "probe an address that answers ping, such as the far end's address inside the tunnel"
		if !host.Privileged() {
			fix += "; if pfshaperd runs or has left its gate, " + useSudo
		}
		e.add(passed("path", "%s does not answer small echoes on %s", e.Path, e.via.name).but(Fail, "nothing can be measured without answers", fix))
		return false
	}
	c := passed("path", "%s answers on %s", e.Path, e.via.name)
	if e.via.hook.Gate {
		c.Found += "; probes left unshaped, past the gate"
	}
	e.add(c)
	return true
}

func (e *pathExam) findMTU(ctx context.Context) {
	e.result.MTU = e.prober.MTU(ctx, max(probe.Smallest, e.via.Facts.MTU), e.rtt)
	c := passed("path MTU", "%d bytes, and a full frame needs %d", e.result.MTU, e.packet)
	if e.result.MTU >= e.packet {
		e.add(c)
		return
	}
	e.result.WorkingMTU = e.result.MTU - e.overhead()
	fix := fmt.Sprintf("ip link set %s mtu %d, and the same in the device's configuration", e.shaped.name, e.result.WorkingMTU)
	if e.result.WorkingMTU < leastIPv6MTU {
		fix += " (IPv6 needs 1280: to keep it, use pack = true with that number as frame_size, in a tunnel)"
	}
	switch {
	case e.shaped.Facts.Link.Layer3():
		c = c.but(Fail, "every packet is padded to a full frame, so all are lost or fragmented", fix)
	case !e.prober.Route.Gateway.IsValid():
		c = c.but(Fail, "every frame is padded to the full size, so all are lost", fix)
	default:
		// Padding on a layer-2 device ends at the gateway, so the narrow place may do no harm. With --iface, assume that it does.
		c = c.but(map[bool]Verdict{true: Fail, false: Warn}[e.Iface != ""],
			"if the narrow place is before the gateway, all padded frames are lost; probe "+e.prober.Route.Gateway.String()+" to tell",
			fix+"; for a tunnel over this path, name the tunnel with --iface")
	}
	e.add(c)
}
