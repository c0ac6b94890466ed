package host

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
	"pfshaper/policy"
)

// This file knows what each kind of device does to dummies: where they must be sent, and what drops them or tells them apart.

// nearestBridge is the group address that no bridge forwards. Every device sends it, but a managed switch hands it to
// its CPU, as it does LLDP, so it is the last resort.
var nearestBridge = [6]byte{0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e}

// DummyDestination returns the address for a layer-2 device's dummies while no gateway is known. They cross the link
// and go no further, and the choice does not depend on the traffic.
//
// On Wi-Fi it is the access point or, on one, a station: a group address would be sent at the slowest rate. On a
// wire it is the device's own address, since a switch discards a frame for the port that it came in by.
func DummyDestination(d Device) [6]byte {
	if d.Facts.Link == policy.WiFi {
		if stations := stationsOf(d.Index); len(stations) > 0 {
			return [6]byte(slices.MinFunc(stations, bytes.Compare))
		}
	} else if link, err := netlink.LinkByIndex(d.Index); err == nil && sendsToItself(lowest(link)) {
		return d.MAC
	}
	return nearestBridge
}

// lowest follows VLAN and MACsec devices down to the one that they send through, as far as this namespace shows it.
func lowest(link netlink.Link) netlink.Link {
	for slices.Contains([]string{"vlan", "macsec"}, link.Type()) && link.Attrs().NetNsID < 0 {
		below, err := netlink.LinkByIndex(link.Attrs().ParentIndex)
		if err != nil {
			break
		}
		link = below
	}
	return link
}

// sendsToItself reports whether a frame for the device's own address leaves the host. A bridge or a macvlan keeps
// it inside, and so may a NIC that has a switch of its own for virtual functions.
func sendsToItself(link netlink.Link) bool {
	if link.Type() != "device" {
		return link.Type() == "veth" || link.Type() == "tuntap"
	}
	name := driver(link)
	return len(link.Attrs().Vfs) == 0 && !strings.HasSuffix(name, "vf") && !strings.HasPrefix(name, "mlx") && !isWireless(link.Attrs().Index)
}

// driver returns the name of a device's driver, or "".
func driver(link netlink.Link) string {
	name, _ := ethtool.DriverName(link.Attrs().Name)
	return name
}

// stationsOf lists the addresses that a Wi-Fi device is associated with.
func stationsOf(ifindex int) (stations [][]byte) {
	answers, _ := askWireless(unix.NL80211_CMD_GET_STATION, unix.NLM_F_DUMP, ifindex) // after an error there are none
	for _, answer := range answers {
		attrs, _ := nl.ParseRouteAttr(answer[min(nl.SizeofGenlmsg, len(answer)):])
		for _, a := range attrs {
			if a.Attr.Type == unix.NL80211_ATTR_MAC && len(a.Value) == 6 {
				stations = append(stations, a.Value)
			}
		}
	}
	return stations
}

// askWireless sends nl80211 a command about one device.
func askWireless(command uint8, flags, ifindex int) ([][]byte, error) {
	family, err := netlink.GenlFamilyGet("nl80211")
	if err != nil {
		return nil, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), flags)
	request.AddRawData(append([]byte{command, 0, 0, 0},
		nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(ifindex))).Serialize()...))
	return nlx.List(func() ([][]byte, error) { return request.Execute(unix.NETLINK_GENERIC, 0) })
}

// checkDummies refuses a device on which dummies would not go where the real packets do.
func (d *Device) checkDummies(link netlink.Link) error {
	why := endsDummies(link)
	if !d.Facts.Link.Layer3() {
		below := lowest(link)
		why = dropsDummies(below, driver(below))
	}
	if why != "" {
		return fmt.Errorf("%s %w: %s", d.Facts.Iface, ErrUnsupported, why)
	}
	return nil
}

// dropsDummies explains why a device that looks like Ethernet would send the real frames alone, or returns "".
func dropsDummies(link netlink.Link, driver string) string {
	if ipvlan, ok := link.(*netlink.IPVlan); ok && ipvlan.Mode != netlink.IPVLAN_MODE_L2 {
		return "ipvlan in mode l3 or l3s carries only IP, and would drop the dummies; shape the device below it or a tunnel, or use mode l2"
	}
	if driver == "cdc_mbim" || driver == "qmi_wwan" {
		return "a mobile modem carries only IP, and would drop the dummies; shape a tunnel that runs over it, such as WireGuard"
	}
	return ""
}

// endsDummies explains why a tunnel's dummies would not get as far as its real packets, or returns "".
func endsDummies(link netlink.Link) string {
	inheritsTTL := false
	switch l := link.(type) {
	case *netlink.Gretun:
		inheritsTTL = l.Ttl == 0
	case *netlink.Iptun:
		inheritsTTL = l.Ttl == 0
	case *netlink.Sittun:
		inheritsTTL = l.Ttl == 0
	case *netlink.Ip6tnl:
		inheritsTTL = l.Ttl == 0
	}
	if !inheritsTTL {
		return ""
	}
	return fmt.Sprintf("it copies each packet's TTL to the outer header, so the dummies, which have a TTL of 1, would end at the first router; "+
		"give it a TTL of its own, as in 'ip tunnel change %s ttl 64'", link.Attrs().Name)
}
