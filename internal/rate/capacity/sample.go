package capacity

const (
	// A sample fails if more than failedShare of its frames, and at least failedFrames, did not pass.
	failedShare  = 0.02
	failedFrames = 8
	// A slow stream never has that many, so the clock's misses also count from slowShare of it.
	slowShare = 0.25

	// A tunnel's counters are read a moment apart from ours, and it holds a few packets itself.
	vanishedShare  = 0.05
	vanishedFrames = 8
)

// A Clock counts the slots of one sample.
type Clock struct{ Slots, Missed float64 }

// Shortfall returns the part of the slots that were missed, or 0 if that is within bounds.
// A device that takes no frame at all is cut off, and not overloaded.
func (c Clock) Shortfall() float64 {
	least := min(failedFrames, max(2, slowShare*c.Slots))
	if c.Missed <= failedShare*c.Slots || c.Missed < least || c.Missed >= c.Slots {
		return 0
	}
	return c.Missed / c.Slots
}

// A Tunnel counts the frames that a VPN was given in one sample. It is zero if the VPN sent next to none, since it is
// then cut off, and not overloaded.
type Tunnel struct {
	Frames float64
	Late   float64 // those whose ciphertext missed its slot
	Lost   float64 // those that the VPN did not send
}

// IsLate reports whether too much ciphertext missed its slot.
func (t Tunnel) IsLate() bool { return t.Late > failedShare*t.Frames && t.Late >= failedFrames }

// Shortfall returns the part of the frames that did not leave on time, or 0 if that is within bounds.
func (t Tunnel) Shortfall() float64 {
	var failed float64
	if t.IsLate() {
		failed += t.Late
	}
	if Vanished(t.Frames-t.Lost, t.Frames) {
		failed += t.Lost
	}
	if failed == 0 {
		return 0
	}
	return min(failed/t.Frames, 1)
}

// Vanished reports whether a tunnel has sent fewer of the frames that it was given than its counters' error explains.
func Vanished(sent, given float64) bool { return sent < given*(1-vanishedShare)-vanishedFrames }

// A Receiver counts the far ends' frames in one sample, real and dummy alike.
type Receiver struct {
	Load   Load // that the far ends sent
	Frames float64
	Lost   float64 // those that were lost, if this host dropped any. The path's loss does not count.
}

// Shortfall returns the part of the frames that this host dropped, or 0 if that is within bounds.
func (r Receiver) Shortfall() float64 {
	if r.Lost <= failedShare*r.Frames || r.Lost < failedFrames {
		return 0
	}
	return min(r.Lost/r.Frames, 1)
}
