package wire

// The slot clock's limits, which a plan's warnings speak of. Times are in nanoseconds.
const (
	// LongestTick and ShortestTick bound the time in which the clock serves slots together.
	LongestTick, ShortestTick = 1e6, 100e3
	// TicksPerDeadline is how many ticks fit in the shortest deadline, within those bounds.
	TicksPerDeadline = 4
	// EarlyLead is how many ticks before its lag a slot may be led.
	EarlyLead = 1.3

	// SpacedRate is the most frames a second that each have an instant of their own.
	// Beyond it the self-test reads the load from the first gap of each tick, even on a CPU of the clock's own.
	SpacedRate = 12_500
	// OwnCPURate is the same for a clock that has a CPU to itself.
	OwnCPURate = 100_000
	// StandbyRate is the most frames a second at which a clock on standby saves power.
	StandbyRate = 100
)
