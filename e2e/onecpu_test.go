package e2e

import (
	"syscall"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A small server has one CPU, where a real-time thread that spins in Go's runtime keeps the thread that it
// waits for from running. A start allocates enough to meet the collector about one time in ten.
func TestStartsOnOneCPU(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	shaper := labtest.Shaper(t, w.Near, w.near.name, tunnelConfig(tunnelMTU)+"pack = true\n", "--lockdown")
	shaper.Daemon = wrapped(t, shaper.Daemon, "%s --cpu-list %d", labtest.Program(t, "taskset"), labtest.FirstCPU(t))
	for range 20 {
		labtest.Start(t, shaper).Stop(syscall.SIGKILL)
	}
	labtest.Start(t, shaper)
	expectConstant(t, "on one CPU", withoutHandshakes(wireAt(t, w.Far, aWhile)), wgFrameSize(netlab.Far4), tunnelSlots())
}
