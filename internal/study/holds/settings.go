// Package holds replays traffic through cover on demand: two of the daemon's own state machines and gauges, with a path
// between them.
//
// The queues are fluid: they hold bytes and not packets, so that months replay in seconds. Traffic comes at the trace's
// times, but like TCP a sender keeps no more than a window of it in the daemon's queue.
package holds

import (
	"fmt"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
)

const (
	// FrameSize is that of a full frame, at WireGuard's usual MTU.
	FrameSize = 1420
	// TunnelOverhead is what WireGuard over IPv6 adds to each frame.
	TunnelOverhead = 80

	// A full frame spends frameHeader bytes on its headers, and a second of them spends messageBytes on the pair's messages.
	frameHeader  = 59
	messageBytes = 55 * 50

	day = 24 * time.Hour
)

// Settings are those of a client with cover = "on-demand", whose server says "as-asked".
type Settings struct {
	UpBPS      float64       `json:"rate_bps"`
	DownBPS    float64       `json:"rate_in_bps"`
	StandbyBPS float64       `json:"standby_bps"`
	Hold       time.Duration `json:"hold_ns"`
}

// Check refuses settings that the daemon would not run as they are.
func (s Settings) Check() error {
	if slowest := min(s.UpBPS, s.DownBPS); slowest < s.StandbyBPS {
		return fmt.Errorf("a rate of %s is below standby, %s; raise the one or lower the other",
			units.FormatRate(slowest), units.FormatRate(s.StandbyBPS))
	}
	return s.CheckLevels()
}

// CheckLevels is the part of Check that is about the hold and standby alone.
func (s Settings) CheckLevels() error {
	switch {
	case s.Hold < demand.MinHold || s.Hold > demand.MaxHold:
		return fmt.Errorf("a hold of %s is out of range; use from %s to %s",
			units.FormatTime(s.Hold), units.FormatTime(demand.MinHold), units.FormatTime(demand.MaxHold))
	case s.StandbyBPS < demand.MinStandbyBPS || s.StandbyBPS > demand.MaxStandbyBPS:
		return fmt.Errorf("standby at %s is out of range; use from %s to %s",
			units.FormatRate(s.StandbyBPS), units.FormatRate(demand.MinStandbyBPS), units.FormatRate(demand.MaxStandbyBPS))
	}
	return nil
}

// String describes the settings in words.
func (s Settings) String() string {
	return fmt.Sprintf("%s up and %s down in holds of %s, and %s each way at standby",
		units.FormatRate(s.UpBPS), units.FormatRate(s.DownBPS), units.FormatTime(s.Hold), units.FormatRate(s.StandbyBPS))
}

// HoldBytesPerSecond returns what both directions cost during a hold, with the tunnel's overhead.
func (s Settings) HoldBytesPerSecond() float64 { return wireBytes(s.UpBPS+s.DownBPS, FrameSize) }

// StandbyBytesPerSecond returns what both directions cost at standby, with the tunnel's overhead.
func (s Settings) StandbyBytesPerSecond() float64 {
	return wireBytes(2*s.StandbyBPS, float64(wire.StandbyFrame(s.StandbyBPS)))
}

// AlwaysOnBytesPerDay returns what the same rates cost with cover = "always".
func (s Settings) AlwaysOnBytesPerDay() float64 { return s.Bytes(day, day) }

// Bytes returns the cost of a stretch of time, of which held is spent in holds and the rest at standby.
func (s Settings) Bytes(held, whole time.Duration) float64 {
	return held.Seconds()*s.HoldBytesPerSecond() + max(whole-held, 0).Seconds()*s.StandbyBytesPerSecond()
}

func wireBytes(bps, frameSize float64) float64 {
	return bps / 8 * (frameSize + TunnelOverhead) / frameSize
}

// holdGoodput returns the bytes of packets that a full rate carries in a second. At low rates every frame has a message.
func holdGoodput(bps float64) float64 {
	frames := bps / 8 / FrameSize
	return frames*(FrameSize-frameHeader) - min(frames/50, 1)*messageBytes
}

// Count returns the number of holds in a replay, renewals included.
func (s Settings) Count(r Result) int {
	return int(r.Held() / (s.Hold + demand.Grid - 1).Truncate(demand.Grid))
}
