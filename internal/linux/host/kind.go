package host

import (
	"fmt"
	"math"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/vpn/probe"
	"pfshaper/policy"
)

// bareIP lists the link types whose packets have no link header, as the netlink library names them.
var bareIP = []string{"none", "void", "ppp", "ipip", "tunnel6", "sit", "gre", fmt.Sprint("unknown", unix.ARPHRD_RAWIP), fmt.Sprint("unknown", unix.ARPHRD_IP6GRE)}

// identify works out which row of the threat model applies.
func (d *Device) identify(link netlink.Link) (err error) {
	a, f := link.Attrs(), &d.Facts
	refuse := func(why string) error { return fmt.Errorf("%s %w: %s", a.Name, ErrUnsupported, why) }
	switch {
	case isHelper(link):
		return refuse("it is one of pfshaper's own helper devices; " + Choices())
	case a.EncapType == "ether":
		f.Link = policy.Ethernet
		if d.Kind == "macsec" {
			f.Link = policy.MACsec
		} else if d.Kind == "device" && isWireless(a.Index) {
			f.Link = policy.WiFi
		}
	case !slices.Contains(bareIP, a.EncapType):
		return refuse(fmt.Sprintf("its link type is %s, not Ethernet, Wi-Fi or an IP tunnel; %s", a.EncapType, Choices()))
	case d.Kind == "wireguard" || d.Kind == "tuntap":
		f.Link = policy.Tunnel // also after an error, so that the device can be blocked
		d.WireGuard, err = probe.ReadWireGuard(a.Name, d.Kind == "wireguard")
		if err != nil {
			return err
		}
		if d.WireGuard != nil {
			f.Link, f.Peers = policy.WireGuard, d.WireGuard.Peers
		}
	case d.Kind == "ovpn" || d.Kind == "ovpn-dco" || d.Kind == "xfrm" || d.Kind == "vti" || d.Kind == "vti6" || d.Kind == "amneziawg":
		f.Link = policy.Tunnel
	default:
		f.Link = policy.Plain
	}
	if bond, ok := link.(*netlink.Bond); ok && bond.Mode != netlink.BOND_MODE_ACTIVE_BACKUP {
		return refuse("this bond would send dummies and real frames by different ports; shape each port, or use mode active-backup")
	}
	return nil
}

func (d *Device) readLayer2(link netlink.Link) error {
	f := &d.Facts
	// AF_XDP leaves a frame's headers unmarked, which only a driver at the very bottom can take.
	d.XDP = f.Link == policy.Ethernet && (d.Kind == "device" || d.Kind == "veth")
	if d.XDP {
		f.SpeedBPS = speed(f.Iface)
	}
	if slices.Contains([]string{"bridge", "bond", "vlan", "macvlan", "ipvlan"}, d.Kind) {
		d.Warnings = append(d.Warnings, fmt.Sprintf("%s is a %s device: its frames still cross the queue of the port below, "+
			"which can disturb their timing; shape that port instead if you can", f.Iface, d.Kind))
	}
	links, err := nlx.List(netlink.LinkList)
	if err != nil {
		return fmt.Errorf("list the devices: %w", err)
	}
	a := link.Attrs()
	f.Trunk = slices.ContainsFunc(links, func(l netlink.Link) bool {
		parent := l.Attrs().ParentIndex
		return l.Type() == "vlan" && l.Attrs().NetNsID < 0 && (parent == a.Index || a.MasterIndex != 0 && parent == a.MasterIndex)
	})
	qdiscs, _ := nlx.List(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(link) })
	for _, q := range qdiscs {
		if slices.Contains([]string{"tbf", "htb", "hfsc", "cake", "netem", "taprio", "cbs"}, q.Type()) {
			d.Warnings = append(d.Warnings, fmt.Sprintf("%s has a %s qdisc, which shaped frames go past: "+
				"keep rate below the limit that it was meant to set", f.Iface, q.Type()))
			break
		}
	}
	return nil
}

// speed returns the link's speed in bit/s, or 0.
func speed(iface string) float64 {
	var settings ethtool.EthtoolCmd
	mbit, err := settings.CmdGet(iface)
	if err != nil || mbit == math.MaxUint32 || mbit == math.MaxUint16 {
		return 0
	}
	return float64(mbit) * 1e6
}

// isWireless asks nl80211, since /sys may belong to another network namespace.
func isWireless(ifindex int) bool {
	_, err := askWireless(unix.NL80211_CMD_GET_INTERFACE, 0, ifindex)
	return err == nil
}
