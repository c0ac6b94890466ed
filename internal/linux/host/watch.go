package host

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// WatchFirewall is Watch for the firewall's tables.
func WatchFirewall() (changed <-chan struct{}, stop func(), err error) {
	return watch(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
}

// Watch signals, until stop is called, that some device, address, route or routing rule has changed.
// It does not say what: the receiver looks at everything again, so a lost message costs nothing.
func Watch() (changed <-chan struct{}, stop func(), err error) {
	return watch(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE)
}

func watch(protocol int, groups ...int) (changed <-chan struct{}, stop func(), err error) {
	fd, err := subscribe(protocol, groups...)
	if err != nil {
		return nil, nil, fmt.Errorf("watch the network: %w", err)
	}
	socket, signal := os.NewFile(uintptr(fd), "netlink"), make(chan struct{}, 1)
	go func() {
		for b := make([]byte, 64); ; {
			if _, err := socket.Read(b); errors.Is(err, os.ErrClosed) {
				return
			}
			poke(signal)
		}
	}()
	return signal, func() { socket.Close() }, nil
}

// subscribe returns a netlink socket that gets some groups' messages, and never blocks.
func subscribe(protocol int, groups ...int) (fd int, err error) {
	if fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol); err != nil {
		return -1, err
	}
	address := unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range groups {
		address.Groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, &address); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// poke gives a signal, unless one waits already.
func poke(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
