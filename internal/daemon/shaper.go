package daemon

import (
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/datapath/ports"
	"pfshaper/internal/linux/host"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// handoverNS keeps the gate shut to rescue traffic while one shaper gives way to the next.
	handoverNS = 800e6
	// contestTime spaces our moves back to the front, in case the other program does the same.
	contestTime = 50 * time.Millisecond
)

// A shaper is the kernel path and the data path of one device, for as long as that keeps its index, kind and MTU.
// It belongs to the supervisor.
type shaper struct {
	sys      system
	device   host.Device // as it was at the start
	path     kernelPath
	gateOnly bool // it only blocks
	opened   time.Time

	// These are nil if it only blocks, or the device was down at the start.
	engine   dataPath
	governor *governor

	running planned
	binding *binding
	ids     numbering
	dropped map[uint16]uint64 // what the gate had dropped under an id before its flow got it
	peers   peers

	blocking      bool
	gateFault     error // why the gate is not first
	contested     bool  // moving it to the front did not help
	attached      time.Time
	retiming      retiming
	monitor       monitor
	outcome       outcome // of the rates, at the last look
	clockProgress clockProgress
}

// newShaper replaces whatever gate the device has, as its last step.
func (s *supervisor) newShaper(gateOnly bool) (_ *shaper, err error) {
	device, f := s.device, s.device.Facts
	kernel := loader.Device{Name: s.Iface, Index: device.Index, MTU: min(f.MTU, policy.MaxMTU), Layer3: f.Link.Layer3()}
	sh := &shaper{sys: s.sys, device: device, gateOnly: gateOnly, opened: time.Now(), dropped: map[uint16]uint64{}}
	if sh.path, err = s.sys.openPath(kernel); err != nil {
		return nil, err
	}
	if !gateOnly && device.Up {
		o := engine.Options{Hop: &s.nextHop.header}
		o.Options = ports.Options{Device: kernel, XDP: device.XDP, WiFi: f.Link == policy.WiFi, WireGuard: f.Link == policy.WireGuard}
		if f.Link != policy.WireGuard {
			o.OnOffer = func(a netip.Addr, now int64) {
				if s.offers.note(a, now) {
					s.requestReconcile()
				}
			}
		}
		err = sh.startDataPath(o, s.requestReconcile)
	}
	if err == nil {
		sh.beatForClock(device.Up)
		err = s.apply(sh, s.wanted, s.settings)
	}
	if err != nil {
		sh.close()
		return nil, err
	}
	return sh, nil
}

func (sh *shaper) startDataPath(o engine.Options, requestReconcile func()) error {
	a, err := sh.sys.newAlarm()
	if err != nil {
		return err
	}
	started, err := sh.path.startEngine(o)
	if err != nil {
		a.Close()
		return err
	}
	sh.engine, sh.governor = started, startGovernor(started, sh.path, a, sh.sys.now, requestReconcile)
	return nil
}

func sameDevice(a, b host.Device) bool {
	return a.Index == b.Index && a.Facts.MTU == b.Facts.MTU && a.Facts.Link == b.Facts.Link
}

// fits reports whether the shaper can go on with the device as it is now.
func (sh *shaper) fits(device host.Device) bool {
	return !sh.gateOnly && sameDevice(sh.device, device) && (sh.engine != nil || !device.Up)
}

func (sh *shaper) helperHolds(log *slog.Logger) bool {
	err := sh.path.CheckHelper()
	if err != nil {
		log.Warn("setting up again", "reason", err)
	}
	return err == nil
}

// apply swaps a plan in, first in the data path and then in the gate, so that no packet is tagged for a
// flow that does not exist yet. After an error the old plan still runs.
func (s *supervisor) apply(sh *shaper, next planned, settings settings) error {
	names := s.names.bind(s.sys, next.plan)
	if sh.running.plan != nil && names.equal(sh.binding) && sameWork(sh.running.plan, next.plan) {
		sh.running, sh.binding = next, names
		return nil
	}
	ids := sh.ids.assign(flowKeys(next.plan))
	g, err := sh.load(next.plan, names, ids)
	if err != nil {
		return err
	}
	if sh.governor == nil {
		err = g.attach()
	} else {
		newPeer := func(key string, id uint16) *peer { return s.newPeer(key, id, sh.governor.hurry) }
		table := sh.peers.draft(next.plan, ids.list, s.device, newPeer)
		if err = sh.governor.install(table.policy, table.list, s.ratesInput(sh, next, settings), g.attach); err == nil {
			sh.peers.commit(table)
		}
	}
	if err != nil {
		g.Close()
		return err
	}
	for _, id := range ids.fresh {
		sh.dropped[id] = sh.path.FlowDrops(id)
	}
	sh.running, sh.binding, sh.ids, sh.attached = next, names, ids, time.Now()
	return nil
}

func (sh *shaper) load(plan *policy.Plan, names *binding, ids numbering) (gate, error) {
	b := names.Binding
	b.IDs = ids.list
	return sh.path.load(plan, b)
}

// sameWork reports whether two plans differ only in what the gate and the clock do not use.
func sameWork(a, b *policy.Plan) bool {
	essence := func(p policy.Plan) policy.Plan {
		p.Warnings, p.WireSize, p.BytesPerDay, p.Peers = nil, 0, 0, nil
		if p.Link == policy.WireGuard {
			p.Ends = nil // they are the peers, with their names
		}
		return p
	}
	return a == b || reflect.DeepEqual(essence(*a), essence(*b)) && slices.EqualFunc(a.Peers, b.Peers, func(x, y policy.Peer) bool {
		return x.PublicKey == y.PublicKey && slices.Equal(x.AllowedIPs, y.AllowedIPs)
	})
}

// flowKeys has the mode in it: packets that were queued as private must never leave as open ones.
func flowKeys(plan *policy.Plan) []string {
	keys := make([]string, len(plan.Flows))
	for i, f := range plan.Flows {
		keys[i] = string(f.Mode) + " " + f.Key
	}
	return keys
}

// keepGateFirst puts the gate back in front if it has lost its place.
func (sh *shaper) keepGateFirst(log *slog.Logger, up bool) {
	sh.beatForClock(up)
	sh.gateFault = sh.path.CheckGate()
	if sh.gateFault == nil || time.Since(sh.attached) < contestTime {
		return
	}
	g, err := sh.load(sh.running.plan, sh.binding, sh.ids)
	if err == nil {
		if err = g.attach(); err != nil {
			g.Close()
		}
	}
	sh.attached = time.Now()
	if err != nil {
		sh.gateFault = fmt.Errorf("%w, and it cannot be put back: %w", sh.gateFault, err)
		return
	}
	if sh.governor != nil {
		sh.governor.refreshGate()
	}
	if !sh.contested { // or a program that cannot be overtaken would fill the log
		log.Warn("moved the gate back to the front; packets may have left unshaped in between", "reason", sh.gateFault)
	}
	sh.monitor.displaced = sh.gateFault
	sh.gateFault = sh.path.CheckGate()
	sh.contested = sh.gateFault != nil
}

// beatForClock beats for a clock that waits for its device, or the device's first moments would count as a crash.
func (sh *shaper) beatForClock(up bool) {
	if !sh.gateOnly && !sh.blocking && (!up || sh.engine == nil) {
		sh.path.Beat(sh.sys.now() + handoverNS)
	}
}

// block withholds the heartbeat, so that the gate drops private traffic, or gives it again.
func (sh *shaper) block(blocking bool) {
	sh.blocking = blocking
	if sh.engine != nil {
		sh.engine.Block(blocking)
	}
}

func (sh *shaper) beating() bool { return sh.path.AliveUntil() > sh.sys.now() }

// A clockProgress is the clock's count of slots when it was last seen to move.
type clockProgress struct {
	slots uint64
	at    time.Time
}

// clockRuns reports whether the clock is alive, also while it withholds its heartbeat.
func (sh *shaper) clockRuns() bool {
	if sh.engine == nil || sh.blocking || sh.beating() {
		return true
	}
	if slots := sh.engine.Health().Slots; slots != sh.clockProgress.slots {
		sh.clockProgress = clockProgress{slots, time.Now()}
	}
	return time.Since(sh.clockProgress.at) < 2*time.Second
}

// observe tells the data path of the peers' sessions, and points the re-timer at their endpoints.
func (sh *shaper) observe(device host.Device, carriage *carriage) {
	if device.WireGuard != nil {
		sh.peers.observe(device, carriage.byKey, sh.sys.now())
		lookUpRoutes(sh.sys, sh.routedPeers(), device.WireGuard.Mark)
		sh.retiming.follow(sh, device, carriage.alsoFrom)
	} else if device.Facts.Link == policy.Tunnel {
		sh.retiming.followScouts(sh, device)
	}
}

// close leaves the gate attached.
func (sh *shaper) close() {
	if sh.engine != nil {
		sh.governor.stop()
		sh.engine.Stop()
		if !sh.blocking {
			sh.path.Beat(sh.sys.now() + handoverNS)
		}
	}
	sh.path.Close()
}
