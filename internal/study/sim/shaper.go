package sim

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// The sizes of a bare shaper, which are Ethernet's.
const (
	ethernetMTU    = 1500
	ethernetHeader = 14
	minFrame       = 64
)

// A Shaper is one end of a link: what a daemon would run there.
type Shaper struct {
	SlotNS    float64
	MTU       int // longer packets are split first, as the sender would have cut them
	Header    int // what the link adds to an IP packet within a frame
	FrameSize int
	WireSize  int // what a frame costs, a tunnel's overhead included
	Flows     []policy.Flow

	Tunnel  bool    // a saturated flow spends a slot on a dummy now and then, as it does inside a tunnel
	Pack    bool    // both ends pack
	Block   bool    // the only flow has its G slots in a row, as in the paper, and not spread over Tau
	Silence float64 // the chance that a slot with nothing to send stays empty: 1 less the cover probability
	Seed    uint64  // for Silence
}

// Bare returns a shaper of full Ethernet frames with one private flow that has g slots in every tau, spread evenly.
// It has no deadline, so it drops nothing.
func Bare(slot time.Duration, g, tau uint32) Shaper {
	const size = ethernetMTU + ethernetHeader
	return Shaper{
		SlotNS: float64(slot), MTU: ethernetMTU, Header: ethernetHeader, FrameSize: size, WireSize: size,
		Flows: []policy.Flow{{Name: "default", Mode: policy.Private, G: g, Tau: tau}},
	}
}

// FromPlan returns the shaper that runs plan on a device with the given MTU, or with one that fills the frame if 0.
func FromPlan(plan *policy.Plan, mtu int) Shaper {
	s := Shaper{
		SlotNS: plan.SlotNS, MTU: mtu, FrameSize: plan.FrameSize, WireSize: max(plan.WireSize, plan.FrameSize),
		Flows: plan.Flows, Tunnel: plan.Link.Layer3(), Pack: plan.Pack && plan.Link.Layer3(),
	}
	if !s.Tunnel {
		s.Header = ethernetHeader
	}
	if mtu == 0 {
		s.MTU = s.FrameSize - s.Header
	}
	return s
}

// WithDeadline returns s with one deadline for every private flow. 0 is none: all packets wait, however long.
func (s Shaper) WithDeadline(d time.Duration) Shaper {
	s.Flows = slices.Clone(s.Flows)
	for i := range s.Flows {
		if s.Flows[i].Mode == policy.Private {
			s.Flows[i].MaxDelay = d
		}
	}
	return s
}

// BytesPerDay returns what the private flows send in a day of full cover.
func (s Shaper) BytesPerDay() (bytes float64) {
	for _, f := range s.Flows {
		if f.Mode == policy.Private && scheduled(f) {
			bytes += float64(24*time.Hour) / s.interval(f) * float64(s.WireSize)
		}
	}
	return bytes
}

func (s Shaper) interval(f policy.Flow) float64 { return s.SlotNS * float64(f.Tau) / float64(f.G) }

func (s Shaper) slotTime(slot int64) time.Duration { return time.Duration(float64(slot) * s.SlotNS) }

func scheduled(f policy.Flow) bool {
	return !f.Elsewhere && (f.Mode == policy.Private || f.Mode == policy.Open)
}

func (s Shaper) check() error {
	switch {
	case !(s.SlotNS >= 1) || math.IsInf(s.SlotNS, 0):
		return errors.New("a slot must last a nanosecond at least")
	case s.FrameSize < minFrame || s.MTU < ipHeader || max(s.FrameSize, s.MTU+s.Header) > math.MaxUint16:
		return fmt.Errorf("frames of %d bytes at an MTU of %d: use from %d to %d bytes", s.FrameSize, s.MTU, minFrame, math.MaxUint16)
	case s.Pack && (s.FrameSize < wire.MinFrame || s.MTU > wire.MaxPacket):
		return fmt.Errorf("packing needs frames of %d bytes or more, and an MTU of at most %d", wire.MinFrame, wire.MaxPacket)
	case !(s.Silence >= 0 && s.Silence <= 1):
		return errors.New("the cover probability must be from 0 to 1")
	case len(s.Flows) == 0 || s.Block && len(s.Flows) != 1:
		return errors.New("a shaper needs a flow, and exactly one to send in blocks")
	}
	for _, f := range s.Flows {
		if scheduled(f) && (f.G == 0 || f.G > f.Tau) {
			return fmt.Errorf("%d slots in every %d: g must be from 1 to tau", f.G, f.Tau)
		}
	}
	return nil
}
