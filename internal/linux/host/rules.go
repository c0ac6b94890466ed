package host

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rt"
)

// WatchRules signals, until stop is called, that the programs on a device's egress, some traffic filter or the firewall
// may have changed. It looks once in each period, since tcx sends no events, and a look costs three system calls.
func WatchRules(ifindex int, period time.Duration) (changed <-chan struct{}, stop func(), err error) {
	filters, err := subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_TC)
	if err != nil {
		return nil, nil, fmt.Errorf("watch the traffic filters: %w", err)
	}
	sockets := []int{filters}
	closeSockets := func() {
		for _, fd := range sockets {
			unix.Close(fd)
		}
	}
	firewall, err := subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
	if err == nil {
		sockets = append(sockets, firewall)
	} else if !errors.Is(err, unix.EPROTONOSUPPORT) { // which means that there is no firewall to watch
		closeSockets()
		return nil, nil, fmt.Errorf("watch the firewall: %w", err)
	}
	alarm, err := rt.NewAlarm()
	if err != nil {
		closeSockets()
		return nil, nil, err
	}
	signal, programs := make(chan struct{}, 1), firstPrograms(ifindex)
	alarm.Repeat(period)
	go func() {
		defer closeSockets()
		for alarm.Wait() {
			before := programs
			programs = firstPrograms(ifindex)
			stirred := programs != before
			for _, fd := range sockets {
				stirred = drain(fd) || stirred
			}
			if stirred {
				poke(signal)
			}
		}
	}()
	return signal, alarm.Close, nil
}

// firstPrograms returns the ids of the first tcx programs on a device's egress; none on a kernel without tcx.
// The BPF library's query would wake Go's monitor thread: see rt.QuietReader.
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
