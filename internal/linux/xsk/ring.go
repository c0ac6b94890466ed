package xsk

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A ring is a queue that we share with the kernel, with one producer and one consumer. Its
// indices run freely and wrap at 2^32, so only their differences mean anything.
type ring[T any] struct {
	producer, consumer *atomic.Uint32
	entries            []T
	mapping            []byte
}

func mapRing[T any](fd int, page int64, layout unix.XDPRingOffset, size int) (ring[T], error) {
	length := int(layout.Desc) + size*int(unsafe.Sizeof(*new(T)))
	m, err := unix.Mmap(fd, page, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return ring[T]{}, fmt.Errorf("map a ring: %w", err)
	}
	return ring[T]{
		producer: (*atomic.Uint32)(unsafe.Pointer(&m[layout.Producer])),
		consumer: (*atomic.Uint32)(unsafe.Pointer(&m[layout.Consumer])),
		entries:  unsafe.Slice((*T)(unsafe.Pointer(&m[layout.Desc])), size),
		mapping:  m,
	}, nil
}

// length counts the entries that were submitted and not yet released.
func (r *ring[T]) length() int { return int(r.producer.Load() - r.consumer.Load()) }

// ahead returns the producer's i-th entry after the last that it submitted.
func (r *ring[T]) ahead(i int) *T { return r.at(r.producer.Load() + uint32(i)) }

// peek returns the consumer's i-th waiting entry.
func (r *ring[T]) peek(i int) *T { return r.at(r.consumer.Load() + uint32(i)) }

func (r *ring[T]) at(index uint32) *T { return &r.entries[index&uint32(len(r.entries)-1)] }

func (r *ring[T]) submit(n int)  { r.producer.Add(uint32(n)) }
func (r *ring[T]) release(n int) { r.consumer.Add(uint32(n)) }
