package setup

import (
	"fmt"

	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// An Offer says what one kind of cover costs, and what it leaves visible.
type Offer struct{ Cost, Shows string }

// offer counts both directions, over IPv4.
func offer(r *record.Record, cover policy.Cover) Offer {
	c := r.Client
	full := wire.BytesPerDay(c.UpBPS+c.DownBPS, r.TunnelMTU(), wire.WireGuardOverIPv4)
	if cover == policy.Always {
		return Offer{
			units.FormatBytes(full*units.DaysPerMonth) + " a month if the machine is never off",
			"only that the tunnel is up",
		}
	}
	idle := wire.StandbyBytesPerDay(standbyBPS(r), wire.WireGuardOverIPv4)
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
