package host

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rt"
)

// A RuleWatch tells whether the programs on a device's egress, some traffic filter or the firewall may have changed.
// It must be asked, since tcx sends no events. That costs three system calls.
type RuleWatch struct {
	ifindex  int
	programs [8]uint32
	sockets  []int
}

// NewRuleWatch starts to watch a device.
func NewRuleWatch(ifindex int) (*RuleWatch, error) {
	filters, err := subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_TC)
	if err != nil {
		return nil, fmt.Errorf("watch the traffic filters: %w", err)
	}
	w := &RuleWatch{ifindex, firstPrograms(ifindex), []int{filters}}
	switch firewall, err := subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES); {
	case err == nil:
		w.sockets = append(w.sockets, firewall)
	case !errors.Is(err, unix.EPROTONOSUPPORT): // which means that there is no firewall to watch
		w.Close()
		return nil, fmt.Errorf("watch the firewall: %w", err)
	}
	return w, nil
}

// Changed reports whether anything may have changed since the last call.
func (w *RuleWatch) Changed() bool {
	before := w.programs
	w.programs = firstPrograms(w.ifindex)
	changed := w.programs != before
	for _, fd := range w.sockets {
		changed = drain(fd) || changed
	}
	return changed
}

// Close ends the watch.
func (w *RuleWatch) Close() {
	for _, fd := range w.sockets {
		unix.Close(fd)
	}
}

// WatchRules asks a RuleWatch once in each period, and signals each change, until stop is called.
func WatchRules(ifindex int, period time.Duration) (changed <-chan struct{}, stop func(), err error) {
	w, err := NewRuleWatch(ifindex)
	if err != nil {
		return nil, nil, err
	}
	alarm, err := rt.NewAlarm()
	if err != nil {
		w.Close()
		return nil, nil, err
	}
	alarm.Repeat(period)
	signal := make(chan struct{}, 1)
	go func() {
		defer w.Close()
		for alarm.Wait() {
			if w.Changed() {
				poke(signal)
			}
		}
	}()
	return signal, alarm.Close, nil
}

// firstPrograms returns the ids of the first tcx programs on a device's egress; none on a kernel without tcx.
// The BPF library's query would wake Go's monitor thread, which costs more than the query.
func firstPrograms(ifindex int) (ids [8]uint32) {
	query := struct {
		ifindex, attachType, queryFlags, attachFlags uint32
		ids                                          *[8]uint32
		count                                        uint32
		_                                            [4]uint64 // the kernel writes the list's revision here
	}{ifindex: uint32(ifindex), attachType: unix.BPF_TCX_EGRESS, ids: &ids, count: uint32(len(ids))}
	unix.RawSyscall(unix.SYS_BPF, unix.BPF_PROG_QUERY, uintptr(unsafe.Pointer(&query)), unsafe.Sizeof(query))
	return ids
}

// drain discards the messages that wait on a socket, and reports whether there were any, or some were lost.
func drain(fd int) (heard bool) {
	for range 1024 {
		if _, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), 0, 0, unix.MSG_TRUNC, 0, 0); errno == unix.EAGAIN {
			break
		}
		heard = true
	}
	return heard
}
