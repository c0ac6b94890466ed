// Package bpfring reads a BPF ring buffer in place. The reader of cilium/ebpf copies each record, takes a lock and
// waits in a system call, none of which the clock's thread may do.
package bpfring

import (
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MaxRecord is the longest record that a producer may write.
const MaxRecord = 124 << 10

// A Reader is a ring's one consumer. One goroutine uses it at a time, and nothing allocates after Open.
type Reader struct {
	consumer, producer *atomic.Uint64 // in bytes, running freely
	data               []byte
	mask               uint64
	at, end            uint64 // our copies of the two
	mappings           [2][]byte
}

// Open maps a ring of size bytes.
func Open(fd, size int) (_ *Reader, err error) {
	r, page := &Reader{mask: uint64(size - 1)}, os.Getpagesize()
	r.mappings[0], err = unix.Mmap(fd, 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		// The kernel offers the data twice in a row, so that a record may run past the end. All that is mapped counts as resident.
		again := min(size, MaxRecord+unix.BPF_RINGBUF_HDR_SZ)
		r.mappings[1], err = unix.Mmap(fd, int64(page), page+size+again, unix.PROT_READ, unix.MAP_SHARED)
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("map a BPF ring: %w", err)
	}
	r.consumer, r.producer = (*atomic.Uint64)(unsafe.Pointer(&r.mappings[0][0])), (*atomic.Uint64)(unsafe.Pointer(&r.mappings[1][0]))
	r.data, r.at = r.mappings[1][page:], r.consumer.Load()
	r.end = r.at
	return r, nil
}

// Peek returns the oldest record, which is read-only and lasts until Release. It returns nil if there is none, or
// while that one is still being written.
func (r *Reader) Peek() []byte {
	for {
		if r.at == r.end {
			if r.end = r.producer.Load(); r.at == r.end {
				return nil
			}
		}
		switch header := r.header(); {
		case header&unix.BPF_RINGBUF_BUSY_BIT != 0:
			return nil
		case header&unix.BPF_RINGBUF_DISCARD_BIT != 0:
			r.Release()
		default:
			return r.data[r.at&r.mask+unix.BPF_RINGBUF_HDR_SZ:][:header]
		}
	}
}

// Release frees the record that Peek returned.
func (r *Reader) Release() {
	length := uint64(r.header() &^ unix.BPF_RINGBUF_DISCARD_BIT)
	r.at += (unix.BPF_RINGBUF_HDR_SZ + length + 7) &^ 7
	r.consumer.Store(r.at)
}

func (r *Reader) header() uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&r.data[r.at&r.mask])).Load()
}

// Close unmaps the ring.
func (r *Reader) Close() {
	for i, m := range r.mappings {
		if m != nil {
			_ = unix.Munmap(m) // fails only for a range that is not a mapping
			r.mappings[i] = nil
		}
	}
}
