package queue

import (
	"fmt"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	unit      = 64 // a cache line; everything in the mapping starts on one
	cellHead  = int(unsafe.Sizeof(cell{}))
	smallCell = 256
	smallMax  = smallCell - cellHead // the longest packet in a small cell
	tableBits = 16
	tableSize = 4 << tableBits
)

// What the queues of one plan may hold together, in bytes. Each slab is an eighth larger, for what the queues of
// the plan before still hold; with the connections' records that comes to about 512 MiB.
const (
	smallBudget = 64 << 20
	largeBudget = 360 << 20
)

// A ref is a place in the mapping, in units. 0 is none.
type ref uint32

// A cell is the head of a stored packet, whose bytes follow it.
type cell struct {
	next    ref // in its connection, or in the free list
	length  uint16
	cost    uint16
	arrived int64
}

// A slab hands out cells of one size, the last freed first, so that the pages in use stay few and warm.
type slab struct {
	base, size     ref
	capacity       int64
	free           ref
	used           atomic.Int64 // cells ever handed out
	room           atomic.Int64 // cells that may be touched
	fill           atomic.Int64 // how much of its bound each queue gets; see bound.at
	reserved       int64        // what the last Reserve asked for
	opened, warmed int64        // cells that are writable, and those that have been made resident
}

// A Pool is the packet memory of the queues that one thread serves. It lies outside the Go heap, so that the
// collector neither scans it nor lets the heap grow in proportion, and only pages that are used become resident.
type Pool struct {
	memory              []byte
	base                unsafe.Pointer
	table               *[1 << tableBits]ref // every queue's connections, by hash
	small, large, conns slab
	maxPacket           int
	serial              atomic.Uint32
	reserving           sync.Mutex
}

// NewPool returns a pool for packets of up to maxPacket bytes. It holds nothing until Reserve is called.
func NewPool(maxPacket int) (*Pool, error) {
	if maxPacket < 1 || maxPacket > math.MaxUint16 {
		return nil, fmt.Errorf("make a pool for packets of %d bytes: the size must be from 1 to %d", maxPacket, math.MaxUint16)
	}
	p := &Pool{maxPacket: maxPacket}
	end := roundUp(tableSize, os.Getpagesize())
	lay := func(s *slab, size, cells int) {
		s.base, s.size, s.capacity = ref(end/unit), ref(size/unit), int64(cells)
		s.fill.Store(fillAll)
		end = roundUp(end+size*cells, os.Getpagesize())
	}
	largeCell := roundUp(cellHead+max(maxPacket, smallMax), unit)
	lay(&p.small, smallCell, smallBudget/smallCell*9/8)
	lay(&p.large, largeCell, largeBudget/largeCell*9/8)
	lay(&p.conns, unit, int(p.small.capacity+p.large.capacity))

	var err error
	if p.memory, err = unix.Mmap(-1, 0, end, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE); err != nil {
		return nil, fmt.Errorf("map %d MiB of address space for the queues: %w", end>>20, err)
	}
	// Advice only. A huge page would stall the clock while it is cleared, and packets do not belong in a core file.
	_ = unix.Madvise(p.memory, unix.MADV_NOHUGEPAGE)
	_ = unix.Madvise(p.memory, unix.MADV_DONTDUMP)
	if err := open(p.memory[:tableSize], tableSize); err != nil {
		p.Close()
		return nil, err
	}
	p.base = unsafe.Pointer(&p.memory[0])
	p.table = (*[1 << tableBits]ref)(p.base)
	return p, nil
}

// Close frees the memory. No queue of the pool may be used afterwards.
func (p *Pool) Close() {
	if p.memory != nil {
		_ = unix.Munmap(p.memory) // fails only for a range that is not a mapping
		p.memory, p.base, p.table = nil, nil, nil
	}
}

// Reserve makes room for one queue of each configuration, beside what older queues may still hold, and faults in
// the pages that their rates and deadlines will use. If their bounds exceed the pool, all are cut, burst allowances
// first. It may run while another thread serves the queues.
func (p *Pool) Reserve(configs []Config) error {
	p.reserving.Lock()
	defer p.reserving.Unlock()
	var packets, large bound
	usual := float64(minBurst)
	for _, c := range configs {
		l := c.limits()
		packets.add(l.packets)
		large.add(l.large)
		usual += c.depth()
	}
	smallFill, largeFill := packets.fit(p.small.capacity*8/9), large.fit(p.large.capacity*8/9)
	warm := int64(min(usual, 1<<15))
	if err := p.grow(&p.small, packets.at(smallFill), warm); err != nil {
		return err
	}
	if err := p.grow(&p.large, large.at(largeFill), warm); err != nil {
		return err
	}
	conns := packets.at(smallFill) + int64(len(configs))*maxIdle
	if err := p.grow(&p.conns, 2*conns, minBurst); err != nil { // each may have a device of its own
		return err
	}
	p.small.fill.Store(smallFill)
	p.large.fill.Store(largeFill)
	return nil
}

func (p *Pool) grow(s *slab, cells, warm int64) error {
	room := max(s.room.Load(), min(s.used.Load()+s.reserved+cells, s.capacity))
	// Rates change many times a second, and these system calls take a lock that the clock's page faults wait for.
	if warm = min(warm, room); room > s.opened || warm > s.warmed {
		start, size, opened := int64(s.base)*unit, int64(s.size)*unit, min(room+room/4, s.capacity)
		if err := open(p.memory[start:start+opened*size], warm*size); err != nil {
			return err
		}
		s.opened, s.warmed = opened, max(s.warmed, warm)
	}
	s.reserved = cells
	s.room.Store(room)
	return nil
}

// open makes memory usable, and the first warm bytes of it resident, without changing its contents.
func open(memory []byte, warm int64) error {
	if len(memory) == 0 {
		return nil
	}
	if err := unix.Mprotect(memory, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		return fmt.Errorf("reserve %d MiB for the queues (a lower rate or max_delay needs less): %w", len(memory)>>20, err)
	}
	_ = unix.Madvise(memory[:warm], unix.MADV_POPULATE_WRITE) // without it, pages come at their first use
	return nil
}

// take returns a cell, or 0 if the slab has no room.
func (p *Pool) take(s *slab) ref {
	if r := s.free; r != 0 {
		s.free = *(*ref)(p.at(r))
		return r
	}
	n := s.used.Load()
	if n >= s.room.Load() {
		return 0
	}
	s.used.Store(n + 1)
	return s.base + ref(n)*s.size
}

func (p *Pool) give(s *slab, r ref) {
	*(*ref)(p.at(r)) = s.free
	s.free = r
}

func (p *Pool) slabFor(length int) *slab {
	if length > smallMax {
		return &p.large
	}
	return &p.small
}

func (p *Pool) at(r ref) unsafe.Pointer { return unsafe.Add(p.base, uintptr(r)*unit) }
func (p *Pool) cell(r ref) *cell        { return (*cell)(p.at(r)) }
func (p *Pool) conn(r ref) *conn        { return (*conn)(p.at(r)) }

func (p *Pool) contender(r ref) *contender { return (*contender)(p.at(r)) }

func (p *Pool) bytes(r ref) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(p.at(r), cellHead)), p.cell(r).length)
}

func roundUp(n, to int) int { return (n + to - 1) / to * to }
