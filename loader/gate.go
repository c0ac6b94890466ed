package loader

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"sync"

	"github.com/cilium/ebpf"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/policy"
)

// FlowIDs is the number of flow ids.
const FlowIDs = len(bpfobj.GatePfsShared{}.FlowDrops)

// What the gate lets through is tuned to the ring behind it, which the daemon empties every tick.
const (
	leastBurstBytes = 192 << 10 // three of the largest packets that the stack builds
	mostBurstFrames = 1024
	intakePerSecond = 1e6     // the packets that the daemon can take in
	allBuckets      = 1 << 16 // for the connections of all flows
	flowFactor      = 8       // as in gate.c
)

// A Binding ties the names in a plan to this host's numbers.
type Binding struct {
	IDs     []uint16          // for each of the plan's flows, an id below FlowIDs that it keeps from plan to plan
	Cgroups map[string]uint64 // a cgroup that is missing matches nothing
	Ifaces  map[string]int    // nor does a device
	// Checked are the newest cgroup and device that existed when the names were looked up. The packets of newer ones
	// match every private flow, since they may have one of the names. With nil they match nothing.
	Checked *Newest
}

// A Gate is one policy, loaded into the kernel. It does nothing until it is attached.
type Gate struct {
	program *ebpf.Program
	id      ebpf.ProgramID

	flowMap, bucketMap *ebpf.Map
	newestMap          *ebpf.Map
	flows              []bpfobj.GatePfsFlow // what flowMap holds
}

// Close lets go of a gate that was not attached.
func (g *Gate) Close() {
	if g != nil {
		g.program.Close()
		g.flowMap.Close()
		g.bucketMap.Close()
		g.newestMap.Close()
	}
}

var gateSpec = sync.OnceValues(bpfobj.LoadGate)

// Load builds a gate with maps of its own, so that attaching it changes the whole policy at once.
func (p *Path) Load(plan *policy.Plan, b Binding) (*Gate, error) {
	template, err := gateSpec()
	if err != nil {
		return nil, err
	}
	spec, tables := template.Copy(), compile(plan, b)
	flows, buckets := gateFlows(plan, b.IDs)
	for name, entries := range map[string]int{
		bpfobj.GateMapPfsFlows:   len(flows),
		bpfobj.GateMapPfsBuckets: buckets,
		bpfobj.GateMapPfsSets:    len(tables.sets),
		bpfobj.GateMapPfsValues:  len(tables.values),
		bpfobj.GateMapPfsRescue:  len(plan.RescuePorts),
	} {
		spec.Maps[name].MaxEntries = uint32(max(entries, 1))
	}
	var objects bpfobj.GateObjects
	err = errors.Join(
		spec.Variables[bpfobj.GateVarConfig].Set(p.gateConfig(plan)),
		spec.Variables[bpfobj.GateVarFieldsUsed].Set(tables.fieldsUsed),
		spec.Variables[bpfobj.GateVarWordsUsed].Set(uint32(len(flows)+63)/64))
	if err == nil {
		err = spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{
			bpfobj.GateMapPfsShared: p.sharedMap, bpfobj.GateMapPfsFragments: p.fragments,
		}})
	}
	if err != nil {
		return nil, explain("load the gate", err)
	}
	defer objects.Close() // the program holds on to its maps
	checked := cmp.Or(b.Checked, &Newest{math.MaxUint64, math.MaxUint64})
	if err := errors.Join(
		objects.PfsNewest.Put(newestChecked, checked),
		putAll(objects.PfsFlows, indices(len(flows)), flows),
		putAll(objects.PfsSets, indices(len(tables.sets)), tables.sets),
		putAll(objects.PfsValues, tables.values, tables.setOfValue),
		putAll(objects.PfsRescue, plan.RescuePorts, make([]uint8, len(plan.RescuePorts))),
	); err != nil {
		return nil, fmt.Errorf("fill the gate's maps: %w", err)
	}
	id, err := programID(objects.PfsGate)
	if err != nil {
		return nil, err
	}
	g := &Gate{program: objects.PfsGate, id: id, flowMap: objects.PfsFlows, bucketMap: objects.PfsBuckets, flows: flows}
	g.newestMap = objects.PfsNewest
	objects.PfsGate, objects.PfsFlows, objects.PfsBuckets, objects.PfsNewest = nil, nil, nil, nil // the gate closes these
	return g, nil
}

func programID(program *ebpf.Program) (ebpf.ProgramID, error) {
	info, err := program.Info()
	if err != nil {
		return 0, fmt.Errorf("read a program's id: %w", err)
	}
	id, _ := info.ID()
	return id, nil
}

func (p *Path) gateConfig(plan *policy.Plan) bpfobj.GatePfsConfig {
	// Small packets cost the daemon as much as large ones, so at high rates they are charged more.
	least := min(max(1.0/32, flowFactor*1e9/plan.SlotNS/intakePerSecond), 1)
	return bpfobj.GatePfsConfig{
		Helper:     uint32(p.helper.outer),
		Bulk:       p.bulk.ifindex(),
		Cookie:     p.cookie,
		Seed:       p.seed,
		LeastBytes: uint32(least * float64(plan.FrameSize)),
		Layer3:     flag(p.device.Layer3),
		Version:    layoutVersion,
	}
}

var gateModes = map[policy.Mode]bpfobj.GatePfsMode{
	policy.Private: bpfobj.GatePfsModePFS_MODE_PRIVATE,
	policy.Open:    bpfobj.GatePfsModePFS_MODE_OPEN,
	policy.Bypass:  bpfobj.GatePfsModePFS_MODE_BYPASS,
	policy.Blocked: bpfobj.GatePfsModePFS_MODE_BLOCKED,
}

// gateFlows gives each flow buckets of its own, so that a flood in one cannot empty another's.
func gateFlows(plan *policy.Plan, ids []uint16) (flows []bpfobj.GatePfsFlow, buckets int) {
	conns := min(1<<(bits.Len(uint(allBuckets/max(len(plan.Flows), 1)))-1), 1024)
	for i, f := range plan.Flows {
		frames := max(float64(f.MaxDelay)/plan.SlotNS*f.Share, float64(f.Burst))
		flows = append(flows, bpfobj.GatePfsFlow{
			G: f.G, Tau: f.Tau, Mode: gateModes[f.Mode], Id: uint32(ids[i]),
			BurstBytes:  uint32(max(leastBurstBytes, int(min(frames, mostBurstFrames))*plan.FrameSize)),
			FirstBucket: uint32(buckets),
			ConnMask:    uint32(conns - 1),
			ByteNsQ10:   byteTime(8e9 * float64(plan.FrameSize) / plan.SlotNS * float64(f.G) / float64(max(f.Tau, 1))),
		})
		buckets += 1 + conns
	}
	return flows, buckets
}

// putAll writes a map's entries with one system call.
func putAll[K, V any](m *ebpf.Map, keys []K, values []V) error {
	if len(keys) == 0 {
		return nil
	}
	_, err := m.BatchUpdate(keys, values, nil)
	return err
}

func indices(n int) []uint32 {
	all := make([]uint32, n)
	for i := range all {
		all[i] = uint32(i)
	}
	return all
}

// flag returns a bool as the programs store it.
func flag(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}
