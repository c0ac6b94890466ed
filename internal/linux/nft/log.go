package nft

import (
	"errors"
	"fmt"
	"io"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Log tells the listener of a group about a packet, at most so many times a second. The rule ends for the others.
func Log(group uint16, perSecond uint32) Clause {
	return clause(fmt.Sprintf("limit rate %d/second burst %[1]d packets log group %d", perSecond, group),
		&expr.Limit{Type: expr.LimitTypePkts, Rate: uint64(perSecond), Unit: expr.LimitTimeSecond, Burst: perSecond},
		&expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: group})
}

// ListenToLog calls heard whenever the firewall logs a packet to a group. It returns nil if that cannot be had.
func ListenToLog(group uint16, heard func()) io.Closer {
	const configure, command, bind, mode, noPacket = 1, 1, 1, 2, 1
	const threshold = 5 // the number of packets that the kernel saves up
	socket, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil
	}
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: command, Data: []byte{bind}},
		{Type: mode, Data: []byte{0, 0, 0, 0, noPacket, 0}},
		{Type: threshold, Data: []byte{0, 0, 0, 1}},
	})
	if err == nil {
		_, err = socket.Execute(netlink.Message{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_ULOG<<8 | configure, Flags: netlink.Request | netlink.Acknowledge},
			Data:   append(header(unix.AF_UNSPEC, group), attributes...),
		})
	}
	if err != nil {
		socket.Close()
		return nil
	}
	go func() {
		for {
			if _, err := socket.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			heard()
		}
	}()
	return socket
}
