package pairing

import (
	"math"

	"pfshaper/internal/wire"
)

const (
	// window is how many frames late one may come and still be counted, once.
	window = wire.MaxReplaySpan

	// maxJump is how far a frame without a message may move the numbering. One that is further ahead may belong to a
	// session that has not introduced itself yet.
	maxJump = 1 << 16

	// sizeSpan is how long a frame counts as having arrived lately: one or two of these, by its sender's clock.
	sizeSpan = 300 * millisecond
)

// A meter counts the frames that arrive, for the reports that go back to their sender.
type meter struct {
	frames wire.ReplayWindow
	total  report // up to and including the newest frame

	// The highest number lately, whether or not its session was known.
	heard    uint32
	hasHeard bool

	// Each report describes the frame that was delayed least since the one before. A busy host delays some frames,
	// and only a queue delays all.
	best, reported report
	hasBest        bool

	largest   [2]uint16 // in this span and the one before
	spanBegan uint32

	interval int64 // between the peer's frames, lately

	loss       fraction
	rateBPS    float64
	summedAt   int64
	summedUpTo report
}

// restart makes f the next frame in order. The totals run on, so that they never go backwards.
func (m *meter) restart(now int64, f Frame) {
	m.frames.Restart(f.Seq)
	m.total.sentUS = f.SentUS
	m.largest, m.spanBegan, m.hasBest = [2]uint16{}, f.SentUS, false
	m.summedAt, m.summedUpTo = now, m.total
}

// note sees the number of every frame, even of one that cannot be counted yet.
func (m *meter) note(seq uint32) {
	if ahead := int32(seq - m.heard); !m.hasHeard || ahead > 0 || ahead <= -window {
		m.heard, m.hasHeard = seq, true
	}
}

// forgive counts as received the frames that overtook a session's first message. They came too early to be counted.
func (m *meter) forgive(first Frame) {
	if ahead := m.heard - first.Seq; ahead < window {
		m.total.received += ahead
	}
}

// count records a frame. It is vouched for if it carried the newest message of the current session.
func (m *meter) count(now int64, f Frame, vouched bool) {
	ahead := m.frames.Ahead(f.Seq)
	foreign := ahead > maxJump && !vouched
	if foreign || !m.frames.Admit(f.Seq, window) {
		return
	}
	size := uint16(min(max(f.Size, 0), math.MaxUint16))
	m.total.received++
	m.total.bytes += uint32(size)
	if f.AfterOverrun && ahead > 1 {
		m.total.received += uint32(ahead - 1)
		m.total.bytes += uint32(ahead-1) * uint32(size)
	}
	if ahead > 0 {
		m.advance(now, f, uint32(ahead))
	}
	m.largest[0] = max(m.largest[0], size)
}

// advance records the times of a frame that is the newest so far.
func (m *meter) advance(now int64, f Frame, ahead uint32) {
	if gap := between(m.total.sentUS, f.SentUS); ahead == 1 && gap > 0 {
		m.interval += (min(gap, 2*second) - m.interval) / 4
	}
	m.total.expected += ahead
	m.total.sentUS, m.total.arrivedUS = f.SentUS, microseconds(now)
	if !m.hasBest || between(m.best.delayUS(), m.total.delayUS()) <= 0 {
		m.best, m.hasBest = m.total, true
	}
	switch age := between(m.spanBegan, f.SentUS); {
	case age < 0 || age >= 2*sizeSpan:
		m.largest, m.spanBegan = [2]uint16{}, f.SentUS
	case age >= sizeSpan:
		m.largest, m.spanBegan = [2]uint16{0, m.largest[0]}, f.SentUS
	}
}

// delayUS returns the frame's one-way delay plus the unknown offset between the two clocks.
func (r report) delayUS() uint32 { return r.arrivedUS - r.sentUS }

// delayUS returns that of the best frame since the last step.
func (m *meter) delayUS() uint32 { return m.best.delayUS() }

// step returns what to tell the peer, and brings the figures for status up to date.
func (m *meter) step(now int64) (r report, largest uint16) {
	if m.hasBest {
		m.reported, m.hasBest = m.best, false
	}
	if span := now - m.summedAt; span >= second {
		m.rateBPS = 8e9 * float64(m.total.bytes-m.summedUpTo.bytes) / float64(span)
		m.loss.add(span, m.summedUpTo, m.total)
		m.summedAt, m.summedUpTo = now, m.total
	}
	return m.reported, max(m.largest[0], m.largest[1])
}

// A fraction is the share of frames lost, in which the past fades over a few seconds.
type fraction struct{ lost, expected float64 }

// add takes in what happened between two reports, span apart. What an absent peer missed is not the path's loss.
func (f *fraction) add(span int64, from, to report) {
	if between(from.sentUS, to.sentUS) >= AwayAfter {
		*f = fraction{}
		return
	}
	keep := math.Exp(-float64(span) / float64(3*second))
	*f = fraction{keep * f.lost, keep * f.expected}
	f.count(from, to)
}

// count adds the frames between two reports.
func (f *fraction) count(from, to report) {
	lost, expected := lostBetween(from, to)
	f.lost, f.expected = f.lost+lost, f.expected+expected
}

func (f fraction) ratio() float64 { return min(max(f.lost/max(f.expected, 1), 0), 1) }

// lostBetween counts the frames between two reports. The loss is negative if frames that were late have now arrived.
func lostBetween(from, to report) (lost, expected float64) {
	expected = float64(to.expected - from.expected)
	return expected - float64(to.received-from.received), expected
}
