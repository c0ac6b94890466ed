package daemon

import (
	"fmt"
	"math/bits"
	"time"

	"pfshaper/internal/units"
)

// A stream that the host or the VPN cannot hold has gaps, and those follow the traffic. So the rate steps down.
const (
	// A sample fails if more than failedShare of its frames, and at least failedFrames, did not leave.
	// The clock's own misses count from failedQuarter of a slow stream too.
	failedShare   = 0.02
	failedFrames  = 8
	failedQuarter = 0.25
	// The rate steps down when failedSamples of the last judgedSamples have failed. A passing stall spoils one or two.
	failedSamples, judgedSamples = 4, 5
	// A step goes to stepMargin of what did leave, but no further than steepestStep.
	stepMargin, steepestStep = 0.75, 0.3
	// leastFrames a second is the slowest stream that is tried. If that fails too, traffic is blocked.
	leastFrames = 20
	// A VPN that waits for a busy CPU is late at any rate. So where ciphertext is late, the first step lengthens the
	// re-timer's lag instead, to patientLag, or to the time of patientFrames if that is less: more would overflow a TUN device.
	patientLag    = 30 * time.Millisecond
	patientFrames = 400
	// throttleTime is how long a step holds. A lull in the traffic must not end it, or the rate would follow the traffic.
	throttleTime = time.Hour
)

// A throttle lowers a rate that does not hold. Only a reload, 'pfshaper rate' or throttleTime raises it again.
// The zero value sets no limit.
type throttle struct {
	limitBPS  float64
	extraLag  time.Duration
	halted    error // set if no rate holds
	steppedAt time.Time

	failures uint8   // a bit for each of the last samples
	worst    float64 // the largest share that did not leave in those
}

// shortfall returns the share of a sample's frames that did not leave, or 0 if that is within bounds.
func (t sample) shortfall() (share float64) {
	if t.missed > failedShare*t.slots && t.missed >= min(failedFrames, max(2, failedQuarter*t.slots)) && t.missed < t.slots {
		share = t.missed / t.slots
	}
	if t.late > failedShare*t.strained && t.late >= failedFrames {
		share += t.late / t.strained
	}
	if t.lost > vanishedLimit*t.strained+vanishedSlack {
		share += t.lost / t.strained
	}
	return min(share, 1)
}

// review takes a sample of a stream that should have had a load, with the plan's lag.
func (t *throttle) review(s sample, l load, lag time.Duration) {
	share := s.shortfall()
	if t.failures = t.failures << 1 & (1<<judgedSamples - 1); t.failures == 0 {
		t.worst = 0
	}
	if share > 0 {
		t.failures, t.worst = t.failures|1, max(t.worst, share)
	}
	if bits.OnesCount8(t.failures) < failedSamples || l.bps == 0 {
		return
	}
	longer := min(patientLag, time.Duration(patientFrames/l.framesPerSecond*float64(time.Second)))
	switch {
	case s.late > s.missed && t.extraLag == 0 && longer >= 2*lag:
		t.extraLag = longer - lag
	case l.framesPerSecond <= leastFrames*1.01:
		t.halted = fmt.Errorf("this host does not hold even %s, so gaps would show the traffic. Give pfshaperd more CPU time, "+
			"then run 'pfshaper reload'; it also tries again after an hour", units.FormatRate(l.bps))
	default:
		t.limitBPS = l.bps * max(stepMargin*(1-t.worst), steepestStep, leastFrames/l.framesPerSecond)
	}
	t.steppedAt, t.failures = time.Now(), 0
}

func (t *throttle) expire() {
	if !t.steppedAt.IsZero() && time.Since(t.steppedAt) >= throttleTime {
		*t = throttle{}
	}
}

func (t *throttle) warnings(configuredBPS float64) (all []warning) {
	until := t.steppedAt.Add(throttleTime).Format("15:04")
	if t.limitBPS > 0 && t.halted == nil {
		all = plain(fmt.Sprintf("the rate has stepped down from %s to %s, since this host or its VPN could not hold more and the gaps would show the traffic. "+
			"It goes back up at %s, or with 'pfshaper reload'; to avoid the steps, set rate no higher than this",
			units.FormatRate(configuredBPS), units.FormatRate(t.limitBPS), until))
	}
	if t.extraLag > 0 {
		all = append(all, warning{"lag", fmt.Sprintf("packets wait %s longer, beyond their deadlines, since the VPN was often late and the gaps would show the host's load. "+
			"That ends at %s, or with 'pfshaper reload'; to avoid it, give the VPN a higher priority or raise retime_lag", units.FormatTime(t.extraLag), until)})
	}
	return all
}
