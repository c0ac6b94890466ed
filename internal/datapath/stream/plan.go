package stream

import (
	"cmp"
	"time"

	"pfshaper/policy"
)

// standbyDeadline is long enough for a hold to begin on any usable path.
const standbyDeadline = 2 * time.Second

// Packets that are withheld may wait as long, but no more of them than withheldFrames, since memory follows the deadline.
const withheldFrames = 2000

// Framing is the kind of frames that an end is sent.
type Framing struct {
	Paired    bool // they are of version 2
	FrameSize int  // 0 for the plan's
	Standby   bool // its rate is the least, and may rise at any moment: its packets wait for that
	Withheld  bool // its frames are all dummies, and its packets wait
}

// A Pace is what one of a plan's flows runs at for now.
type Pace struct {
	RateBPS  float64 // that the share is a part of
	Share    policy.Share
	ExtraLag time.Duration // beyond the plan's
	Framing
}

// Planned returns the settings that follow from a plan and a pace. The caller adds those of the device and the far end.
func Planned(plan *policy.Plan, flow int, p Pace) Config {
	planned := &plan.Flows[flow]
	size := cmp.Or(p.FrameSize, plan.FrameSize)
	intervalNS := 8e9 * float64(size) / p.RateBPS * float64(p.Share.Tau) / float64(p.Share.G)
	return Config{
		Private:      planned.Mode == policy.Private,
		FrameSize:    size,
		IntervalNS:   intervalNS,
		Withheld:     p.Withheld,
		DeadlineNS:   int64(p.deadline(plan.RetimeLag, intervalNS)),
		Burst:        planned.Burst,
		Household:    planned.Piece.Side,
		AckFilter:    plan.AckFilter,
		Pack:         plan.Pack,
		OpenOverhead: plan.OpenOverhead,
		ClearDSCP:    plan.Link != policy.WireGuard, // which alone is known never to copy it outwards
		SetDF:        plan.SetDF,
		DummySrc:     planned.DummySrc,
		DummyDst:     planned.DummyDst,
	}
}

func (p Pace) deadline(lag time.Duration, intervalNS float64) time.Duration {
	deadline := p.Share.MaxDelay
	if p.Standby {
		deadline = max(deadline, standbyDeadline)
	}
	if p.Withheld {
		deadline = max(deadline, time.Duration(min(float64(standbyDeadline), withheldFrames*intervalNS)))
	}
	if deadline > 0 && lag > 0 {
		// The lag counts against the deadline. Where it leaves nothing, the plan has warned, and dropping would not help.
		deadline = max(deadline, lag+2*time.Millisecond) + p.ExtraLag
	}
	return deadline
}
