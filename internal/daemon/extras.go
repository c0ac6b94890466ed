package daemon

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"pfshaper/internal/daemon/metrics"
	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/report"
	"pfshaper/policy"
)

const (
	// probePeriod is under the 15 s for which the kernel trusts a neighbour at the least.
	probePeriod = 10 * time.Second
	// resolveTime is how long a new gateway is asked for at every patrol.
	resolveTime = 2 * time.Second
)

// noHop is the address that no bridge forwards.
var noHop = [6]byte{0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e}

// extras are what the daemon holds beside its session, and keeps from one session to the next.
type extras struct {
	metrics  io.Closer
	served   metricsSettings
	latest   atomic.Pointer[report.Report]
	awake    *os.File
	sleepErr error
	guarded  bool // the lockdown rule may be set

	hop           cover.Hop
	gateway       netip.Addr
	gatewayMAC    [6]byte
	found, probed time.Time
}

type metricsSettings struct {
	address  string
	activity bool
}

func (x *extras) apply(plan *policy.Plan) (err error) {
	if want := (metricsSettings{plan.Metrics, plan.MetricsActivity}); want != x.served {
		x.stopMetrics()
		if want.address != "" {
			if x.metrics, err = metrics.Serve(want.address, want.activity, x.latest.Load); err != nil {
				return err
			}
		}
		x.served = want
	}
	if plan.PowerSave {
		x.letSleep()
	} else if x.awake == nil {
		x.awake, x.sleepErr = rt.StayAwake()
	}
	return nil
}

func (x *extras) stopMetrics() {
	if x.metrics != nil {
		x.metrics.Close()
	}
	x.metrics, x.served = nil, metricsSettings{}
}

func (x *extras) letSleep() {
	if x.awake != nil {
		x.awake.Close()
	}
	x.awake, x.sleepErr = nil, nil
}

func (x *extras) close() {
	x.stopMetrics()
	x.letSleep()
}

func (x *extras) warnings() []string {
	if x.sleepErr == nil {
		return nil
	}
	return []string{fmt.Sprintf("the CPUs cannot be kept awake (%v): an idle one wakes later than a busy one, which can show the host's load", x.sleepErr)}
}

// followHop addresses Ethernet dummies as most real frames are: to the gateway.
func (x *extras) followHop(device host.Device, thorough bool) {
	resolving := x.gatewayMAC == noHop && time.Since(x.found) < resolveTime
	if device.Facts.Link.Layer3() || !device.Up || !thorough && !resolving {
		return
	}
	probe := time.Since(x.probed) >= probePeriod
	if probe {
		x.probed = time.Now()
	}
	gateway, mac := host.NextHop(device.Index, probe)
	switch {
	case mac != nil:
		x.gatewayMAC = [6]byte(mac)
	case gateway != x.gateway || !gateway.IsValid():
		x.gatewayMAC = noHop
	}
	if gateway != x.gateway {
		x.gateway, x.found = gateway, time.Now()
	}
	x.hop.Set(x.gatewayMAC, device.MAC)
}
