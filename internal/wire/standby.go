package wire

import "time"

// DefaultHold stands for a file that names no hold. Less its look-back, it outlasts a page that loads for 40 s.
const DefaultHold = 55 * time.Second

// The standby rate of cover on demand.
const (
	// DefaultStandbyBPS stands for a file that names no standby rate. It carries a fetch of 20 kB in under 2 s.
	DefaultStandbyBPS = 128e3
	// MinStandbyBPS and MaxStandbyBPS bound that rate. The least is four frames a second, so that a hold is heard of in time.
	MinStandbyBPS, MaxStandbyBPS = 8e3, 2e6
)

// Each frame at standby wakes both hosts, so more of them cost power, while fewer make small packets wait.
const (
	standbyFramesPerSecond = 16
	// MaxStandbyFrame fits the least MTU of IPv4.
	MaxStandbyFrame = 496
)

// StandbyFrame returns the size of a frame at a standby rate, in bytes. It is a multiple of 16, to which WireGuard pads.
func StandbyFrame(bps float64) int {
	size := int(bps/8/standbyFramesPerSecond) / wireGuardBlock * wireGuardBlock
	return min(max(size, MinPairedFrame), MaxStandbyFrame)
}

// StandbyBytesPerDay returns what a day of standby costs in both directions, if a tunnel adds overhead bytes to each frame.
func StandbyBytesPerDay(bps float64, overhead int) float64 {
	return 2 * BytesPerDay(bps, StandbyFrame(bps), overhead)
}

// StandbyWithin returns the highest standby rate in whole kbit/s, up to the default, that costs no more than so many
// bytes a day. It returns 0 if even the least costs more.
func StandbyWithin(bytesPerDay float64, overhead int) float64 {
	for bps := float64(DefaultStandbyBPS); bps >= MinStandbyBPS; bps -= 1e3 {
		if StandbyBytesPerDay(bps, overhead) <= bytesPerDay {
			return bps
		}
	}
	return 0
}
