package offload

import (
	"encoding/binary"
	"math/bits"
)

// sum adds b to a one's-complement sum (RFC 1071), whose bytes are swapped until fold.
func sum(total uint64, b []byte) uint64 {
	le := binary.LittleEndian
	var carry uint64
	for ; len(b) >= 128; b = b[128:] {
		block := (*[128]byte)(b)
		total, carry = bits.Add64(total, le.Uint64(block[0:]), 0)
		total, carry = bits.Add64(total, le.Uint64(block[8:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[16:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[24:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[32:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[40:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[48:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[56:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[64:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[72:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[80:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[88:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[96:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[104:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[112:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[120:]), carry)
		total = add(total, carry)
	}
	for ; len(b) >= 8; b = b[8:] {
		total = add(total, le.Uint64(b))
	}
	var last uint64
	for i, c := range b {
		last |= uint64(c) << (8 * i)
	}
	return add(total, last)
}

func add(a, b uint64) uint64 {
	total, carry := bits.Add64(a, b, 0)
	return total + carry
}

// word is a number as sum would have added it.
func word(n int) uint64 { return uint64(bits.ReverseBytes16(uint16(n))) }

// fold returns a sum as the number that it is on the wire.
func fold(total uint64) uint16 {
	total = total>>32 + total&0xFFFFFFFF
	total = total>>16 + total&0xFFFF
	total = total>>16 + total&0xFFFF
	return bits.ReverseBytes16(uint16(total>>16 + total))
}
