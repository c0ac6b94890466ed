package rt

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheIdlestCPUThatIsAllowedIsPicked(t *testing.T) {
	var allowed unix.CPUSet
	for _, cpu := range []int{0, 2, 5} {
		allowed.Set(cpu)
	}
	before := map[int]int64{0: 100, 1: 0, 2: 50, 5: 900}
	if cpu := idlest(&allowed, before, map[int]int64{0: 103, 1: 6, 2: 55, 5: 901}); cpu != 2 {
		t.Errorf("CPU %d, want 2", cpu)
	}
	if cpu := idlest(&allowed, nil, nil); cpu != 5 {
		t.Errorf("with nothing known: CPU %d, want the last", cpu)
	}
	if times := idleTimes(); len(times) < allowedCPUs.Count() {
		t.Errorf("the kernel tells of %v", times)
	}
}
