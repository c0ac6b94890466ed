package daemon

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/vpn/probe"
	"pfshaper/loader"
	"pfshaper/policy"
)

// A world fakes the host and the kernel under a supervisor. It runs in a synctest bubble, which fakes the time.
type world struct {
	t            tester
	start        time.Time
	signals      chan os.Signal
	changed      chan struct{}
	rulesChanged chan struct{}
	calls        chan call
	exited       chan error
	startEngine  func(*fakePath, engine.Options) (dataPath, error) // if set, it starts another than a fakeEngine

	mu      sync.Mutex
	link    policy.Link
	index   int // of the device; 0 while it is missing
	down    bool
	mtu     int
	peers   []policy.Peer
	dead    map[string]bool // peers without a session
	cgroups map[string]uint64
	config  string
	failing map[string]bool // by the operation's name
	hanging chan struct{}   // if set, reading the file waits for it

	capacity   float64 // the frames a second that the host can send, or 0 for any
	vpnDrops   bool    // the tunnel sends nothing
	outerGated bool
	noRealTime bool
	udpDrops   uint64

	gate      *fakeGate // the one that is attached
	displaced bool
	lockdown  bool
	guarded   int // the index that the lockdown rule lets out
	engine    *fakeEngine
	outlets   []loader.Outlet
	counters  host.Counters
	awake     int
	loads     int
	lookups   int
	looks     int
	stateDir  string
	random    *rand.Rand
	log       strings.Builder

	coverFakes
	machineFakes
}

type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func keyOf(n int) string {
	sum := sha256.Sum256(fmt.Append(nil, n))
	return base64.StdEncoding.EncodeToString(sum[:])
}

// peerAt returns peer n, at an endpoint of its own.
func peerAt(n int, allowed string) policy.Peer {
	return policy.Peer{
		PublicKey: keyOf(n), AllowedIPs: []netip.Prefix{netip.MustParsePrefix(allowed)},
		Endpoint: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.2"), uint16(5000+n)),
	}
}

func newWorld(t tester, link policy.Link, config string, peers ...policy.Peer) *world {
	stateDir, err := os.MkdirTemp("", "pfshaper-state-")
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() { os.RemoveAll(stateDir) })
	return &world{
		stateDir: stateDir, random: rand.New(rand.NewPCG(1, 2)),
		t: t, start: time.Now(), changed: make(chan struct{}, 1), calls: make(chan call),
		rulesChanged: make(chan struct{}, 1),
		link:         link, index: 2, mtu: 1420, peers: peers, config: config, failing: map[string]bool{}, dead: map[string]bool{}, cgroups: map[string]uint64{},
	}
}

func (w *world) Write(line []byte) (int, error) {
	w.do(func() { w.log.Write(line) })
	return len(line), nil
}

// launch starts a supervisor, and returns its error if it ends at once.
func (w *world) launch() error { return w.launchOn(w.system(), false) }

func (w *world) launchOn(sys system, wait bool) error {
	o := Options{Iface: "dev0", Config: "test.toml", Wait: wait, Log: slog.New(slog.NewTextHandler(w, nil)), Notice: func(string) {}}
	s, err := newSupervisor(o, sys)
	if err != nil {
		return err
	}
	exited := make(chan error, 1)
	w.signals, w.exited = make(chan os.Signal, 1), exited
	e := events{w.signals, w.changed, w.calls}
	go func() { exited <- s.run(e); close(exited) }()
	w.t.Cleanup(func() { w.stop(syscall.SIGUSR2); time.Sleep(2 * sweepDelay) })
	select {
	case err := <-w.exited:
		return err
	case <-time.After(time.Second):
		return nil
	}
}

func (w *world) run() *world {
	w.t.Helper()
	if err := w.launch(); err != nil {
		w.t.Fatalf("start: %v", err)
	}
	return w
}

func (w *world) stop(sig os.Signal) error {
	select {
	case w.signals <- sig:
	default:
	}
	return <-w.exited
}

func (w *world) do(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// change changes the host, and gives the supervisor time to notice.
func (w *world) change(f func()) {
	w.do(f)
	select {
	case w.changed <- struct{}{}:
	default:
	}
	time.Sleep(3 * time.Second)
}

func (w *world) ask(r admin.Request) admin.Answer {
	answer := make(chan admin.Answer, 1)
	w.calls <- call{r, func(a admin.Answer) { answer <- a }}
	return <-answer
}

func (w *world) status() *status.Report { return w.ask(admin.Request{Op: admin.Status}).Report }

func (w *world) reload(config string) admin.Answer {
	w.do(func() { w.config = config })
	return w.ask(admin.Request{Op: admin.Reload})
}

// want checks the state, and that each of the words is in a warning; or, behind a "!", in none.
func (w *world) want(state string, words ...string) *status.Report {
	w.t.Helper()
	r := w.status()
	for _, word := range words {
		word, absent := strings.CutPrefix(word, "!")
		if strings.Contains(strings.Join(r.WarningLines(), "\n"), word) == absent {
			w.t.Fatalf("a warning with %q is wanted: %v; they are %q", word, !absent, r.Warnings)
		}
	}
	if r.State != state {
		w.t.Fatalf("the state is %s, want %s; the warnings are %q", r.State, state, r.Warnings)
	}
	return r
}

func (w *world) now() int64 { return int64(time.Hour + time.Since(w.start)) }

// try runs an operation, unless it is to fail.
func (w *world) try(name string, operation func()) (err error) {
	w.do(func() {
		if w.failing[name] {
			err = fmt.Errorf("%s: too many open files", name)
		} else {
			operation()
		}
	})
	return err
}

type closer func()

func (c closer) Close() error { c(); return nil }

func (w *world) system() system {
	detach := func(string) error { return w.try("detach", func() { w.gate = nil }) }
	unguard := func(string) error { return w.try("guard", func() { w.lockdown, w.rescuing = false, false }) }
	return system{
		findRecord:  func(string) (*record.Record, error) { return w.record, nil },
		startKeeper: w.startKeeper,
		zone:        func() *time.Location { return time.UTC },
		watchLock:   func(context.Context, func(bool)) {},
		now:         w.now, loadConfig: w.loadConfig, gather: w.gather, detach: detach, unguard: unguard, notify: func(string) {},
		newAlarm: func() (alarm, error) { return w.newAlarm(), w.try("alarm", func() {}) },
		watchRules: func(int, time.Duration) (<-chan struct{}, func(), error) {
			return w.rulesChanged, func() {}, w.try("watch", func() {})
		},
		guardWithRescue: w.guardWithRescue, openFence: w.openFence, newestNames: w.newestNames, sleepsDeeply: func() bool { return !w.neverSleeps },
		basics:     func(string, []string) policy.Facts { return policy.Facts{Host: "here"} },
		cgroupRoot: func() string { return "/" },
		cgroupID: func(_, path string) (id uint64, ok bool) {
			w.do(func() { id, ok = w.cgroups[path]; w.lookups++ })
			return id, ok
		},
		ifindex: func(name string) (int, bool) { return 7, name == "lan0" },
		nextHop: func(int, bool) (netip.Addr, net.HardwareAddr) {
			return netip.MustParseAddr("192.0.2.2"), net.HardwareAddr{2, 0, 0, 0, 0, 1}
		},
		dummyDestination: func(d host.Device) [6]byte { return d.MAC },
		routeTo:          w.routeTo,
		openPath: func(d loader.Device) (kernelPath, error) {
			return &fakePath{w: w, device: d}, w.try("open", func() {})
		},
		inspect: func(iface string) (f loader.Findings, err error) {
			err = w.try("inspect", func() {
				if f = (loader.Findings{Gate: w.gate != nil, Guarded: w.lockdown || w.rescuing, Lockdown: w.lockdown, Firewalled: w.lockdown && w.guarded == 0}); iface == "eth0" {
					f = loader.Findings{Gate: w.outerGated}
				} else if w.displaced {
					f.Ahead = []string{"another"}
				}
			})
			return f, err
		},
		guard:  func(_ string, index int) error { return w.try("guard", func() { w.lockdown, w.guarded = true, index }) },
		unload: func(string) error { return errors.Join(detach(""), unguard("")) },
		hook:   func() string { return "fake" },
		stayAwake: func() (io.Closer, error) {
			return closer(func() { w.do(func() { w.awake-- }) }), w.try("awake", func() { w.awake++ })
		},
		serveMetrics: func(string, bool, func() *status.Report) (io.Closer, error) {
			return closer(func() {}), w.try("metrics", func() {})
		},
		mayBeRealTime: func() bool { return !w.noRealTime },
		udpDrops: func(uint16) (n uint64) {
			w.do(func() { n = w.udpDrops })
			return n
		},
		random:   w.random.Uint64,
		stateDir: w.stateDir,
	}
}

func (w *world) loadConfig(path, _ string) (*policy.Config, bool, error) {
	var text string
	var hanging chan struct{}
	if w.do(func() { text, hanging = w.config, w.hanging }); hanging != nil {
		<-hanging
	}
	config, err := policy.Parse(path, []byte(text))
	return config, true, err
}

func (w *world) gather(iface, _ string, _ []string) (d host.Device, err error) {
	err = w.try("gather", func() {
		w.engine.advance()
		w.looks++
		d = host.Device{Index: w.index, Up: !w.down, Counters: w.counters, Facts: policy.Facts{Iface: iface, Link: w.link, MTU: w.mtu}}
		if w.link.Layer3() {
			d.Facts.Addrs, d.Facts.Remote = []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32")}, []netip.Addr{netip.MustParseAddr("10.0.0.2")}
		}
		if w.link == policy.WireGuard {
			d.Facts.Addrs, d.Facts.Remote = []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")}, nil
			d.Facts.Peers, d.WireGuard = slices.Clone(w.peers), &probe.WireGuard{ListenPort: 51820, Sessions: map[string]probe.Session{}}
			for _, p := range w.peers {
				d.WireGuard.Sessions[p.PublicKey] = probe.Session{Live: !w.dead[p.PublicKey], TxBytes: w.engine.sentTo(p.PublicKey)}
			}
		}
	})
	if err == nil && d.Index == 0 {
		return host.Device{}, host.ErrNoDevice
	}
	return d, err
}

type fakeAlarm struct {
	w      *world
	timer  *time.Timer
	closed chan struct{}
}

func (w *world) newAlarm() *fakeAlarm {
	a := &fakeAlarm{w, time.NewTimer(time.Hour), make(chan struct{})}
	a.Set(0)
	return a
}

func (a *fakeAlarm) Set(at int64) {
	if a.timer.Stop(); at != 0 {
		a.timer.Reset(time.Duration(at - a.w.now()))
	}
}

func (a *fakeAlarm) Wait() bool {
	select {
	case <-a.timer.C:
		return true
	case <-a.closed:
		return false
	}
}

func (a *fakeAlarm) Close() { close(a.closed) }

type fakePath struct {
	w         *world
	device    loader.Device
	heartbeat int64
	gate      *fakeGate
	engine    *fakeEngine
}

type fakeGate struct {
	path    *fakePath
	plan    *policy.Plan
	binding loader.Binding
	shares  []loader.FlowRate
}

func (p *fakePath) load(plan *policy.Plan, b loader.Binding) (gate, error) {
	return &fakeGate{path: p, plan: plan, binding: b}, p.w.try("load", func() { p.w.loads++ })
}

func (g *fakeGate) Close() {}

func (g *fakeGate) attach() (gone error) {
	w := g.path.w
	return errors.Join(w.try("attach", func() {
		if g.path.device.Index != w.index {
			gone = errors.New("no such device")
			return
		}
		w.gate, g.path.gate, w.displaced = g, g, false
	}), gone)
}

func (p *fakePath) startEngine(o engine.Options) (dataPath, error) {
	if p.w.startEngine != nil {
		return p.w.startEngine(p, o)
	}
	e := &fakeEngine{w: p.w, path: p, at: time.Now(), frames: map[uint16]float64{}}
	return e, p.w.try("engine", func() { p.engine, p.w.engine = e, e })
}

func (p *fakePath) SetShares(r []loader.FlowRate) error {
	return p.w.try("shares", func() { p.gate.shares = r })
}

func (p *fakePath) CheckGate() (err error) {
	p.w.do(func() {
		if p.w.displaced || p.w.gate != p.gate {
			err = errors.New("another runs ahead of the gate")
		}
	})
	return err
}

func (p *fakePath) Retime(outlets []loader.Outlet, _ uint64) map[int]error {
	p.w.do(func() { p.w.outlets = outlets })
	return nil
}

func (p *fakePath) alive() bool {
	return p.heartbeat > p.w.now() || p.engine != nil && !p.engine.stopped && !p.engine.blocked
}

func (p *fakePath) AliveUntil() (until int64) {
	p.w.do(func() {
		if p.alive() {
			until = p.w.now() + 1
		}
	})
	return until
}

func (p *fakePath) CheckHelper() error       { return p.w.try("helper", func() {}) }
func (p *fakePath) Beat(until int64)         { p.w.do(func() { p.heartbeat = until }) }
func (p *fakePath) FlowDrops(uint16) uint64  { return 0 }
func (p *fakePath) Drops() map[string]uint64 { return map[string]uint64{} }
func (p *fakePath) Close()                   {}

// A fakeEngine counts the frames that its rates would send. The world's lock guards it.
type fakeEngine struct {
	w                *world
	path             *fakePath
	policy           engine.Policy
	rates            engine.Rates
	blocked, stopped bool

	at            time.Time
	slots, missed float64
	frames        map[uint16]float64
}

// perSecond returns a flow's frames a second.
func (e *fakeEngine) perSecond(flow int) float64 {
	size := e.policy.Plan.FrameSize
	if end := e.policy.EndOf[flow]; end != policy.NoEnd {
		size = e.rates.Ends[end].FrameSize
	}
	return e.rates.Shares[flow].Share * e.rates.RateBPS / 8 / float64(size)
}

func (e *fakeEngine) advance() {
	if e == nil || e.stopped {
		return
	}
	seconds, total, part := time.Since(e.at).Seconds(), 0.0, 1.0
	e.at = time.Now()
	for i := range e.rates.Shares {
		total += e.perSecond(i)
	}
	if e.w.capacity > 0 && total > e.w.capacity {
		part = e.w.capacity / total
	}
	e.slots, e.missed = e.slots+total*seconds, e.missed+(1-part)*total*seconds
	for i := range e.rates.Shares {
		id := e.policy.IDs[i]
		before := uint64(e.frames[id])
		e.frames[id] += part * e.perSecond(i) * seconds
		if n := uint64(e.frames[id]) - before; !e.w.vpnDrops {
			e.w.counters.TxPackets, e.w.counters.TxBytes = e.w.counters.TxPackets+n, e.w.counters.TxBytes+n*uint64(e.policy.Plan.FrameSize)
			if end := e.policy.EndOf[i]; end != policy.NoEnd {
				e.policy.Ends[end].Lane.Released.Add(n)
			}
		}
	}
}

func (e *fakeEngine) sentTo(key string) (bytes uint64) {
	if e == nil || e.policy.Plan == nil {
		return 0
	}
	for i, end := range e.policy.EndOf {
		if end != policy.NoEnd && e.policy.Plan.Peers[end].PublicKey == key {
			bytes += uint64(e.frames[e.policy.IDs[i]]) * uint64(e.policy.Plan.FrameSize+32)
		}
	}
	return bytes
}

func (e *fakeEngine) Apply(p engine.Policy, r engine.Rates) error {
	if p.Plan.ClockCPU > 1 {
		return errors.New("no such CPU")
	}
	e.w.do(func() { e.advance(); e.policy, e.rates = p, r })
	return nil
}

func (e *fakeEngine) SetRates(r engine.Rates) error {
	return e.w.try("rates", func() { e.advance(); e.rates = r })
}

func (e *fakeEngine) Block(blocked bool) {
	e.w.do(func() {
		if e.blocked = blocked; blocked {
			e.path.heartbeat = 0
		}
	})
}

func (e *fakeEngine) Health() (h engine.Health) {
	e.w.do(func() {
		e.advance()
		h = engine.Health{Sender: "fake", RealTime: !e.w.noRealTime, Slots: uint64(e.slots), Missed: uint64(e.missed)}
	})
	return h
}

func (e *fakeEngine) Stats(id uint16) (s stream.Stats) {
	e.w.do(func() {
		s.Dummy, s.FrameBytes = uint64(e.frames[id]), uint64(e.frames[id])*uint64(e.policy.Plan.FrameSize)
	})
	return s
}

func (e *fakeEngine) Drops() map[string]uint64 { return nil }
func (e *fakeEngine) ReleaseCookie() uint64    { return 1 }
func (e *fakeEngine) Stop()                    { e.w.do(func() { e.stopped = true }) }
