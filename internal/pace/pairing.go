package pace

// What the configuration, the pair and the data path must agree on. Rates are in bit/s.
const (
	// DefaultStandbyBPS stands for a file that names no standby rate.
	DefaultStandbyBPS = 64e3
	// MinStandbyBPS and MaxStandbyBPS bound that rate. The least is four frames a second, so that a hold is heard of in time.
	MinStandbyBPS, MaxStandbyBPS = 8e3, 2e6

	// MinPairedFrame is the smallest frame that a pair sends, in bytes, and so the size of one at standby.
	MinPairedFrame = 256
)
