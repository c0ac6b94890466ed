package rt

import (
	"encoding/binary"
	"os"
)

// Processors is the GOMAXPROCS of a process with a clock. The clock keeps one to itself, and must find
// one free whenever it has yielded. More would only give the collector more threads.
const Processors = 4

// otherPriority is the real-time priority of every thread but the clock and the guard.
const otherPriority = 10

// StayAwake keeps the CPUs out of the idle states that are slow to leave, until the file is closed.
// The kernel also has a setting for each CPU, but that one would outlast a crash.
func StayAwake() (*os.File, error) {
	f, err := os.OpenFile("/dev/cpu_dma_latency", os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	if err := binary.Write(f, binary.NativeEndian, int32(0)); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}
