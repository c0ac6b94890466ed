package bpfring

import (
	"encoding/binary"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"pfshaper/internal/check/netlab/labtest"
)

const ringSize, recordSize = 16 << 10, 1004

// newRing returns a reader, and a function that has the kernel write a record which starts and ends with a number.
// The kernel discards the multiples of three.
func newRing(t *testing.T) (*Reader, func(n uint32) (fitted bool)) {
	labtest.New(t)
	ring := labtest.Must(ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: ringSize}))(t)
	program := labtest.Must(ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R6, asm.R1, 8, asm.Word), // the packet's mark
		asm.LoadMapPtr(asm.R1, ring.FD()), asm.Mov.Imm(asm.R2, recordSize), asm.Mov.Imm(asm.R3, 0), asm.FnRingbufReserve.Call(),
		asm.JEq.Imm(asm.R0, 0, "end"),
		asm.StoreMem(asm.R0, 0, asm.R6, asm.Word), asm.StoreMem(asm.R0, recordSize-4, asm.R6, asm.Word),
		asm.Mov.Reg(asm.R1, asm.R0), asm.Mov.Imm(asm.R2, 0), asm.Mod.Imm(asm.R6, 3), asm.JEq.Imm(asm.R6, 0, "discard"),
		asm.FnRingbufSubmit.Call(), asm.Ja.Label("fitted"),
		asm.FnRingbufDiscard.Call().WithSymbol("discard"),
		asm.Mov.Imm(asm.R0, 1).WithSymbol("fitted"),
		asm.Return().WithSymbol("end"),
	}}))(t)
	r := labtest.Must(Open(ring.FD(), ringSize))(t)
	t.Cleanup(func() { r.Close(); program.Close(); ring.Close() })
	return r, func(n uint32) bool {
		return labtest.Must(program.Run(&ebpf.RunOptions{Data: make([]byte, 64), Context: [3]uint32{2: n}}))(t) == 1
	}
}

func TestRecordsComeWholeAndInOrderAroundTheRing(t *testing.T) {
	r, write := newRing(t)
	var written, read uint32
	for range 50 {
		for write(written) {
			written++
		}
		if written-read < ringSize/recordSize-1 {
			t.Fatalf("only %d records fitted: the last ones were not freed", written-read)
		}
		for ; read < written; read++ {
			if read%3 == 0 {
				continue
			}
			b := r.Peek()
			if len(b) != recordSize || binary.NativeEndian.Uint32(b) != read || binary.NativeEndian.Uint32(b[recordSize-4:]) != read {
				t.Fatalf("record %d has %d bytes: %x", read, len(b), b)
			}
			r.Release()
		}
		if b := r.Peek(); b != nil {
			t.Fatalf("an empty ring has a record of %d bytes", len(b))
		}
	}
}
