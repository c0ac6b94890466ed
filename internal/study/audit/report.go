package audit

import (
	"fmt"
	"time"

	"pfshaper/internal/study/trace"
)

// A Report is the result of an audit. Its JSON is a promise to users' scripts.
type Report struct {
	File           string           `json:"file"`
	Format         string           `json:"format"`
	Packets        int64            `json:"packets"`
	Bytes          int64            `json:"bytes"` // the original lengths
	CapturedBytes  int64            `json:"captured_bytes"`
	Untimed        int64            `json:"packets_without_timestamp"`
	FirstTimestamp *Timestamp       `json:"first_timestamp"` // in the file's order
	LastTimestamp  *Timestamp       `json:"last_timestamp"`
	LinkTypes      []int            `json:"link_types"`
	Summary        string           `json:"summary"`
	Exceptions     map[string]int64 `json:"exceptions"`
	Streams        []*Stream        `json:"streams"`
	StreamsOmitted int              `json:"streams_omitted"`
	Input          []trace.Reading  `json:"input"` // how the files were understood
	Warnings       []string         `json:"warnings"`
}

// A Timestamp is written as a decimal string of seconds, since a JSON number would lose its nanoseconds.
type Timestamp time.Time

// MarshalText implements encoding.TextMarshaler.
func (t Timestamp) MarshalText() ([]byte, error) {
	seconds, nanos := time.Time(t).Unix(), time.Time(t).Nanosecond()
	if seconds < 0 && nanos > 0 {
		return fmt.Appendf(nil, "-%d.%09d", -seconds-1, 1e9-nanos), nil
	}
	return fmt.Appendf(nil, "%d.%09d", seconds, nanos), nil
}

// A Verdict says how a stream looks.
type Verdict string

// The verdicts.
const (
	Shaped   Verdict = "shaped"       // one size at a constant rate
	Broken   Verdict = "broken"       // mostly so, but some packets stand out
	Steady   Verdict = "steady"       // so, but with the signs of a call or a bulk transfer
	Unshaped Verdict = "unshaped"     // sizes or rate vary
	OnDemand Verdict = "on_demand"    // standby, and holds that are all alike
	Uneven   Verdict = "uneven_holds" // standby, and holds that differ
	TooShort Verdict = "too_short"    // too few packets to tell
)

// A Stream is the judgement of one direction of traffic.
type Stream struct {
	Name    string   `json:"name"`
	Level   string   `json:"level"`
	Verdict Verdict  `json:"verdict"`
	Notes   []string `json:"notes"`

	Packets    int64            `json:"packets"` // with the exceptions, as are Bytes
	Bytes      int64            `json:"bytes"`
	Exceptions map[string]int64 `json:"exceptions"`
	Seconds    float64          `json:"seconds"`

	Sizes      []SizeCount `json:"sizes"`       // the commonest first; never empty
	OtherSizes int64       `json:"other_sizes"` // packets that are not of the commonest size

	RateBPS     float64 `json:"rate_bps"`
	SteadyShare float64 `json:"steady_share"` // of the time, spent near the usual rate
	Rate        Series  `json:"rate"`
	Gaps        Gaps    `json:"gap_seconds"`

	Breaks []Break `json:"breaks"` // only where there is a pattern to break

	OnDemand *Holds `json:"on_demand,omitempty"` // only with the verdicts OnDemand and Uneven

	source *stream
}

// A SizeCount says how many packets have a size; at least how many, in a stream of many sizes.
type SizeCount struct {
	Size    int   `json:"size"`
	Packets int64 `json:"packets"`
}

// A Series is a rate over time. Start counts from the file's first timestamp.
type Series struct {
	Start float64   `json:"start_seconds"`
	Step  float64   `json:"step_seconds"`
	BPS   []float64 `json:"bps"`
}

// Gaps describes the times between packets.
type Gaps struct {
	P10    float64 `json:"p10"`
	Median float64 `json:"median"`
	P90    float64 `json:"p90"`
	Max    float64 `json:"max"`
}

// The kinds of Break.
const (
	breakSize  = "size"  // the packet has another size
	breakPause = "pause" // the packet ends a long gap
	breakBurst = "burst" // the packet starts a stretch above the usual rate
	breakLull  = "lull"  // or one below it
)

// A Break is a place where a stream leaves its pattern.
type Break struct {
	Kind    string  `json:"kind"`
	Packet  int64   `json:"packet"`
	Seconds float64 `json:"at_seconds"`
	Size    int     `json:"size,omitempty"`
	Lasts   float64 `json:"lasts_seconds,omitempty"`
	Ratio   float64 `json:"rate_ratio,omitempty"`
}
