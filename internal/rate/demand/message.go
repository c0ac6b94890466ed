package demand

import (
	"encoding/binary"
	"math"
	"time"
)

// MessageSize is the length of what one end tells the other. docs/protocol.md has the layout.
const MessageSize = 16

const (
	version = 1

	flagHolding = 1 << 0
	flagBarred  = 1 << 1
	flagRefused = 1 << 2
	flagQuiet   = 1 << 3

	// longAgo is the largest time that a message can carry. As the time since an end was busy, it means "not lately".
	longAgo = math.MaxUint16 * Grid
	// rankMask keeps the 24 bits of a rank that a message carries.
	rankMask = 1<<24 - 1
)

// A message is the whole of one end's state, so that any one message makes up for all that were lost before it.
// Its times count from when it was written, so that the clocks need not agree.
type message struct {
	mode       Mode
	holding    bool
	barred     bool          // the sender allows no further hold, and no full rate
	quiet      bool          // by its user's wish, and not for its data cap
	refused    bool          // the sender follows, and has stayed out of the hold that serial names
	serial     uint8         // counts the leader's holds, renewals included
	rank       uint32        // drawn at random: of two ends in the same mode, the lower leads
	hold       time.Duration // the shortest hold that the sender accepts
	standbyBPS float64       // what the sender sends at standby
	remaining  time.Duration // of the present hold
	sinceBusy  time.Duration
	keep       time.Duration // what is left of a hold that the sender's user asked for
}

func (m message) encode(b *[MessageSize]byte) {
	b[0], b[1] = version<<4|byte(m.mode), 0
	if m.holding {
		b[1] |= flagHolding
	}
	if m.quiet {
		b[1] |= flagQuiet
	}
	if m.barred {
		b[1] |= flagBarred
	}
	if m.refused {
		b[1] |= flagRefused
	}
	binary.BigEndian.PutUint32(b[2:], uint32(m.serial)<<24|m.rank)
	binary.BigEndian.PutUint16(b[6:], uint16(math.Round(m.standbyBPS/1e3)))
	for i, d := range [...]time.Duration{m.hold, m.remaining, m.sinceBusy, m.keep} {
		binary.BigEndian.PutUint16(b[8+2*i:], uint16((min(max(d, 0), longAgo)+Grid-1)/Grid))
	}
}

// decode reads a message and brings its values within bounds. It ignores unknown flags and further bytes.
func decode(b []byte) (m message, ok bool) {
	if len(b) < MessageSize || b[0]>>4 != version || Mode(b[0]&15) > AsAsked {
		return message{}, false
	}
	duration := func(at int) time.Duration { return time.Duration(binary.BigEndian.Uint16(b[at:])) * Grid }
	return message{
		mode:       Mode(b[0] & 15),
		holding:    b[1]&flagHolding != 0,
		quiet:      b[1]&flagQuiet != 0,
		barred:     b[1]&flagBarred != 0,
		refused:    b[1]&flagRefused != 0,
		serial:     b[2],
		rank:       binary.BigEndian.Uint32(b[2:]) & rankMask,
		standbyBPS: boundStandby(1e3 * float64(binary.BigEndian.Uint16(b[6:]))),
		hold:       boundHold(duration(8)),
		remaining:  duration(10),
		sinceBusy:  duration(12),
		keep:       min(duration(14), longestKeep),
	}, true
}
