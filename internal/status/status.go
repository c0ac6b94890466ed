// Package status shows a plan, and what a daemon has made of it, to people and to programs.
package status

import (
	"encoding/json"
	"io"
	"math"

	"pfshaper/policy"
)

// The states of an interface.
const (
	Shaping = "shaping"
	Off     = "off"
	Blocked = "blocked"
	Waiting = "waiting"
	// Exposed means that the gate is missing or another program runs ahead of it, so private traffic may leave unshaped.
	Exposed = "exposed"
	// Paused means that 'pfshaper pause' has opened the kill switch.
	Paused = "paused"
)

// A Report is the output of plan and of status. It survives a round trip through JSON, and holds no peer's key.
type Report struct {
	Iface string      `json:"iface"`
	State string      `json:"state,omitempty"` // empty for a plan
	Link  policy.Link `json:"link,omitempty"`

	// These two are for a machine that has been set up or has joined.
	Role       string `json:"role,omitempty"`
	Connection string `json:"connection,omitempty"`

	RateBPS     float64 `json:"rate_bps"`
	FrameSize   int     `json:"frame_size"`
	WireSize    int     `json:"wire_size"`
	SlotNS      int64   `json:"slot_ns"`
	BytesPerDay int64   `json:"bytes_per_day"`

	Solver    string `json:"solver,omitempty"`    // set by Solve
	Converged *bool  `json:"converged,omitempty"` // for the alternating solver

	Pairing     *Pairing `json:"pairing,omitempty"`      // nil without pair = true
	ShareOnline bool     `json:"share_online,omitempty"` // only the peers that are online have a share
	Gateway     *Gateway `json:"gateway,omitempty"`      // set by SolveGateway

	Paused bool `json:"paused,omitempty"` // the state is Paused

	*Live // nil without a running daemon

	Warnings []Warning `json:"warnings"`
	Flows    []Flow    `json:"flows"`
	Peers    []Peer    `json:"peers,omitempty"` // a running daemon's far ends, on a tunnel
}

// A Flow is one flow of the plan, at the same index.
type Flow struct {
	Name      string      `json:"name"`
	Mode      policy.Mode `json:"mode"`
	Host      string      `json:"host,omitempty"`
	Elsewhere bool        `json:"elsewhere,omitempty"`

	Share float64 `json:"share"`
	P     float64 `json:"p"`
	D     float64 `json:"d"`
	G     uint32  `json:"g"`
	Tau   uint32  `json:"tau"`

	MaxDelayNS int64 `json:"max_delay_ns,omitempty"`
	// WaitNS is the true mean wait at the load P. QueueNS is its part in whole slots, which is what the solvers
	// hold to the deadline. Solve sets both for private flows whose queue is stable.
	WaitNS  *int64 `json:"wait_ns,omitempty"`
	QueueNS *int64 `json:"queue_ns,omitempty"`

	DummyDst string `json:"dummy_dst,omitempty"`

	Live *FlowLive `json:"-"` // nil without a running daemon; in JSON its keys stand beside the others
}

// flatFlow is a Flow as JSON has it.
type flatFlow struct {
	*plainFlow
	*FlowLive
}

type plainFlow Flow

// MarshalJSON flattens Live into the flow.
func (f Flow) MarshalJSON() ([]byte, error) { return json.Marshal(flatFlow{(*plainFlow)(&f), f.Live}) }

// UnmarshalJSON undoes MarshalJSON.
func (f *Flow) UnmarshalJSON(data []byte) error {
	flat := flatFlow{plainFlow: (*plainFlow)(f)}
	err := json.Unmarshal(data, &flat)
	f.Live = flat.FlowLive
	return err
}

// FlowLive is what a flow has done since it began. It reveals the hidden activity.
type FlowLive struct {
	Real        uint64 `json:"real"`
	Dummy       uint64 `json:"dummy"`
	Dropped     uint64 `json:"dropped"`
	SentBytes   uint64 `json:"sent_bytes"` // of real packets, without padding
	MeanDelayNS int64  `json:"mean_delay_ns"`
	Queued      int    `json:"queued"` // packets
}

// Live is what a running daemon says of itself.
type Live struct {
	Slots    uint64 `json:"slots"`
	Missed   uint64 `json:"missed_slots"`
	Late     uint64 `json:"late_slots"` // of those, the ones that the clock met and the VPN did not
	PID      int    `json:"pid"`
	Hook     string `json:"hook"`
	Sender   string `json:"sender"`
	RealTime bool   `json:"real_time"`

	// These three are a few words each, and empty where they do not apply.
	Retimer string `json:"retimer,omitempty"`
	Inbound string `json:"inbound,omitempty"`
	Packing string `json:"packing,omitempty"`

	Drops   map[string]uint64 `json:"drops,omitempty"` // by reason
	UptimeS float64           `json:"uptime_s"`

	// ConfiguredRateBPS is the rate that was asked for, while RateBPS is lower because this host could not hold that.
	ConfiguredRateBPS float64 `json:"configured_rate_bps,omitempty"`
	Cover             string  `json:"cover,omitempty"` // the setting, with pair = true
	// HoldLeftNS is what remains of the time that 'pfshaper hold' asked for.
	HoldLeftNS int64 `json:"hold_left_ns,omitempty"`
	// HoldRoomNS is how much of that time the data cap has room for, if not for all.
	HoldRoomNS *int64 `json:"hold_room_ns,omitempty"`
	Holds      *Holds `json:"holds,omitempty"` // nil if cover is always on
	// BytesInPerDay is what paired ends send here at their present rates, with the overhead.
	BytesInPerDay int64 `json:"bytes_in_per_day,omitempty"`

	Network *Network `json:"network,omitempty"`

	Traffic
	DataUse
}

// New describes a plan. The report shares no memory with it.
func New(plan *policy.Plan) *Report {
	r := &Report{
		Iface: plan.Iface, Link: plan.Link, RateBPS: plan.RateBPS, FrameSize: plan.FrameSize, WireSize: plan.WireSize,
		SlotNS: int64(math.Round(plan.SlotNS)), BytesPerDay: int64(plan.BytesPerDay),
		Warnings: ParseWarnings(plan.Warnings...), Flows: make([]Flow, len(plan.Flows)),
		Pairing: newPairing(plan), ShareOnline: plan.ShareOnline,
	}
	for i, f := range plan.Flows {
		r.Flows[i] = Flow{
			Name: f.Name, Mode: f.Mode, Host: f.Host, Elsewhere: f.Elsewhere,
			Share: f.Share, P: f.P, D: f.D, G: f.G, Tau: f.Tau, MaxDelayNS: int64(f.MaxDelay),
		}
		if f.DummyDst.IsValid() {
			r.Flows[i].DummyDst = f.DummyDst.String()
		}
	}
	return r
}

// WriteJSON writes one object, in which flows is always a list, and warnings a list of strings.
func (r *Report) WriteJSON(w io.Writer) error {
	out := struct {
		*Report
		Explanation string   `json:"explanation,omitempty"`
		Warnings    []string `json:"warnings"`
		Flows       []Flow   `json:"flows"`
	}{r, r.Explain(), r.WarningLines(), append([]Flow{}, r.Flows...)}
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e.Encode(out)
}
