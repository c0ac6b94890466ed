package loader

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/linux/rundir"
)

// Findings are what the kernel holds for an interface.
type Findings struct {
	Gate     bool     // a gate is attached
	Lockdown bool     // the firewall guards the interface's name
	Ahead    []string // other egress programs that run before the gate; with no gate, all of them
	Behind   []string // those that run after it, and so see only what it lets pass
}

// Inspect looks at an interface, which need not exist. It changes nothing.
func Inspect(iface string) (Findings, error) {
	f := Findings{Lockdown: hasGuard(iface)}
	link, err := netlink.LinkByName(iface)
	if nlx.Gone(err) {
		return f, nil
	} else if err != nil {
		return f, err
	}
	r, _ := readRecord(iface) // a newer record still names its gates
	all, err := occupants(link.Attrs().Index, r.Gates)
	if err != nil {
		return f, explain("list the programs on "+iface, err)
	}
	for _, o := range all {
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
	names, err := rundir.Ifaces()
	if err != nil {
		return nil, err
	}
	links, err := nlx.List(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		if owner, ok := helperOwner(link); ok {
			names = append(names, owner)
		}
	}
	names = append(names, guardedIfaces()...)
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Unload removes all that pfshaper has put in the kernel for an interface, however far a daemon
// got with it. Its traffic then leaves unshaped. Unload goes on after an error, and can be repeated.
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
	if len(errs) == 0 {
		errs = append(errs, removeRecord(iface))
	}
	return errors.Join(append(errs, removeHelper(iface))...)
}

// holdsOneOf tells a device that was renamed from a stranger that has the recorded index.
func holdsOneOf(ifindex int, r record) bool {
	all, _ := occupants(ifindex, r.Gates)
	return slices.ContainsFunc(all, func(o occupant) bool { return slices.Contains(r.Gates, o.id) })
}
