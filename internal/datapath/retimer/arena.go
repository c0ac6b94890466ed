package retimer

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
)

// mostBuffers bounds the ciphertext that all lanes hold.
const mostBuffers = 8192

// A buffer is the header of one held packet, whose bytes follow it.
type buffer struct {
	next    *buffer
	route   afpacket.Route
	size    int32
	last    bool // it ends a datagram
	segment bool // of TCP
}

func (c *buffer) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(c), unsafe.Sizeof(*c))), c.size)
}

// An arena is memory outside Go's heap, of which only what has been used is resident.
type arena struct {
	memory []byte
	stride int
	fresh  int // where the memory that was never used starts
	free   *buffer
}

func newArena(maxFrame int) (*arena, error) {
	stride := (int(unsafe.Sizeof(buffer{})) + maxFrame + 63) &^ 63
	memory, err := unix.Mmap(-1, 0, mostBuffers*stride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("allocate the re-timer's memory: %w", err)
	}
	return &arena{memory: memory, stride: stride}, nil
}

// get returns a buffer with a copy of packet, or nil if there is no room.
func (a *arena) get(packet []byte) *buffer {
	c := a.free
	switch {
	case len(packet) > a.stride-int(unsafe.Sizeof(buffer{})):
		return nil
	case c != nil:
		a.free = c.next
	case a.fresh < len(a.memory):
		c = (*buffer)(unsafe.Pointer(&a.memory[a.fresh]))
		a.fresh += a.stride
	default:
		return nil
	}
	*c = buffer{size: int32(len(packet))}
	copy(c.bytes(), packet)
	return c
}

// put frees a list of buffers.
func (a *arena) put(first, last *buffer) { last.next, a.free = a.free, first }

func (a *arena) close() {
	_ = unix.Munmap(a.memory) // fails only for a range that is not a mapping
}
