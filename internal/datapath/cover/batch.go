package cover

import (
	"net/netip"

	"pfshaper/internal/wire"
)

// At high rates a paired end sends its frames as UDP, since a VPN can take many of those in one go, and hand many on.
// Their TTL is 0: no router forwards such a packet, and no program without raw access can send one. Their source port
// is the size of a frame, so that frames which the far end's VPN has merged can be told apart again.
const (
	protoUDP  = 17
	batchPort = 9 // "discard"

	// MaxBatch is the most frames that the kernel takes as one packet.
	MaxBatch = 64
)

// PutBatchHeader writes the wire.FrameIPv4Headers bytes in front of count frames of a size, each without its own header.
// The UDP checksum is left as the sum of the pseudo-header, for the kernel or the VPN to finish.
func PutBatchHeader(b []byte, src, dst netip.Addr, size, count int) {
	length := wire.FrameIPv4Headers + count*(size-wire.FrameIPv4Headers)
	PutIPHeader(b, src, dst, length)
	b[8], b[9] = 0, protoUDP
	be.PutUint16(b[10:], checksum(b[:20]))
	be.PutUint16(b[20:], uint16(size))
	be.PutUint16(b[22:], batchPort)
	be.PutUint16(b[24:], uint16(length-20))
	pseudo := uint32(protoUDP + length - 20)
	for i := 12; i < 20; i += 2 {
		pseudo += uint32(be.Uint16(b[i:]))
	}
	be.PutUint16(b[26:], fold(pseudo))
}

// IsBatch reports whether a packet is a batch of frames, or one frame of a batch.
func IsBatch(p []byte) bool {
	return len(p) >= wire.FrameIPv4Headers && p[0] == 0x45 && p[8] == 0 && p[9] == protoUDP && be.Uint16(p[22:]) == batchPort
}

// EachFrame calls f with each frame of a batch, or once with any other packet. It overwrites the packet as it goes.
func EachFrame(packet []byte, f func(frame []byte)) {
	if !IsBatch(packet) || be.Uint16(packet[20:]) < wire.MinPairedFrame {
		f(packet)
		return
	}
	header, size := [wire.FrameIPv4Headers]byte(packet), int(be.Uint16(packet[20:]))
	be.PutUint16(header[2:], uint16(size))
	for ; len(packet) >= size; packet = packet[size-wire.FrameIPv4Headers:] {
		copy(packet, header[:])
		f(packet[:size])
	}
}
