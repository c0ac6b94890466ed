package engine

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
)

// cellCount bounds the ciphertext that all lanes hold.
const cellCount = 8192

// A cell is the header of one held packet, whose bytes follow it.
type cell struct {
	next  *cell
	route afpacket.Route
	size  int32
	whole bool // it ends a datagram
}

func (c *cell) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(c), unsafe.Sizeof(*c))), c.size)
}

// cells is memory outside Go's heap, of which only what has been used is resident.
type cells struct {
	memory []byte
	stride int
	fresh  int // where the memory that was never used starts
	free   *cell
}

func newCells(maxFrame int) (*cells, error) {
	stride := (int(unsafe.Sizeof(cell{})) + maxFrame + 63) &^ 63
	memory, err := unix.Mmap(-1, 0, cellCount*stride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("allocate the re-timer's memory: %w", err)
	}
	return &cells{memory: memory, stride: stride}, nil
}

// get returns a cell with a copy of packet, or nil if there is no room.
func (cs *cells) get(packet []byte) *cell {
	c := cs.free
	switch {
	case len(packet) > cs.stride-int(unsafe.Sizeof(cell{})):
		return nil
	case c != nil:
		cs.free = c.next
	case cs.fresh < len(cs.memory):
		c = (*cell)(unsafe.Pointer(&cs.memory[cs.fresh]))
		cs.fresh += cs.stride
	default:
		return nil
	}
	*c = cell{size: int32(len(packet))}
	copy(c.bytes(), packet)
	return c
}

func (cs *cells) put(c *cell) { c.next, cs.free = cs.free, c }

func (cs *cells) close() {
	if cs != nil {
		_ = unix.Munmap(cs.memory)
	}
}
