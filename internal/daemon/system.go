package daemon

import (
	"cmp"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pfshaper/internal/daemon/metrics"
	"pfshaper/internal/daemon/spendfile"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/logind"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/loader"
	"pfshaper/policy"
)

// A system is all that the supervisor knows of the world outside it. Tests give it a fake one.
type system struct {
	now        func() int64 // CLOCK_MONOTONIC, which the gate reads too
	newAlarm   func() (alarm, error)
	watchRules func(ifindex int, period time.Duration) (changed <-chan struct{}, stop func(), err error)

	loadConfig func(path, iface string) (config *policy.Config, fromFile bool, err error)
	findRecord func(iface string) (*record.Record, error)
	gather     func(iface, hostName string, users []string) (host.Device, error)
	basics     func(hostName string, users []string) policy.Facts
	cgroupRoot func() string
	cgroupID   func(root, path string) (uint64, bool)
	ifindex    func(name string) (int, bool)
	nextHop    func(ifindex int, probe bool) (netip.Addr, net.HardwareAddr)
	routeTo    func(a netip.Addr, mark uint32) (host.Egress, error)
	outers     func() ([]host.Egress, error)

	newestNames      func() (cgroup, ifindex uint64)
	dummyDestination func(host.Device) [6]byte // while no gateway is known

	openPath                func(loader.Device) (kernelPath, error)
	inspect                 func(iface string) (loader.Findings, error)
	guard                   func(iface string, ifindex int) error
	guardWithRescue         func(iface string, ifindex int, ports []uint16) error
	openFence               func(iface string, port uint16, admitted []netip.AddrPort, stray func()) (kernelFence, error)
	unguard, detach, unload func(iface string) error
	hook                    func() string

	startKeeper func(network.Options) (keeper, error)

	stayAwake    func() (io.Closer, error)
	sleepsDeeply func() bool
	serveMetrics func(addr string, activity bool, read func() *status.Report) (io.Closer, error)
	notify       func(message string) // tells the service manager

	zone      func() *time.Location
	watchLock func(ctx context.Context, report func(locked bool))

	mayBeRealTime func() bool
	udpDrops      func(port uint16) uint64
	random        func() uint64
	stateDir      string // holds what outlasts the daemon
	networkID     string // as from host.NetworkID
}

// An alarm is an rt.Alarm.
type alarm interface {
	Set(at int64)
	Wait() bool
	Close()
}

// A kernelPath is a loader.Path, with the engines that can run on it.
type kernelPath interface {
	load(*policy.Plan, loader.Binding) (gate, error)
	startEngine(engine.Options) (dataPath, error)

	SetShares([]loader.FlowRate) error
	NewestSeen() loader.Newest
	SetChecked(loader.Newest) error
	CheckGate() error
	CheckHelper() error
	Retime(outlets []loader.Outlet, socket uint64) map[int]error
	Scout([]loader.Search) error
	Sightings() []loader.Outlet
	Beat(untilNS int64)
	AliveUntil() int64
	FlowDrops(id uint16) uint64
	Drops() map[string]uint64
	Close()
}

// A gate is a policy that is loaded into the kernel. If it is not attached, it must be closed.
type gate interface {
	attach() error
	Close()
}

// A dataPath is an engine.Engine.
type dataPath interface {
	Apply(engine.Policy, engine.Rates) error
	SetRates(engine.Rates) error
	Block(bool)
	Health() engine.Health
	Stats(id uint16) stream.Stats
	Drops() map[string]uint64
	ReleaseCookie() uint64
	Stop()
}

func linux() system {
	return system{
		now: rt.Now, loadConfig: network.LoadConfig, findRecord: record.Of, gather: host.Gather, basics: host.Basics,
		cgroupRoot: host.CgroupRoot, cgroupID: host.CgroupID, ifindex: host.Ifindex, nextHop: host.NextHop, routeTo: host.RouteTo,
		inspect: loader.Inspect, guard: loader.Guard, unguard: loader.Unguard, detach: loader.Detach, unload: loader.Unload, hook: loader.Hook,
		serveMetrics: metrics.Serve, dummyDestination: host.DummyDestination, watchRules: host.WatchRules,
		guardWithRescue: loader.GuardWithRescue, sleepsDeeply: host.SleepsDeeply, newestNames: host.NewestNames, outers: host.Outers,
		openFence: func(iface string, port uint16, admitted []netip.AddrPort, stray func()) (kernelFence, error) {
			return loader.OpenFence(iface, port, admitted, stray)
		},
		openPath: func(d loader.Device) (kernelPath, error) {
			path, err := loader.Open(d)
			return linuxPath{path}, err
		},
		startKeeper: func(o network.Options) (keeper, error) {
			k, err := network.Start(o)
			if err != nil {
				return nil, err
			}
			return k, nil
		},
		newAlarm:  func() (alarm, error) { return rt.NewAlarm() },
		stayAwake: func() (io.Closer, error) { return rt.StayAwake() },
		notify:    func(message string) { _, _ = systemd.SdNotify(false, message) }, // the daemon works the same without systemd

		zone: host.Zone, watchLock: logind.WatchLock,

		// Without root, that is the first thing to say.
		mayBeRealTime: sync.OnceValue(func() bool { return !host.Privileged() || rt.MayBeRealTime() }),
		udpDrops:      host.UDPDrops, random: rand.Uint64,
		stateDir: cmp.Or(os.Getenv("PFSHAPER_STATE_DIR"), spendfile.Dir), networkID: host.NetworkID(),
	}
}

type linuxPath struct{ *loader.Path }

func (p linuxPath) load(plan *policy.Plan, b loader.Binding) (gate, error) {
	g, err := p.Load(plan, b)
	return linuxGate{g, p.Path}, err
}

func (p linuxPath) startEngine(o engine.Options) (dataPath, error) { return engine.Start(p.Path, o) }

type linuxGate struct {
	*loader.Gate
	path *loader.Path
}

func (g linuxGate) attach() error { return g.path.Attach(g.Gate) }
