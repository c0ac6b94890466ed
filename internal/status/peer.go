package status

// The values of Peer.Presence.
const (
	Here = "here"
	Away = "away" // paired, and silent for 10 s
	Gone = "gone" // silent for 3 minutes, or without a WireGuard session
)

// The values of Peer.Level.
const (
	LevelAlways  = "always"
	LevelStandby = "standby"
	LevelHold    = "hold"
)

// The reasons of a limit.
const (
	ByShare   = "share"
	ByPeer    = "peer"
	ByPath    = "path"
	ByStandby = "standby"

	ByHost        = "host"
	ByTunnel      = "tunnel"
	ByReceiver    = "receiver"
	ByUnpaired    = "unpaired"
	ByAbsence     = "absence"
	ByDataCap     = "data-cap"
	ByPeerDataCap = "peer-data-cap"
)

// A Limit is one bound on a stream.
type Limit struct {
	Reason  string  `json:"reason"`
	RateBPS float64 `json:"rate_bps"`
	LeftNS  int64   `json:"left_ns,omitempty"` // until it ends, if it has a time
}

// A Peer is one far end of a tunnel, as a running daemon sees it.
type Peer struct {
	Name     string `json:"name"`
	Paired   bool   `json:"paired"`
	Unpaired string `json:"unpaired,omitempty"` // why not, in plain words, if this end has pair = true
	Online   bool   `json:"online"`
	Presence string `json:"presence"`
	Shaped   bool   `json:"shaped"` // its cover arrives

	Level      string  `json:"level"`
	HoldLeftNS int64   `json:"hold_left_ns,omitempty"` // until the hold ends or is renewed
	RateOutBPS float64 `json:"rate_out_bps"`
	RateInBPS  float64 `json:"rate_in_bps"` // measured; 0 unless its frames can be counted
	LimitedBy  string  `json:"limited_by"`  // what sets RateOutBPS
	FrameSize  int     `json:"frame_size"`
	Stretch    float64 `json:"stretch,omitempty"` // what its flows' deadlines are multiplied by, if the rate is too low for them

	// Limits are all the bounds on what it is sent. LimitedBy names the least.
	Limits []Limit `json:"limits,omitempty"`
	// LimitIn is the one that a paired end says binds what it sends, in its own terms.
	LimitIn  *Limit `json:"limit_in,omitempty"`
	Withheld bool   `json:"withheld,omitempty"`  // its packets wait until its stream has held
	CapSpent bool   `json:"cap_spent,omitempty"` // its own data cap allows no hold
	Quiet    bool   `json:"quiet,omitempty"`     // either end's quiet or timetable keeps the pair at standby

	// Parts is how many parts of a household have a schedule of their own in both directions, or 0.
	Parts int `json:"parts,omitempty"`
	// Data is set on a WireGuard gateway that has members, or shares between those who are online.
	Data *PeerData `json:"data,omitempty"`

	// These three are 0 unless it is paired.
	RTTNS  int64   `json:"rtt_ns"`
	Loss   float64 `json:"loss"`    // the part of the frames to it that are lost
	LossIn float64 `json:"loss_in"` // and of those from it
}

// PeerData is what a gateway has counted for one peer, in both directions and with the tunnel's overhead.
type PeerData struct {
	BytesThisMonth uint64 `json:"bytes_this_month"`

	// The rest is set if it has a cap. Of two, it is about the one with less room.
	CapBytes      uint64 `json:"cap_bytes,omitempty"`
	CapPeriod     string `json:"cap_period,omitempty"` // "day", "week" or "month"
	OwnCap        bool   `json:"own_cap,omitempty"`    // and not its part of the gateway's
	BytesInPeriod uint64 `json:"bytes_in_period,omitempty"`
	PeriodEnds    string `json:"period_ends,omitempty"` // a date, as 2006-01-02
	Spent         bool   `json:"spent,omitempty"`       // only standby is left
}

// Traffic holds running totals of bytes, as the interface counts them. They start again with the device.
// The real ones reveal the hidden activity.
type Traffic struct {
	RealBytesOut  uint64 `json:"real_bytes_out"`  // the private flows' packets
	FrameBytesOut uint64 `json:"frame_bytes_out"` // their frames, real and dummy: what an observer sees
	RealBytesIn   uint64 `json:"real_bytes_in"`   // packets from paired ends
	FrameBytesIn  uint64 `json:"frame_bytes_in"`  // the frames of paired ends
}

// DataUse counts both directions, with the tunnel's overhead.
type DataUse struct {
	BytesToday uint64 `json:"bytes_today"`

	// The rest is set under a data_cap.
	DataCapBytes  uint64 `json:"data_cap_bytes,omitempty"`
	DataCapPeriod string `json:"data_cap_period,omitempty"` // "day", "week" or "month"
	BytesInPeriod uint64 `json:"bytes_in_period,omitempty"`
	PeriodEnds    string `json:"period_ends,omitempty"`  // a date, as 2006-01-02
	CapRunsOut    string `json:"cap_runs_out,omitempty"` // likewise, at this pace; empty if it lasts the period
	CapSpent      bool   `json:"cap_spent,omitempty"`    // only standby is left
	CapUsedUp     bool   `json:"cap_used_up,omitempty"`  // not even that is
}
