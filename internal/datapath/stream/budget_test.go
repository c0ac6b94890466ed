package stream

import "testing"

// Under a budget, a slot's worth of open packets of any size must cost no more on the wire than one full frame.
func TestOpenPacketsPayTheTunnelsOverhead(t *testing.T) {
	const frameSize, overhead = 1420, 80
	s := &Stream{config: Config{FrameSize: frameSize, OpenOverhead: overhead}}
	for size := 20; size <= frameSize; size++ {
		wire := min((size+15)/16*16, frameSize) + overhead
		perSlot := float64(wire) * frameSize / float64(s.openCost(make([]byte, size)))
		if perSlot > frameSize+overhead || perSlot < 0.98*(frameSize+overhead) {
			t.Errorf("packets of %d bytes cost %.0f bytes a slot", size, perSlot)
		}
	}
}
