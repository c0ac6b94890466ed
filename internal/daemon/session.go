package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// handoverNS keeps the gate shut to rescue traffic while one session gives way to the next.
	handoverNS = 800e6
	// contestTime spaces our moves back to the front, in case the other program does the same.
	contestTime = 50 * time.Millisecond
)

// A session is the kernel path and the data path of one device, for as long as it keeps its index, kind and MTU.
type session struct {
	device host.Device
	path   *loader.Path
	engine *engine.Engine // nil if the device was down at the start, or if failed
	failed bool           // it only blocks
	opened time.Time

	running engine.Policy
	binding loader.Binding
	ids     numbering
	dropped map[uint16]uint64 // what the gate had dropped under an id before its flow got it
	missing []string          // warnings about the names that binding lacks

	gateFault error
	attached  time.Time
	tunnel    tunnel
	monitor   monitor
}

// openSession replaces whatever gate the device has, as its last step. Unless shape is set, the new gate blocks.
func openSession(device host.Device, plan *policy.Plan, hop *cover.Hop, shape bool) (_ *session, err error) {
	f := device.Facts
	kernel := loader.Device{Name: f.Iface, Index: device.Index, MTU: min(f.MTU, policy.MaxMTU), Layer3: f.Link.Layer3()}
	s := &session{device: device, failed: !shape, opened: time.Now(), dropped: map[uint16]uint64{}}
	if s.path, err = loader.Open(kernel); err != nil {
		return nil, err
	}
	if shape && device.Up {
		s.engine, err = engine.Start(s.path, engine.Options{Device: kernel, XDP: device.XDP, WiFi: f.Link == policy.WiFi, Hop: hop})
	}
	if err == nil {
		s.standIn()
		err = s.apply(plan)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func sameDevice(a, b host.Device) bool {
	return a.Index == b.Index && a.Facts.MTU == b.Facts.MTU && a.Facts.Link == b.Facts.Link
}

// fits reports whether the session can go on with the device as it is now.
func (s *session) fits(device host.Device) bool {
	return !s.failed && sameDevice(s.device, device) && (s.engine != nil || !device.Up)
}

func (s *session) helperHolds(log *slog.Logger) bool {
	err := s.path.CheckHelper()
	if err != nil {
		log.Warn("setting up again", "reason", err)
	}
	return err == nil
}

// apply swaps a plan in, first in the data path and then in the gate, so that no packet is tagged for a
// flow that does not exist yet. After an error the old plan still runs.
func (s *session) apply(plan *policy.Plan) error {
	binding, missing := bindNames(plan)
	old, unbound := s.running, s.binding
	unbound.IDs = nil
	if old.Plan != nil && reflect.DeepEqual(binding, unbound) && sameWork(old.Plan, plan) {
		s.running.Plan = plan
		return nil
	}
	ids := s.ids.assign(flowKeys(plan))
	binding.IDs = ids.list
	gate, err := s.path.Load(plan, binding)
	if err != nil {
		return err
	}
	next, ends := engine.Policy{Plan: plan, IDs: ids.list}, s.tunnel.ends
	if s.engine != nil {
		ends = s.tunnel.ends.follow(&next)
		err = s.engine.Apply(next)
	}
	if err == nil {
		if err = s.path.Attach(gate); err != nil && s.engine != nil && old.Plan != nil {
			err = errors.Join(err, s.engine.Apply(old))
		}
	}
	if err != nil {
		gate.Close()
		return err
	}
	for _, id := range ids.fresh {
		s.dropped[id] = s.path.FlowDrops(id)
	}
	s.running, s.binding, s.missing, s.ids, s.tunnel.ends = next, binding, missing, ids, ends
	s.attached = time.Now()
	return nil
}

// sameWork reports whether two plans differ only in what the gate and the clock do not use.
func sameWork(a, b *policy.Plan) bool {
	essence := func(p policy.Plan) policy.Plan {
		p.Warnings, p.WireSize, p.BytesPerDay, p.Peers = nil, 0, 0, nil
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

// bindNames finds the cgroups and devices that the selectors name.
func bindNames(plan *policy.Plan) (b loader.Binding, missing []string) {
	b.Cgroups, b.Ifaces = map[string]uint64{}, map[string]int{}
	tried, root := map[[2]string]bool{}, ""
	resolve := func(f *policy.Flow, kind, name string, find func() bool) {
		if key := [2]string{kind, name}; !tried[key] {
			tried[key] = true
			if !find() {
				missing = append(missing, fmt.Sprintf("flow %q: %s %q does not exist, so it matches nothing until it does", f.Name, kind, name))
			}
		}
	}
	for i := range plan.Flows {
		f := &plan.Flows[i]
		if f.Elsewhere {
			continue
		}
		for _, path := range f.Match.Cgroup {
			resolve(f, "cgroup", path, func() bool {
				if root == "" {
					root = host.CgroupRoot()
				}
				id, ok := host.CgroupID(root, path)
				if ok {
					b.Cgroups[path] = id
				}
				return ok
			})
		}
		for _, name := range f.Match.InIface {
			resolve(f, "in_iface", name, func() bool {
				index, ok := host.Ifindex(name)
				if ok {
					b.Ifaces[name] = index
				}
				return ok
			})
		}
	}
	return b, missing
}

// holdGate puts the gate back in front if it has lost its place.
func (s *session) holdGate(log *slog.Logger) {
	s.standIn()
	if s.gateFault = s.path.CheckGate(); s.gateFault == nil || time.Since(s.attached) < contestTime {
		return
	}
	gate, err := s.path.Load(s.running.Plan, s.binding)
	if err == nil {
		if err = s.path.Attach(gate); err != nil {
			gate.Close()
		}
	}
	s.attached = time.Now()
	if err != nil {
		s.gateFault = fmt.Errorf("%w, and it cannot be put back: %w", s.gateFault, err)
		return
	}
	log.Warn("moved the gate back to the front; packets may have left unshaped in between", "reason", s.gateFault)
	s.monitor.displaced = s.gateFault
	s.gateFault = s.path.CheckGate()
}

// standIn beats for a clock that waits for its device, or the device's first moments would count as a crash.
func (s *session) standIn() {
	if s.engine == nil && !s.failed {
		s.path.Beat(rt.Now() + handoverNS)
	}
}

func (s *session) beating() bool { return s.path.AliveUntil() > rt.Now() }

// observe keeps the re-timer and the warnings up to date.
func (s *session) observe(device host.Device) {
	if s.engine != nil && sameDevice(s.device, device) {
		s.tunnel.retime(s, device)
		s.monitor.sample(s, device)
	}
}

// close leaves the gate attached.
func (s *session) close() {
	if s.engine != nil {
		s.engine.Stop()
		s.path.Beat(rt.Now() + handoverNS)
	}
	s.path.Close()
}
