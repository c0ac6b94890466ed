package loader

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/linux/rundir"
)

// Findings are what the kernel holds for an interface.
type Findings struct {
	Gate     bool     // a gate is attached
	Guarded  bool     // the firewall guards the interface's name
	Lockdown bool     // it does so by the lockdown rule
	Ahead    []string // other egress programs that run before the gate; with no gate, all of them
	Behind   []string // those that run after it, and so see only what it lets pass

	// Firewalled is set if the firewall drops what the device sends now. The rule lets out the device that was last
	// given a gate, even if that gate has gone since.
	Firewalled bool
	// Unidentified are those of Ahead and Behind that may be gates: no record lists them, and their names take CAP_SYS_ADMIN to read.
	Unidentified []string
}

// Holds reports whether private traffic cannot leave unshaped: the firewall drops it, or a gate sees it first.
func (f Findings) Holds() bool {
	gateIsFirst := f.Gate && len(f.Ahead) == 0
	return f.Firewalled || gateIsFirst
}

// Inspect looks at an interface, which need not exist. It changes nothing.
func Inspect(iface string) (Findings, error) {
	f := Findings{Guarded: slices.Contains(guardedIfaces(), iface)}
	exempt, guarded := guardExempts(iface, false)
	if f.Guarded && !guarded {
		exempt, guarded = guardExempts(iface, true)
		f.Lockdown = guarded
	}
	link, err := netlink.LinkByName(iface)
	if nlx.Gone(err) {
		f.Firewalled = guarded
		return f, nil
	} else if err != nil {
		return f, err
	}
	f.Firewalled = guarded && exempt != link.Attrs().Index
	r, _ := readRecord(iface) // a newer record still names its gates
	all, err := egressPrograms(link.Attrs().Index, r.Gates)
	if nlx.Gone(err) {
		f.Firewalled = guarded
		return f, nil
	} else if err != nil {
		return f, explain("list the programs on "+iface, err)
	}
	for _, o := range all {
		if o.nameless {
			f.Unidentified = append(f.Unidentified, o.name)
		}
		switch {
		case o.gate:
			f.Gate = true
		case f.Gate:
			f.Behind = append(f.Behind, o.name)
		default:
			f.Ahead = append(f.Ahead, o.name)
		}
	}
	return f, nil
}

// Loaded lists the interfaces of this network namespace for which anything of ours exists, or may.
func Loaded() ([]string, error) {
	links, err := nlx.List(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	names := slices.Concat(rundir.Claimed(), guardedIfaces())
	var recorded []ebpf.ProgramID
	for _, link := range links {
		if owner, ok := helperOwner(link); ok {
			names = append(names, owner)
		}
	}
	for _, name := range slices.Concat(names, rundir.Ifaces()) {
		r, _ := readRecord(name) // a newer record still names its gates
		recorded = append(recorded, r.Gates...)
		if rundir.Writable() || holdsOneOf(r.Ifindex, r) {
			names = append(names, name)
		}
	}
	// A gate can outlast its helper and every record.
	var suspects []string
	for _, link := range links {
		all, _ := egressPrograms(link.Attrs().Index, recorded) // the device may just have gone
		for _, o := range all {
			if o.gate && !slices.Contains(recorded, o.id) {
				names = append(names, link.Attrs().Name)
			} else if o.nameless {
				suspects = append(suspects, link.Attrs().Name)
			}
		}
	}
	if len(names) == 0 { // another tool's programs are nameless too, so they count only where the answer would be "nothing"
		names = suspects
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Unload removes all that pfshaper has put in the kernel for an interface, however far a daemon
// got with it. Its traffic then leaves unshaped. Unload goes on after an error, and can be repeated.
// It leaves the programs that Inspect calls Unidentified.
func Unload(iface string) error { return errors.Join(Detach(iface), Unguard(iface)) }

// Detach is Unload, but leaves the firewall rule of Guard.
func Detach(iface string) error {
	r, _ := readRecord(iface) // a newer record still names its gates
	links, err := nlx.List(netlink.LinkList)
	if err != nil {
		return fmt.Errorf("list the devices: %w", err)
	}
	var errs []error
	for _, link := range links {
		a := link.Attrs()
		err := removeFilters(a.Index, retimerName(iface), 0)
		if a.Name == iface || a.Index == r.Ifindex && holdsOneOf(a.Index, r) {
			err = errors.Join(err, removeGates(a.Index, r.Gates, 0))
		}
		if err != nil && !nlx.Gone(err) {
			errs = append(errs, explain("detach from "+a.Name, err))
		}
	}
	if len(errs) > 0 {
		return errors.Join(errs...) // the next try needs the record, of which the helper holds a copy
	}
	removeRecord(iface)
	return removeHelper(iface)
}

// holdsOneOf tells a device that was renamed from a stranger that has the recorded index.
func holdsOneOf(ifindex int, r record) bool {
	all, _ := egressPrograms(ifindex, r.Gates)
	return slices.ContainsFunc(all, func(o egressProgram) bool { return slices.Contains(r.Gates, o.id) })
}
