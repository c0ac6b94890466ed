package host

import (
	"fmt"
	"net"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/nlx"
)

// Outers returns the devices by which a program on this host could reach another host: those that are up and have an address.
func Outers() (all []Egress, err error) {
	links, err := nlx.List(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the devices: %w", err)
	}
	addrs, err := nlx.List(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}
	addressed := map[int]bool{}
	for _, a := range addrs {
		if a.IP.To4() != nil || a.IP.IsGlobalUnicast() {
			addressed[a.LinkIndex] = true
		}
	}
	for _, link := range links {
		if a := link.Attrs(); addressed[a.Index] && a.Flags&(net.FlagUp|net.FlagLoopback) == net.FlagUp {
			all = append(all, Egress{Name: a.Name, Index: a.Index, Layer3: a.EncapType != "ether", DeviceMTU: a.MTU})
		}
	}
	return all, nil
}
