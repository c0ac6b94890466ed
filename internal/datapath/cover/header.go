package cover

import (
	"math"
	"net/netip"
	"sync/atomic"
)

// The cover header, which follows the IP header of every layer-3 dummy.
const (
	magic   = "pfsh"
	version = 1
	// pairedVersion is sent only to a peer that has offered it.
	pairedVersion = 2

	flagData    = 1 << 0
	flagUnpacks = 1 << 1
	flagOffers  = 1 << 2
	flagMessage = 1 << 3 // in version 2
	flagBatches = 1 << 4 // likewise

	validityUnitNS = 100e6
)

// The header of packed data, which follows the cover header and all that version 2 adds to that.
const (
	atStream   = 0  // 6 bytes: the flow's id, and a number drawn when its stream began
	atSequence = 6  // 4 bytes
	atBack     = 10 // 1 byte: how many frames ago the continued packet began, or 0 if none is continued
	atLength   = 11 // 2 bytes: that packet's length
	atOffset   = 13 // 2 bytes: how much of it came before this frame
)

// PutCover writes a cover header: the sender shapes, can unpack or not, and will say so again within validNS.
func PutCover(b []byte, unpacks bool, validNS float64) {
	copy(b, magic)
	b[4], b[5] = version, 0
	if unpacks {
		b[5] = flagUnpacks
	}
	be.PutUint16(b[6:], uint16(min(math.Ceil(validNS/validityUnitNS), math.MaxUint16)))
}

// Offer adds to a cover header that its sender wants to pair.
func Offer(cover []byte) { cover[5] |= flagOffers }

// AcceptBatches adds to a cover header that its sender takes batches.
func AcceptBatches(cover []byte) { cover[5] |= flagBatches }

// CarriesData reports whether a cover header is that of a packed frame.
func CarriesData(cover []byte) bool { return cover[5]&flagData != 0 }

// Far is what is known of one far end. The zero value is a stock peer, and so is nil. It is safe for concurrent use.
type Far struct{ shapedUntil, unpacksUntil atomic.Int64 }

// Shaped reports whether the far end's dummies are arriving.
func (f *Far) Shaped(now int64) bool { return f != nil && holds(f.shapedUntil.Load(), now) }

// Unpacks reports whether the far end has lately said that it takes packed frames.
func (f *Far) Unpacks(now int64) bool { return f != nil && holds(f.unpacksUntil.Load(), now) }

func holds(until, now int64) bool { return until != 0 && now < until }

// HearFrame records what a cover frame that arrives at a time says, if it is one.
func (f *Far) HearFrame(frame []byte, now int64) {
	body, _ := Body(frame)
	if h, ok := ParseHeader(body); ok {
		f.Hear(h.Unpacks, now+h.ValidNS)
	}
}

// Hear records a statement of the far end's. The latest counts, since each of its flows renews its own in time.
func (f *Far) Hear(unpacks bool, until int64) {
	f.shapedUntil.Store(until)
	if !unpacks {
		until = 0
	}
	f.unpacksUntil.Store(until)
}

// Source returns the source address of an IP packet, such as a cover frame.
func Source(frame []byte) (netip.Addr, bool) {
	switch {
	case len(frame) >= 20 && frame[0]>>4 == 4:
		return netip.AddrFrom4([4]byte(frame[12:])), true
	case len(frame) >= 40 && frame[0]>>4 == 6:
		return netip.AddrFrom16([16]byte(frame[8:])), true
	}
	return netip.Addr{}, false
}
