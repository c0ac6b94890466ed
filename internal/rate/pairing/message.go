package pairing

import (
	"encoding/binary"
	"math"
)

// The message, by offset. Numbers are big-endian. A longer message is read as far as this version knows it.
const (
	atSession  = 0  // 4 bytes
	atEcho     = 4  // 4 bytes
	atAsk      = 8  // 3 bytes
	atShare    = 11 // 3 bytes
	atExpected = 14 // 4 bytes
	atReceived = 18 // 4 bytes
	atBytes    = 22 // 4 bytes
	atSent     = 26 // 4 bytes
	atArrived  = 30 // 4 bytes
	atLargest  = 34 // 2 bytes
	atLimit    = 36 // 3 bytes
	atReasons  = 39 // 1 byte
	atRoom     = 40 // 2 bytes

	// MessageSize is the length of a message, in bytes.
	MessageSize = 42
	// A message may end after leastMessage bytes. The fields that it lacks are 0.
	leastMessage = atLimit
)

// A message is an end's whole state, never a change to it, so any one message makes up for all that were lost.
type message struct {
	session  uint32  // the sender's, never 0
	echo     uint32  // the session that the report is about, or 0 if the sender has heard none
	askBPS   float64 // the most that the sender wants to receive, or 0 for no limit
	shareBPS float64 // the most that it could send, or 0 if unknown
	report
	largest uint16 // the largest frame that arrived lately

	limitBPS float64 // the limit that binds what the sender sends, or 0 if unknown
	reasons  Reasons

	room uint16 // as in Input, from what the sender has found itself
}

// A report describes one frame that arrived, and the totals up to that frame. All its numbers wrap.
type report struct {
	expected, received uint32 // frames
	bytes              uint32
	sentUS             uint32 // by the clock of the frame's sender
	arrivedUS          uint32 // by the clock of its receiver
}

var be = binary.BigEndian

func (m *message) put(b *[MessageSize]byte) []byte {
	be.PutUint32(b[atSession:], m.session)
	be.PutUint32(b[atEcho:], m.echo)
	putRate(b[atAsk:], m.askBPS)
	putRate(b[atShare:], m.shareBPS)
	be.PutUint32(b[atExpected:], m.expected)
	be.PutUint32(b[atReceived:], m.received)
	be.PutUint32(b[atBytes:], m.bytes)
	be.PutUint32(b[atSent:], m.sentUS)
	be.PutUint32(b[atArrived:], m.arrivedUS)
	be.PutUint16(b[atLargest:], m.largest)
	putRate(b[atLimit:], m.limitBPS)
	b[atReasons] = m.reasons.Limit<<4 | m.reasons.Ask&15
	be.PutUint16(b[atRoom:], m.room)
	return b[:]
}

func parseMessage(given []byte) (m message, ok bool) {
	if len(given) < leastMessage {
		return m, false
	}
	var b [MessageSize]byte
	copy(b[:], given)
	m = message{
		session:  be.Uint32(b[atSession:]),
		echo:     be.Uint32(b[atEcho:]),
		askBPS:   parseRate(b[atAsk:]),
		shareBPS: parseRate(b[atShare:]),
		report: report{
			expected:  be.Uint32(b[atExpected:]),
			received:  be.Uint32(b[atReceived:]),
			bytes:     be.Uint32(b[atBytes:]),
			sentUS:    be.Uint32(b[atSent:]),
			arrivedUS: be.Uint32(b[atArrived:]),
		},
		largest:  be.Uint16(b[atLargest:]),
		limitBPS: parseRate(b[atLimit:]),
		reasons:  Reasons{Limit: b[atReasons] >> 4, Ask: b[atReasons] & 15},
		room:     be.Uint16(b[atRoom:]),
	}
	return m, m.session != 0
}

// A rate is 4 bits of decimal exponent over 20 bits of digits, so that any rate a person would type is exact.
const (
	digitBits = 20
	maxDigits = 1<<digitBits - 1

	// MinAskBPS is the least rate that a message can state. A peer that claims less is taken to mean this.
	MinAskBPS = 1000
)

func putRate(b []byte, bps float64) {
	var v uint32
	if bps > 0 {
		bps = min(max(bps, MinAskBPS), 1e15)
		exponent := 0
		for bps/math.Pow10(exponent) > maxDigits {
			exponent++
		}
		v = uint32(exponent)<<digitBits | uint32(math.Round(bps/math.Pow10(exponent)))
	}
	b[0] = byte(v >> 16)
	be.PutUint16(b[1:], uint16(v))
}

func parseRate(b []byte) float64 {
	v := uint32(b[0])<<16 | uint32(be.Uint16(b[1:]))
	if v&maxDigits == 0 {
		return 0
	}
	return min(max(float64(v&maxDigits)*math.Pow10(int(v>>digitBits)), MinAskBPS), 1e15)
}
