// Package capacity finds how much a host, or its VPN, can really carry.
//
// A stream that does not hold has gaps, and those follow the traffic. So a limit steps down from the load that failed.
// It ends on a timetable, and never for a lull in the traffic, or the rate would follow the traffic instead.
//
//	no limit --most of the last samples fail--> on trial --some samples in a row hold--> limited
//	on trial, limited --most of the last samples fail--> on trial, lower
//	limited --the timetable--> no limit
//
// It reads no clock and does no I/O. Times are nanoseconds of the monotonic clock.
package capacity

import "math/bits"

const (
	// A limit steps down when failedSamples of the last judgedSamples have failed. A passing stall spoils one or two.
	failedSamples = 4
	judgedSamples = 5
	// trialSamples must hold in a row after a step.
	trialSamples = 3

	// A step goes to stepMargin of what did pass, but no further than steepestStep.
	stepMargin   = 0.75
	steepestStep = 0.3

	// leastFrames a second is the slowest stream that is tried.
	leastFrames = 20
)

// A Load is what a stream is meant to carry.
type Load struct {
	BPS    float64
	Frames float64 // a second
	// Resting says that it is standby, and so light that a lower rate could not help.
	Resting bool
}

// Greater returns the load that has more frames.
func (l Load) Greater(other Load) Load {
	if other.Frames > l.Frames {
		return other
	}
	return l
}

// A Limit is the most that is known to hold. The zero value is no limit.
type Limit struct {
	BPS float64 // 0 for none
	// OnTrial says that the stream has failed, and has not held since.
	OnTrial bool
	// Stalled says that it failed at a load so light that no lower rate is left to try. It ends with the trial.
	Stalled bool

	timetable Timetable
	failures  uint8 // a bit for each of the last samples
	failed    [judgedSamples]failure
	held      int // samples in a row
}

// A failure is a sample that did not hold.
type failure struct {
	load      Load
	shortfall float64
}

// Until returns when the limit ends, or 0 if there is none.
func (l *Limit) Until() int64 { return l.timetable.Until() }

// Troubled reports whether one of the last samples has failed.
func (l *Limit) Troubled() bool { return l.failures != 0 || l.OnTrial }

// Review takes a sample: its load, and the part of that which did not pass, or 0 if it held.
// It reports whether the stream has now failed for long enough to call for Step, or for some other remedy and Dismiss.
func (l *Limit) Review(load Load, shortfall float64) (failing bool) {
	copy(l.failed[1:], l.failed[:])
	l.failed[0] = failure{}
	l.failures = l.failures << 1 & (1<<judgedSamples - 1)
	if shortfall > 0 && load.Frames > 0 {
		l.failed[0] = failure{load, shortfall}
		l.failures |= 1
		l.held = 0
		return bits.OnesCount8(l.failures) >= failedSamples
	}
	l.held++
	if l.held >= trialSamples {
		l.OnTrial = false
		l.Stalled = false
	}
	return false
}

// Step lowers the limit from the greatest load that failed, which need not be the present one.
func (l *Limit) Step(now int64) {
	var load Load
	var shortfall float64
	for _, f := range l.failed {
		load = load.Greater(f.load)
		shortfall = max(shortfall, f.shortfall)
	}
	l.Dismiss()
	l.OnTrial = true
	l.Stalled = load.Resting || load.Frames <= 1.01*leastFrames
	if !l.Stalled {
		l.BPS = load.BPS * max(stepMargin*(1-shortfall), steepestStep, leastFrames/load.Frames)
	}
	if l.BPS > 0 {
		l.timetable.Restart(now)
	}
}

// Dismiss forgets the samples so far.
func (l *Limit) Dismiss() {
	l.failures = 0
	l.failed = [judgedSamples]failure{}
}

// Expire ends the limit if its time has come.
func (l *Limit) Expire(now int64) {
	if l.timetable.Expire(now) {
		l.BPS = 0
	}
}
