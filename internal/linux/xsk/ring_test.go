package xsk

import (
	"math"
	"sync/atomic"
	"testing"
)

func TestARingKeepsItsOrderWhenItsIndicesWrap(t *testing.T) {
	r := ring[int]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), entries: make([]int, 8)}
	r.producer.Store(math.MaxUint32 - 10)
	r.consumer.Store(math.MaxUint32 - 10)
	for next := 0; next < 40; next += 8 {
		for i := range 8 {
			*r.ahead(i) = next + i
		}
		r.submit(8)
		for i := range 8 {
			if got := *r.peek(0); got != next+i || r.length() != 8-i {
				t.Fatalf("entry %d reads %d, with %d waiting", next+i, got, r.length())
			}
			r.release(1)
		}
	}
}
