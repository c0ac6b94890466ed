package loader

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"pfshaper/internal/linux/bpfobj"
)

// gateName names the gate's program and its clsact filter, in every version.
const gateName = bpfobj.GateProgPfsGate

var errNoGate = errors.New("no gate is attached")

// Hook names the way in which programs are attached on this kernel: "tcx" or "clsact".
func Hook() string {
	if useTCX() {
		return "tcx"
	}
	return "clsact"
}

// An egressProgram is a program or filter on a device's egress.
type egressProgram struct {
	id   ebpf.ProgramID // 0 for a filter that is not BPF
	name string
	tcx  bool
	gate bool
	// nameless is set for a tcx program that no record lists, and whose name this process may not read.
	nameless bool
}

// egressPrograms lists what runs on a device's egress, in order. known are the ids of our gates.
func egressPrograms(ifindex int, known []ebpf.ProgramID) ([]egressProgram, error) {
	ids, err := listTCX(ifindex, ebpf.AttachTCXEgress)
	if err != nil {
		return nil, err
	}
	var all []egressProgram
	for _, id := range ids {
		name, readable := gateName, true
		if !slices.Contains(known, id) {
			name, readable = programName(id)
		}
		o := egressProgram{id: id, name: name, tcx: true, gate: name == gateName, nameless: !readable}
		if name == "" {
			o.name = fmt.Sprint("BPF program ", id)
		}
		all = append(all, o)
	}
	filters, err := listFilters(ifindex, egress)
	for _, f := range filters {
		all = append(all, egressProgram{id: filterProgram(f), name: filterName(f), gate: named(f, gateName)})
	}
	return all, err
}

// Attach puts a gate first on the device's egress and takes it over from the caller. Any earlier
// gate, ours or a dead daemon's, goes only once the new one is in place, so no packet slips between.
// After an error the gate is not attached.
func (p *Path) Attach(g *Gate) error {
	d := p.device
	r, _ := readRecord(d.Name) // Open has refused a newer version
	before, err := egressPrograms(d.Index, r.Gates)
	if err != nil {
		return explain("list the programs on "+d.Name, err)
	}
	gates := []ebpf.ProgramID{g.id}
	for _, o := range before {
		if o.gate {
			gates = append(gates, o.id)
		}
	}
	p.writeRecord(d.Index, gates)
	if useTCX() {
		anchor := link.Head()
		if p.gate != nil && len(before) > 0 && before[0].tcx && before[0].id == p.gate.id {
			anchor = link.ReplaceProgram(p.gate.program)
		}
		err = link.RawAttachProgram(link.RawAttachProgramOptions{Target: d.Index, Program: g.program, Attach: ebpf.AttachTCXEgress, Anchor: anchor})
	} else {
		err = addFilter(d.Index, egress, firstPriority, gateName, g.program)
	}
	if err != nil {
		return explain("attach the gate to "+d.Name, err)
	}
	p.setGate(g)
	_ = removeGates(d.Index, gates, g.id) // CheckGate reports one that is left
	return nil
}

// removeGates removes every gate on a device but keep.
func removeGates(ifindex int, known []ebpf.ProgramID, keep ebpf.ProgramID) error {
	all, err := egressPrograms(ifindex, known)
	keepFilters := 0
	for _, o := range all {
		switch {
		case o.gate && o.id == keep && !o.tcx:
			keepFilters = 1 // the newest filter comes first
		case o.gate && o.id != keep && o.tcx:
			err = errors.Join(err, detachTCX(ifindex, o.id))
		}
	}
	return errors.Join(err, removeFilters(ifindex, gateName, keepFilters))
}

// CheckGate returns an error unless our gate is the first thing that a packet meets, and the only gate.
// A program ahead of it could let packets out unshaped. Attaching a gate anew cures that.
func (p *Path) CheckGate() error {
	if p.gate == nil {
		return errNoGate
	}
	all, err := egressPrograms(p.device.Index, []ebpf.ProgramID{p.gate.id})
	at := slices.IndexFunc(all, func(o egressProgram) bool { return o.id == p.gate.id })
	switch {
	case err != nil:
		return err
	case at < 0:
		return errors.New("the gate was detached")
	case at > 0:
		return fmt.Errorf("%s runs ahead of the gate", all[0].name)
	case slices.ContainsFunc(all[1:], func(o egressProgram) bool { return o.gate }):
		return errors.New("an earlier gate is still attached")
	}
	return nil
}
