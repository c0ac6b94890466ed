package setup

import (
	"fmt"

	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// wireGuardOverhead is the bytes on each frame, over IPv4. It serves only to estimate a bill.
const wireGuardOverhead = 60

func bytesPerDay(bps float64, frameSize int) float64 {
	return bps / 8 * 24 * 60 * 60 * float64(frameSize+wireGuardOverhead) / float64(frameSize)
}

// An Offer says what one kind of cover costs, and what it leaves visible.
type Offer struct{ Cost, Shows string }

// offer counts both directions.
func offer(r *record.Record, cover policy.Cover) Offer {
	c := r.Client
	full := bytesPerDay(c.UpBPS+c.DownBPS, r.TunnelMTU())
	if cover == policy.Always {
		return Offer{
			units.FormatBytes(full*units.DaysPerMonth) + " a month if the machine is never off",
			"only that the tunnel is up",
		}
	}
	idle := wire.StandbyBytesPerDay(standbyBPS(r), wireGuardOverhead)
	return Offer{
		fmt.Sprintf("%s a month when idle, and %s for each hour of activity", units.FormatBytes(idle*units.DaysPerMonth), units.FormatBytes(full/24)),
		"when you are active and roughly for how long, but not what you do",
	}
}

// standbyBPS returns the daemon's standby rate, which a small data cap lowers.
func standbyBPS(r *record.Record) float64 {
	config, err := policy.Parse("", []byte(r.Settings()))
	if err != nil { // the cover has not been chosen yet
		return wire.DefaultStandbyBPS
	}
	plan, err := planFor(r, config)
	if err != nil {
		return wire.DefaultStandbyBPS
	}
	return plan.Pairing.StandbyBPS
}
