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

// QuickWakeUS is the longest that an idle state may take to leave, in microseconds, for the clock's margin to absorb it.
// That admits the states in which a core only halts. A limit of 0 would make every idle core poll.
const QuickWakeUS = 10

// StayAwake keeps the CPUs out of the idle states that are slower to leave, until the file is closed.
// The kernel also has a setting for each CPU, but that one would outlast a crash.
func StayAwake() (*os.File, error) {
	f, err := os.OpenFile("/dev/cpu_dma_latency", os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	if err := binary.Write(f, binary.NativeEndian, int32(QuickWakeUS)); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}
