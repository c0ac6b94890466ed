package daemon

import (
	"io"
	"runtime/debug"
	"sync/atomic"
	"time"

	"pfshaper/internal/status"
	"pfshaper/policy"
)

// sweepDelay is how long after planning its garbage is given back.
const sweepDelay = time.Second

// services are what the daemon holds beside its shaper. One that fails is tried again.
type services struct {
	metrics    io.Closer
	served     metricsSettings
	metricsErr error
	latest     atomic.Pointer[status.Report] // for the metrics' goroutines

	awake    io.Closer
	awakeErr error
	sweeping atomic.Bool
}

type metricsSettings struct {
	address  string
	activity bool
}

// follow serves the plan's metrics, and keeps the CPUs awake while the clock is at work.
func (x *services) follow(sys system, plan *policy.Plan, working bool) {
	if want := (metricsSettings{plan.Metrics, plan.MetricsActivity}); want != x.served || x.metricsErr != nil {
		release(&x.metrics)
		x.served, x.metricsErr = want, nil
		if want.address != "" {
			x.metrics, x.metricsErr = orNil(sys.serveMetrics(want.address, want.activity, x.latest.Load))
		}
	}
	if plan.PowerSave || !working {
		release(&x.awake)
		x.awakeErr = nil
	} else if x.awake == nil {
		x.awake, x.awakeErr = orNil(sys.stayAwake())
		if x.awakeErr != nil && !sys.sleepsDeeply() {
			x.awakeErr = nil
		}
	}
}

func orNil(c io.Closer, err error) (io.Closer, error) {
	if err != nil {
		return nil, err
	}
	return c, nil
}

func release(c *io.Closer) {
	if *c != nil {
		(*c).Close()
		*c = nil
	}
}

// sweep gives the garbage of planning back to the system, a little later.
func (x *services) sweep() {
	if x.sweeping.CompareAndSwap(false, true) {
		time.AfterFunc(sweepDelay, func() {
			x.sweeping.Store(false)
			debug.FreeOSMemory()
		})
	}
}

func (x *services) close() {
	release(&x.metrics)
	release(&x.awake)
}

// awakeFault returns an error while the CPUs may fall into a sleep that shows in the clock's timing.
func (x *services) awakeFault() error {
	if x.awakeErr == nil {
		return nil
	}
	return status.Warnf("the CPUs cannot be kept awake (%v), and an idle one wakes later than a busy one, "+
		"which shows the host's load", x.awakeErr).
		Remedyf("let pfshaperd write to /dev/cpu_dma_latency (in a container, pass that device in), or set power_save = true")
}
