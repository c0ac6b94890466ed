package wire

// SecondsPerDay turns a cost for each second into one for each day.
const SecondsPerDay = 86400

// BytesPerSecond returns what a rate costs in frames of a size, if a tunnel adds overhead bytes to each.
func BytesPerSecond(bps float64, frameSize, overhead int) float64 {
	return bps / 8 * float64(frameSize+overhead) / float64(frameSize)
}

// BytesPerDay is BytesPerSecond for a whole day.
func BytesPerDay(bps float64, frameSize, overhead int) float64 {
	return BytesPerSecond(bps*SecondsPerDay, frameSize, overhead)
}
