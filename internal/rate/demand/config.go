package demand

import (
	"time"

	"pfshaper/internal/wire"
)

// A Mode is what one end's file says about cover.
type Mode uint8

// A pair runs on demand if one end says OnDemand and neither says Always. ByHours stands for Always within its hours.
const (
	Always Mode = iota
	OnDemand
	AsAsked
	ByHours
)

// String returns the mode as the configuration spells it.
func (m Mode) String() string { return [...]string{"always", "on-demand", "as-asked", "hours"}[m] }

// A Level is the rate at which an end sends.
type Level uint8

// LevelAlways and LevelHold are both the full rate.
const (
	LevelAlways Level = iota
	LevelStandby
	LevelHold
)

// String returns "always", "standby" or "hold".
func (l Level) String() string { return [...]string{"always", "standby", "hold"}[l] }

const (
	// Grid is the step of the instants at which a hold can begin and end.
	Grid = 100 * time.Millisecond

	// DefaultHold and DefaultStandbyBPS stand for a file that names neither.
	DefaultHold       = wire.DefaultHold
	DefaultStandbyBPS = wire.DefaultStandbyBPS

	// MinHold and MaxHold bound a hold, whoever asks. The least also bounds how often a peer can make rates change.
	MinHold = 2 * time.Second
	MaxHold = time.Hour
	// MinStandbyBPS and MaxStandbyBPS bound the standby rate, whoever asks.
	MinStandbyBPS = wire.MinStandbyBPS
	MaxStandbyBPS = wire.MaxStandbyBPS
)

// Config is one end's settings. Values out of bounds are taken as the nearest bound, and a hold is rounded up to the grid.
type Config struct {
	Mode       Mode
	StandbyBPS float64
	Hold       time.Duration // an AsAsked end does not use it: see ShortestHold

	// The next two bound what an AsAsked end grants. Other modes do not use them.

	// MostStandbyBPS is the highest standby rate that the peer may ask for. Zero means StandbyBPS.
	MostStandbyBPS float64
	// ShortestHold is the shortest hold that the peer may ask for. Zero means MinHold.
	ShortestHold time.Duration
}

// wantedHold returns the shortest hold that this end accepts. The pair uses the longer of the two ends' values.
func (c Config) wantedHold() time.Duration {
	if c.Mode == AsAsked {
		return boundHold(c.ShortestHold)
	}
	return boundHold(c.Hold)
}

// standbyFor returns this end's standby rate towards a peer that announces the given one.
func (c Config) standbyFor(peer message) float64 {
	if c.Mode != AsAsked || peer.mode != OnDemand {
		return boundStandby(c.StandbyBPS)
	}
	most := c.MostStandbyBPS
	if most == 0 {
		most = c.StandbyBPS
	}
	return boundStandby(min(peer.standbyBPS, most))
}

// LookBack returns how near to the end of a hold the pair must have been busy for it to be renewed. So whatever is over
// within the rest of the hold looks the same. It is fixed, since one that followed the traffic would tell of its pauses.
func LookBack(hold time.Duration) time.Duration { return max(hold/4, busyLasts) }

// Shows says what an observer learns from the holds, for every text that tells a user so.
const Shows = "when and for how long you are active, and so whether you browse or stream, and a large download's size"

// RunBits is the most that the start of a run of holds can tell: which of a day's grid points it is.
const RunBits = 20

// Bits returns the most that a day's wire can tell. Each hold adds one bit: whether it is renewed.
func Bits(runs, holds int) int { return RunBits*runs + holds }

func boundHold(d time.Duration) time.Duration {
	return (min(max(d, MinHold), MaxHold) + Grid - 1).Truncate(Grid)
}

func boundStandby(bps float64) float64 { return min(max(bps, MinStandbyBPS), MaxStandbyBPS) }
