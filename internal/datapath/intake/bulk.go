package intake

import (
	"sync/atomic"
	"unsafe"

	"pfshaper/internal/datapath/offload"
	"pfshaper/internal/linux/bpfobj"
)

const recordHeader = int(unsafe.Sizeof(bpfobj.BulkPfsRecord{}))

// bulk turns the records of bpf/bulk.c into tagged packets like those that come by AF_XDP.
type bulk struct {
	ring      Records
	cutter    offload.Cutter
	cutting   bool   // the cutter is at work on the oldest record
	head      []byte // the packet that peek returned
	malformed atomic.Uint64
}

// peek returns the oldest packet, or nil. The caller may change it once it has called pop.
func (b *bulk) peek() []byte {
	for b.head == nil {
		if b.cutting {
			if b.head = b.cutter.Next(); b.head != nil {
				break
			}
			b.ring.Release()
			b.cutting = false
		}
		raw := b.ring.Peek()
		if raw == nil {
			break
		}
		record := (*bpfobj.BulkPfsRecord)(unsafe.Pointer(&raw[0]))
		tagged := raw[recordHeader:][:record.Length]
		network, segment := tagSize+int(tagOf(tagged).Network), int(record.Segment)
		if record.Finished != 0 {
			network, segment = offload.AsItIs, 0
		}
		b.cutting = true
		if !b.cutter.Begin(tagged, network, segment) {
			b.malformed.Add(1)
		}
	}
	return b.head
}

func (b *bulk) pop() { b.head = nil }
