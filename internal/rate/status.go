package rate

import (
	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/household"
	"pfshaper/internal/rate/pairing"
)

// A Status is what has been decided for a far end, and what is known of the path to it.
type Status struct {
	Pair  pairing.Decision // without its message; zero unless the file says pair = true
	Level demand.Decision  // likewise
	// Message is for its frames to carry. It is valid until the next step.
	Message []byte
	// Note is for one of its frames to carry in place of the message, or nil.
	Note []byte

	// Told stands for the division that it has told. DivisionRefused says that the plan does not have that, or not yet.
	Told            household.Digest
	DivisionRefused bool
	// DivisionUnconfirmed says that this end has a division, which is not known to be in force at that end.
	DivisionUnconfirmed bool

	// Limits are all the bounds on what it is sent, and Limit is the one that binds.
	Limits Limits
	Limit  Limit

	Online  bool
	Standby bool // it is sent the least, and its packets may wait for more
	// Withheld says that its frames are all dummies and its packets wait, since its stream is not known to hold.
	Withheld bool
	// Stalled says that the VPN does not hold even its slowest stream.
	Stalled bool
	// UnpairedBPS is the most that it is sent while it is not paired, or 0 if it has never paired.
	UnpairedBPS float64

	FrameSize  int
	SendingBPS float64
	ShareBPS   float64 // what it could be sent if it had no limits of its own
	AskBPS     float64 // its part of what this end wants to receive, or 0
	Stretch    float64 // of its flows' deadlines

	quota   Quota
	present bool          // its slots are used
	load    capacity.Load // the greatest since the last review
}

// Silent reports whether a paired end has not been heard for a while.
func (s *Status) Silent() bool {
	return s.Pair.Presence == pairing.Away || s.Pair.Presence == pairing.Gone
}

// InboundLimit returns what a paired end says binds the stream that it sends here, in its own terms: Share is its
// rate, and Request is this end's rate_in. The reason is Unknown if it has not said.
func (s *Status) InboundLimit() Limit {
	if !s.Pair.Paired || s.Silent() {
		return Limit{}
	}
	return Limit{Reason: Reason(s.Pair.PeerReasons.Limit), BPS: s.Pair.PeerLimitBPS}
}

func (s *Status) framesPerSecond() float64 { return s.SendingBPS / 8 / float64(s.FrameSize) }
