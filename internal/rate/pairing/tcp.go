package pairing

// This file follows a path on which TCP carries the frames.
//
// TCP mends each loss, and holds up all later frames meanwhile, so neither a frame's loss nor its delay means what it
// does on UDP. TCP also shares the path with others by itself. What is left to do is to send no more than TCP gets
// through, since the stream would have gaps. So the signal is how far the frames that arrive fall behind those that are sent.

// Tuned values.
const (
	// A span is long beside the stall after a loss.
	tcpSpan, tcpSpanFrames = second, 8
	// Under keptUp of what was sent, the rate is cut. It then climbs by tcpSlowGain a span, for tcpRest or while frames queue.
	keptUp      = 0.95
	tcpSlowGain = 0.03
	tcpRest     = 4 * second
)

// A tcpFollower is the controller for frames in TCP. The zero value sets no limit.
type tcpFollower struct {
	rate             float64 // the limit, or 0 for none
	sending, ceiling float64 // as in controller
	wire             int64

	gain             float64
	cutAt, changedAt int64

	// Of the span:
	began      bool
	from       report
	sentBefore float64 // what the schedule sent as it began
	leastQueue int64
}

// chooseController starts afresh when the frames move into TCP, or out of it.
func (p *Pair) chooseController(inTCP bool) {
	if !inTCP {
		p.tcp = nil
	} else if p.tcp == nil {
		p.tcp, p.control, p.brake = &tcpFollower{}, controller{}, brake{}
	}
}

// step records what is sent and what may be, and returns the limit.
func (f *tcpFollower) step(sending, ceiling float64, frameSize int) float64 {
	f.sending, f.ceiling, f.wire = sending, ceiling, frameTime(frameSize, max(sending, MinRateBPS))
	return f.rate
}

// observe takes in a reading of the path, and acts at the end of a span.
func (f *tcpFollower) observe(now int64, r reading) {
	// TCP takes a few round trips to get up to a new rate, as when a hold begins.
	jumped := f.sending > 2*f.sentBefore
	beforeCut := r.sentAt < f.cutAt+rateSpan
	if f.began && !jumped && !beforeCut && r.pause < AwayAfter {
		f.leastQueue = min(f.leastQueue, r.queue-f.wire)
		if between(f.from.arrivedUS, r.arrivedUS) < tcpSpan || r.received-f.from.received < tcpSpanFrames {
			return
		}
		f.judge(now, r.report)
	}
	f.began, f.from, f.sentBefore, f.leastQueue = true, r.report, f.sending, tcpSpan
}

func (f *tcpFollower) judge(now int64, to report) {
	sent, arrived := float64(between(f.from.sentUS, to.sentUS)), float64(between(f.from.arrivedUS, to.arrivedUS))
	through := (1 - lossBetween(f.from, to)) * sent / arrived
	arriving := 8e9 * float64(to.bytes-f.from.bytes) / arrived
	target := Least(f.rate, f.ceiling)
	switch {
	case f.sending < target/2: // as at standby, which says nothing of the limit
	case through < keptUp:
		f.rate = max(headroom*arriving, leastCut*f.sending, MinRateBPS)
		f.gain, f.cutAt, f.changedAt = tcpSlowGain, now, now
	case f.rate == 0:
	case f.ceiling > 0 && f.rate >= f.ceiling:
		if now-f.changedAt >= forgetAfter {
			f.rate = 0
		}
	default:
		f.gain = min(1.5*f.gain, maxGain)
		if now-f.cutAt < tcpRest || f.leastQueue > queueLimit {
			f.gain = tcpSlowGain
		}
		f.rate, f.changedAt = f.rate*(1+f.gain), now
	}
}
