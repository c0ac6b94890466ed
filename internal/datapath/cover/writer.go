package cover

import (
	"math/rand/v2"

	"pfshaper/internal/wire"
)

// A Writer lays one flow's packets into frames. After Begin, call Add while there is Room and a packet, then pad
// from End on. A packet that did not fit must be the first that is added to the next frame, unless Abandon is called,
// or that frame has only packets that overtake it.
type Writer struct {
	stream   [6]byte
	sequence uint32
	sent     int    // bytes of the unfinished packet
	began    uint32 // the frame in which it began
	body     []byte
	end      int
}

// NewWriter starts a stream. Its name and its first sequence number are random, so that a receiver cannot take it
// for the stream of a sender that has since restarted.
func NewWriter(id uint16) Writer {
	w := Writer{sequence: rand.Uint32()}
	be.PutUint16(w.stream[:], id)
	be.PutUint32(w.stream[2:], rand.Uint32())
	return w
}

// Begin starts a frame. body follows the IP header of a frame of at least wire.MinFrame bytes, and starts with a
// cover header of the given length.
func (w *Writer) Begin(body []byte, header int) {
	w.sequence++
	body[5] |= flagData
	body = body[header:]
	w.body, w.end = body, wire.DataHeader
	copy(body[atStream:], w.stream[:])
	be.PutUint32(body[atSequence:], w.sequence)
	clear(body[atBack:wire.DataHeader])
}

// Room reports whether another packet can begin in the frame.
func (w *Writer) Room() bool { return len(w.body)-w.end > wire.LengthPrefix }

// Add writes as much of packet as fits, and reports whether that was the last of it.
func (w *Writer) Add(packet []byte) (done bool) {
	if w.sent > 0 {
		w.body[atBack] = byte(w.sequence - w.began)
		be.PutUint16(w.body[atLength:], uint16(len(packet)))
		be.PutUint16(w.body[atOffset:], uint16(w.sent))
	} else {
		w.began = w.sequence
		be.PutUint16(w.body[w.end:], uint16(len(packet)))
		w.end += wire.LengthPrefix
	}
	n := copy(w.body[w.end:], packet[w.sent:])
	w.end += n
	if w.sent += n; w.sent == len(packet) {
		w.sent = 0
	}
	return w.sent == 0
}

// Space returns the length of the longest packet that the frame can still take whole.
func (w *Writer) Space() int { return len(w.body) - w.end - wire.LengthPrefix }

// Sent returns how many bytes of the unfinished packet have been written, or 0 if there is none.
func (w *Writer) Sent() int { return w.sent }

// Overtake writes a packet for which there is Space, and leaves the unfinished one for a later frame.
func (w *Writer) Overtake(packet []byte) {
	be.PutUint16(w.body[w.end:], uint16(len(packet)))
	w.end += wire.LengthPrefix
	w.end += copy(w.body[w.end:], packet)
}

// End returns the part of the frame that is left, which the caller must zero.
func (w *Writer) End() []byte {
	rest := w.body[w.end:]
	w.body = nil
	return rest
}

// Abandon forgets the unfinished packet. The receiver never delivers it, so it may be sent again from its start.
func (w *Writer) Abandon() { w.sent = 0 }
