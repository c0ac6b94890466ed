// Package loader owns all that pfshaper puts in the kernel: it loads and attaches the programs,
// fills their maps, makes the helper devices, and removes them again.
//
// The gate is attached without a link or a pin, so it stays with its device when the daemon
// dies, and then drops private traffic. Closing a Path therefore never opens the gate; Unload does.
// The caller makes sure that one process at a time works on an interface.
package loader

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/wire"
)

// A Device is the interface to shape.
type Device struct {
	Name   string
	Index  int
	MTU    int
	Layer3 bool
}

// A Path leads from one device's egress to the daemon. It lasts from one policy to the next,
// for as long as the device keeps its index and MTU.
//
// One goroutine owns a Path. Any other may call SetShares at any time, and Beat, AliveUntil and
// FlowDrops until Close.
type Path struct {
	device Device
	cookie uint32
	seed   uint32 // of the connections' hashes, which must outlast a reload
	helper *helper

	sharedMap, fragments *ebpf.Map
	mapping              []byte
	shared               *bpfobj.GatePfsShared

	// The owner holds gateMu to change gate, and SetShares holds it to use gate.
	gateMu  sync.Mutex
	gate    *Gate // the one that is attached
	retimer *retimer
	bulk    *bulk

	arrivals *ebpf.Map // between Tap and Arrivals
}

// Open makes the helper devices, in place of any that an earlier daemon left. It does not touch the device itself.
func Open(d Device) (_ *Path, err error) {
	earlier, err := readRecord(d.Name)
	if err != nil {
		return nil, err
	}
	p := &Path{device: d, cookie: rand.Uint32() | 1, seed: rand.Uint32()}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	spec, err := gateSpec()
	if err != nil {
		return nil, err
	}
	if p.sharedMap, err = ebpf.NewMap(spec.Maps[bpfobj.GateMapPfsShared]); err != nil {
		return nil, explain("create the heartbeat's map", err)
	}
	if p.fragments, err = ebpf.NewMap(spec.Maps[bpfobj.GateMapPfsFragments]); err != nil {
		return nil, explain("create the map of fragments", err)
	}
	p.mapping, err = unix.Mmap(p.sharedMap.FD(), 0, int(unsafe.Sizeof(*p.shared)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the heartbeat: %w", err)
	}
	p.shared = (*bpfobj.GatePfsShared)(unsafe.Pointer(&p.mapping[0]))
	if p.helper, err = newHelper(d); err != nil {
		return nil, err
	}
	if len(earlier.Gates) > 0 { // one copy went with the old helper
		p.writeRecord(earlier.Ifindex, earlier.Gates)
	}
	return p, nil
}

// Helper returns the index of the device on which the daemon receives and injects, and the largest frame there.
func (p *Path) Helper() (ifindex, maxFrame int) {
	return p.helper.inner, helperMTU(p.device) + wire.EthernetHeader + wire.VLANTag
}

// Cookie returns the number that marks the tags of this path's programs.
func (p *Path) Cookie() uint32 {
	return p.cookie
}

// UsesAFXDP reports whether the path needs an AF_XDP socket. If not, every packet comes by the ring of CollectBulk.
func (p *Path) UsesAFXDP() bool {
	return p.helper.sockets != nil
}

// Collect sends the diverted packets to an AF_XDP socket that is bound to the helper.
func (p *Path) Collect(socket int) error {
	if err := p.helper.sockets.Put(uint32(0), uint32(socket)); err != nil {
		return fmt.Errorf("register the AF_XDP socket: %w", err)
	}
	return nil
}

// Beat tells the programs that the daemon is alive until a time on CLOCK_MONOTONIC. It makes no system call.
func (p *Path) Beat(untilNS int64) {
	atomic.StoreUint64(&p.shared.AliveUntilNs, uint64(untilNS))
}

// AliveUntil returns the time that Beat last gave.
func (p *Path) AliveUntil() int64 {
	return int64(atomic.LoadUint64(&p.shared.AliveUntilNs))
}

// FlowDrops counts the packets that the gate has dropped under a flow id.
func (p *Path) FlowDrops(id uint16) uint64 {
	return atomic.LoadUint64(&p.shared.FlowDrops[id])
}

// Drops counts, by reason, the packets that were lost on the way to the daemon.
func (p *Path) Drops() map[string]uint64 {
	drops := map[string]uint64{"helper": p.helper.drops(), "bulk": p.bulk.drops()}
	for name, reason := range map[string]bpfobj.GatePfsReason{
		"flood":     bpfobj.GatePfsReasonPFS_REASON_FLOOD,
		"blocked":   bpfobj.GatePfsReasonPFS_REASON_BLOCKED,
		"no_flow":   bpfobj.GatePfsReasonPFS_REASON_NO_FLOW,
		"no_memory": bpfobj.GatePfsReasonPFS_REASON_NO_MEMORY,
	} {
		drops[name] = atomic.LoadUint64(&p.shared.Drops[reason])
	}
	return drops
}

// CheckHelper returns an error if someone has removed or changed the helper devices.
func (p *Path) CheckHelper() error {
	return p.helper.check()
}

// Close removes the re-timer and lets go of the kernel's objects. The gate and the helper devices stay.
func (p *Path) Close() {
	p.retimer.close()
	p.bulk.close()
	p.setGate(nil)
	if p.helper != nil {
		p.helper.sockets.Close()
	}
	if p.mapping != nil {
		_ = unix.Munmap(p.mapping)
		p.mapping, p.shared = nil, nil
	}
	p.sharedMap.Close()
	p.fragments.Close()
}

// setGate notes which gate is attached, and lets go of the one before.
func (p *Path) setGate(g *Gate) {
	p.gateMu.Lock()
	before := p.gate
	p.gate = g
	p.gateMu.Unlock()
	before.Close()
}

// explain wraps an error from the kernel with the way out, where one is known.
func explain(action string, err error) error {
	if rejected, ok := errors.AsType[*ebpf.VerifierError](err); ok && len(rejected.Log) > 0 {
		return fmt.Errorf("%s: the kernel refused the program; pfshaper needs Linux 6.1 or later: %+v", action, rejected)
	}
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%s: not permitted; run as root, or with CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW (%w)", action, unix.EPERM)
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("%s: this kernel lacks a feature, which 'pfshaper doctor' names: %w", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}
