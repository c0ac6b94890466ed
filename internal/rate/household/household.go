// Package household lets a box tell its server how it divides its stream, and hear that the server divides the stream back alike.
//
// Both say that in notes, which now and then take the place of the pair's message. A division is sent in chunks, over and
// over, so a lost note needs no answer. It is a pure state machine, and none of its inputs tells of traffic.
package household

import (
	"time"

	"pfshaper/policy"
)

const (
	// After a change the whole text is sent quickRounds times at the quick pace, and from then on at the slow one.
	quickRounds         = 3
	quickPace, slowPace = 50 * time.Millisecond, time.Second

	// ChangeEvery is the least time between two changes of what one peer has told, since each costs a new plan.
	ChangeEvery = 10 * time.Second

	// lapseAfter is how many of the peer's messages may come without a note, before all that its notes said is forgotten.
	// That takes 10 s at the least, and does not go on while the peer is away.
	lapseAfter = 500
)

// An Exchange is one end's state for one peer. The zero value is ready. It is not safe for concurrent use.
type Exchange struct {
	own   Text
	held  Digest
	next  int // counts the notes that were sent
	quick int // how many are still to go at the quick pace
	dueAt int64

	confirmed Digest // what the peer holds
	unnoted   int    // messages since its last note

	arriving Digest
	chunks   []byte
	missing  uint32 // a bit for each chunk

	told       policy.Division
	toldDigest Digest
	changeAt   int64 // before which told stays as it is
}

// Told returns the peer's division, which is nil if it has none or that cannot be read. Nobody may change it.
func (e *Exchange) Told() (policy.Division, Digest) { return e.told, e.toldDigest }

// Confirmed reports whether this end's division, if it has one, is in force at the peer.
func (e *Exchange) Confirmed() bool { return e.own.Digest == 0 || e.confirmed == e.own.Digest }

// Configure sets this end's own division, and which of the peer's is in force here.
func (e *Exchange) Configure(own Text, held Digest) {
	if own.Digest != e.own.Digest || held != e.held {
		e.own, e.held = own, held
		e.hurry()
	}
}

// Restart is for a peer that has restarted. What it told stays in force, since it will most likely tell the same again.
func (e *Exchange) Restart() {
	e.confirmed = 0
	e.hurry()
}

func (e *Exchange) hurry() { e.quick, e.dueAt = quickRounds*max(chunksIn(len(e.own.bytes)), 1), 0 }

// Note returns the note to send now, or nil. Call it only while the last one is not still waiting for a frame.
func (e *Exchange) Note(now int64) []byte {
	nothingToSay := e.own.Digest == 0 && e.held == 0 && e.toldDigest == 0
	if nothingToSay || now < e.dueAt {
		return nil
	}
	e.dueAt = now + int64(slowPace)
	if e.quick > 0 {
		e.quick--
		e.dueAt = now + int64(quickPace)
	}
	text := e.own.bytes
	index := e.next % max(chunksIn(len(text)), 1)
	e.next++

	note := make([]byte, atChunk, atChunk+chunkSize)
	note[atKind], note[atIndex] = kindDivision, byte(index)
	be.PutUint32(note[atHeld:], uint32(e.held))
	be.PutUint32(note[atDigest:], uint32(e.own.Digest))
	be.PutUint16(note[atLength:], uint16(len(text)))
	return append(note, text[index*chunkSize:min((index+1)*chunkSize, len(text))]...)
}

// HearMessage counts a message of the peer's that is no note.
func (e *Exchange) HearMessage(now int64) {
	e.unnoted = min(e.unnoted+1, lapseAfter)
	if e.unnoted == lapseAfter {
		e.confirmed = 0
		e.adopt(now, Text{})
	}
}

// HearNote takes in a note, and keeps no reference to it.
func (e *Exchange) HearNote(now int64, note []byte) {
	if len(note) < atChunk || note[atKind] != kindDivision {
		return
	}
	e.confirmed, e.unnoted = Digest(be.Uint32(note[atHeld:])), 0
	digest := Digest(be.Uint32(note[atDigest:]))
	length, index := int(be.Uint16(note[atLength:])), int(note[atIndex])
	count := chunksIn(length)
	if digest == 0 {
		e.adopt(now, Text{})
	}
	if digest == e.toldDigest || index >= count || count > mostChunks {
		return
	}
	if digest != e.arriving || length != len(e.chunks) {
		e.arriving, e.missing = digest, uint32(uint64(1)<<count-1)
		e.chunks = append(e.chunks[:0], make([]byte, length)...)
	}
	copy(e.chunks[index*chunkSize:min((index+1)*chunkSize, length)], note[atChunk:])
	e.missing &^= 1 << index
	if e.missing != 0 {
		return
	}
	if text := textOf(e.chunks); text.Digest == digest {
		e.adopt(now, text)
	}
}

// adopt changes what the peer has told, unless that is too soon. The peer's next note or message then tries again.
func (e *Exchange) adopt(now int64, text Text) {
	if text.Digest != e.toldDigest && now >= e.changeAt {
		e.told, e.toldDigest, e.changeAt = decode(text.bytes), text.Digest, now+int64(ChangeEvery)
	}
}
