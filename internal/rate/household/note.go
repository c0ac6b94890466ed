package household

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"net/netip"
	"time"

	"pfshaper/policy"
)

// A note, by offset. Its first byte is 0, where a pair's message has the length of its first part.
const (
	atKind   = 1  // 1 byte
	atHeld   = 2  // 4 bytes: the digest of the peer's division that is in force at the sender, or 0
	atDigest = 6  // 4 bytes: that of the sender's own, or 0
	atLength = 10 // 2 bytes: of that division
	atIndex  = 12 // 1 byte: which chunk of it follows
	atChunk  = 13

	kindDivision = 1
	chunkSize    = 48
	mostChunks   = 32 // they hold the largest division that a file can have
)

// A part, by offset. Each prefix is the length of its address (1), the address, and its number of bits (1).
const (
	atWeight   = 0  // 8 bytes, as a float64
	atDelay    = 8  // 8 bytes, in nanoseconds
	atCount    = 16 // 1 byte
	atPrefixes = 17
)

var be = binary.BigEndian

// IsNote reports whether a frame's message is a note.
func IsNote(message []byte) bool { return len(message) > 0 && message[0] == 0 }

// A Digest tells one division from another. 0 stands for none. A peer that forges one misleads only itself.
type Digest uint32

// A Text is a division as notes carry it, without its names. The zero value is no division.
type Text struct {
	Digest Digest
	bytes  []byte
}

func textOf(b []byte) Text {
	if len(b) == 0 {
		return Text{}
	}
	return Text{Digest(max(crc32.ChecksumIEEE(b), 1)), b}
}

func chunksIn(length int) int { return (length + chunkSize - 1) / chunkSize }

// Encode returns a division's text.
func Encode(d policy.Division) Text {
	var b []byte
	for _, part := range d {
		b = be.AppendUint64(b, math.Float64bits(part.Weight))
		b = be.AppendUint64(b, uint64(part.MaxDelay))
		b = append(b, byte(len(part.Addresses)))
		for _, p := range part.Addresses {
			address := p.Addr().AsSlice()
			b = append(b, byte(len(address)))
			b = append(b, address...)
			b = append(b, byte(p.Bits()))
		}
	}
	return textOf(b)
}

// decode returns nil for a text that is cut short, or holds what cannot be compared. Planning judges the values.
func decode(b []byte) (d policy.Division) {
	for len(b) > 0 {
		if len(b) < atPrefixes {
			return nil
		}
		part := policy.Part{Weight: math.Float64frombits(be.Uint64(b[atWeight:])), MaxDelay: time.Duration(be.Uint64(b[atDelay:]))}
		if math.IsNaN(part.Weight) {
			return nil
		}
		count := b[atCount]
		b = b[atPrefixes:]
		for range count {
			if len(b) == 0 || len(b) < int(b[0])+2 {
				return nil
			}
			size := int(b[0])
			address, _ := netip.AddrFromSlice(b[1 : 1+size]) // planning refuses an invalid prefix
			part.Addresses = append(part.Addresses, netip.PrefixFrom(address, int(b[1+size])))
			b = b[size+2:]
		}
		d = append(d, part)
	}
	return d
}
