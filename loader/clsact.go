package loader

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
)

const (
	ingress = netlink.HANDLE_MIN_INGRESS
	egress  = netlink.HANDLE_MIN_EGRESS

	firstPriority = 1
	lastPriority  = 0xff00

	// ownQdisc ends the name of a filter whose clsact qdisc pfshaper added, and so must remove.
	ownQdisc = " +clsact"
)

func byIndex(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// listFilters returns a device's filters in the order in which they run.
func listFilters(ifindex int, direction uint32) ([]netlink.Filter, error) {
	return nlx.List(func() ([]netlink.Filter, error) { return netlink.FilterList(byIndex(ifindex), direction) })
}

// filterName returns a BPF filter's name, or another filter's kind.
func filterName(f netlink.Filter) string {
	if b, ok := f.(*netlink.BpfFilter); ok {
		return b.Name
	}
	return f.Type()
}

func named(f netlink.Filter, name string) bool {
	return strings.TrimSuffix(filterName(f), ownQdisc) == name
}

func ownsQdisc(f netlink.Filter) bool { return strings.HasSuffix(filterName(f), ownQdisc) }

// addFilter attaches a program ahead of the other BPF filters of its priority.
func addFilter(ifindex int, direction uint32, priority uint16, name string, program *ebpf.Program) error {
	err := netlink.QdiscAdd(clsact(ifindex))
	added := err == nil
	if errors.Is(err, unix.EEXIST) {
		err = refuseIngressQdisc(ifindex)
	}
	if err != nil {
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	if others, _ := listFilters(ifindex, direction); added || slices.ContainsFunc(others, ownsQdisc) {
		name += ownQdisc
	}
	err = netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: direction, Priority: priority, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: name, DirectAction: true,
	})
	if err != nil && added {
		_ = netlink.QdiscDel(clsact(ifindex))
	}
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("another kind of TC filter has priority %d; give it a higher number ('tc filter show dev NAME egress'): %w", priority, err)
	}
	return err
}

// refuseIngressQdisc fails if the qdisc in clsact's place is the older one, which would take an egress filter for its own.
func refuseIngressQdisc(ifindex int) error {
	qdiscs, err := nlx.List(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(byIndex(ifindex)) })
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return errors.New("the device has an ingress qdisc; replace it with clsact, which takes the same filters")
	}
	return err
}

// removeFilters removes the egress filters of one name but the first keep, and with the last filter a qdisc that we added.
func removeFilters(ifindex int, name string, keep int) error {
	filters, err := listFilters(ifindex, egress)
	if err != nil {
		return err
	}
	left, owned := len(filters), false
	for _, f := range filters {
		if !named(f, name) {
			continue
		}
		if keep--; keep >= 0 {
			continue
		}
		if err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: *f.Attrs(), FilterType: "bpf"}); err != nil {
			return err
		}
		left, owned = left-1, owned || ownsQdisc(f)
	}
	if left > 0 || !owned {
		return nil
	}
	if inbound, err := listFilters(ifindex, ingress); err != nil || len(inbound) > 0 {
		return err
	}
	return netlink.QdiscDel(clsact(ifindex))
}

// filterProgram returns the id of a BPF filter's program, or 0.
func filterProgram(f netlink.Filter) ebpf.ProgramID {
	if b, ok := f.(*netlink.BpfFilter); ok {
		return ebpf.ProgramID(b.Id)
	}
	return 0
}
