package sim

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
	TunnelOverhead = wire.WireGuardOverIPv6

	// A full frame spends frameHeader bytes on its headers, and a second of them spends messageBytes on the pair's messages.
	frameHeader  = 59
	messageBytes = 55 * 50

	day = 24 * time.Hour
)

// OnDemand is the settings of a client with cover = "on-demand", whose server says "as-asked".
type OnDemand struct {
	UpBPS      float64       `json:"rate_bps"`
	DownBPS    float64       `json:"rate_in_bps"`
	StandbyBPS float64       `json:"standby_bps"`
	Hold       time.Duration `json:"hold_ns"`
}

// Check refuses settings that the daemon would not run as they are.
func (s OnDemand) Check() error {
	if slowest := min(s.UpBPS, s.DownBPS); slowest < s.StandbyBPS {
		return fmt.Errorf("a rate of %s is below standby, %s; raise the one or lower the other",
			units.FormatRate(slowest), units.FormatRate(s.StandbyBPS))
	}
	return s.CheckLevels()
}

// CheckLevels is the part of Check that is about the hold and standby alone.
func (s OnDemand) CheckLevels() error {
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
func (s OnDemand) String() string {
	return fmt.Sprintf("%s up and %s down in holds of %s, and %s each way at standby",
		units.FormatRate(s.UpBPS), units.FormatRate(s.DownBPS), units.FormatTime(s.Hold), units.FormatRate(s.StandbyBPS))
}

// HoldBytesPerSecond returns what both directions cost during a hold, with the tunnel's overhead.
func (s OnDemand) HoldBytesPerSecond() float64 {
	return wire.BytesPerSecond(s.UpBPS+s.DownBPS, FrameSize, TunnelOverhead)
}

// StandbyBytesPerSecond returns what both directions cost at standby, with the tunnel's overhead.
func (s OnDemand) StandbyBytesPerSecond() float64 {
	return wire.BytesPerSecond(2*s.StandbyBPS, wire.StandbyFrame(s.StandbyBPS), TunnelOverhead)
}

// AlwaysOnBytesPerDay returns what the same rates cost with cover = "always".
func (s OnDemand) AlwaysOnBytesPerDay() float64 { return s.Bytes(day, day) }

// Bytes returns the cost of a stretch of time, of which held is spent in holds and the rest at standby.
func (s OnDemand) Bytes(held, whole time.Duration) float64 {
	return held.Seconds()*s.HoldBytesPerSecond() + max(whole-held, 0).Seconds()*s.StandbyBytesPerSecond()
}

// holdGoodput returns the bytes of packets that a full rate carries in a second. At low rates every frame has a message.
func holdGoodput(bps float64) float64 {
	frames := bps / 8 / FrameSize
	return frames*(FrameSize-frameHeader) - min(frames/50, 1)*messageBytes
}

// Count returns the number of holds in a replay, renewals included.
func (s OnDemand) Count(r Holds) int {
	return int(r.Held() / (s.Hold + demand.Grid - 1).Truncate(demand.Grid))
}
