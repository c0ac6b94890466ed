// Package host reads the facts that planning and supervision need from the kernel.
package host

import (
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/vpn/probe"
	"pfshaper/policy"
)

// ErrNoDevice is wrapped by the error for an interface that does not exist.
var ErrNoDevice = errors.New("no such interface")

// ErrUnsupported is wrapped by the error for a device that cannot be shaped.
var ErrUnsupported = errors.New("cannot be shaped")

// A Device is an interface as it was at one moment.
type Device struct {
	Facts policy.Facts
	Index int
	Kind  string // as 'ip -d link' names it; "device" for hardware
	Up    bool   // set up, and with a carrier
	MAC   [6]byte
	XDP   bool // AF_XDP can send on it
	Counters
	WireGuard *probe.WireGuard
	Warnings  []string
}

// Counters are a device's own counts of what it has sent and received.
type Counters struct{ TxPackets, TxBytes, RxPackets, RxBytes uint64 }

// Gather looks at an interface. hostName may be empty for the machine's own; users are the names to resolve.
func Gather(iface, hostName string, users []string) (Device, error) {
	if err := rundir.CheckName(iface); err != nil {
		return Device{}, fmt.Errorf("%w: %w", ErrNoDevice, err)
	}
	link, err := netlink.LinkByName(iface)
	if nlx.Gone(err) {
		return Device{}, fmt.Errorf("%w: %s; %s", ErrNoDevice, iface, Choices())
	} else if err != nil {
		return Device{}, fmt.Errorf("look up %s: %w", iface, err)
	}
	a := link.Attrs()
	if a.Name != iface { // or two daemons could shape one device
		return Device{}, fmt.Errorf("%s %w by that name, which is an alias: use --iface %s", iface, ErrUnsupported, a.Name)
	}
	const upAndCarrier = unix.IFF_UP | unix.IFF_LOWER_UP
	d := Device{Facts: Basics(hostName, users), Index: a.Index, Kind: link.Type(), Up: a.RawFlags&upAndCarrier == upAndCarrier}
	d.Facts.Iface, d.Facts.MTU = iface, a.MTU
	copy(d.MAC[:], a.HardwareAddr)
	if s := a.Statistics; s != nil {
		d.Counters = Counters{s.TxPackets, s.TxBytes, s.RxPackets, s.RxBytes}
	}
	err = d.read(link)
	if err != nil {
		if _, again := netlink.LinkByIndex(d.Index); nlx.Gone(again) {
			return Device{}, fmt.Errorf("%w: %s has just been removed", ErrNoDevice, iface)
		}
	}
	return d, err
}

// read fills in what depends on the kind of device.
func (d *Device) read(link netlink.Link) (err error) {
	if err := d.identify(link); err != nil {
		return err
	}
	if err := d.checkDummies(link); err != nil {
		return err
	}
	if !d.Facts.Link.Layer3() {
		return d.readLayer2(link)
	}
	if err := d.readAddresses(link); err != nil {
		return err
	}
	if d.Facts.Link != policy.Tunnel {
		return nil
	}
	d.Facts.Hub, d.Facts.VPN, err = probe.Tunnel(link, d.Facts.Addrs, d.Facts.Remote)
	return err
}

// Basics returns the facts that do not depend on an interface.
func Basics(hostName string, users []string) policy.Facts {
	f := policy.Facts{Host: hostName, CPUs: runtime.NumCPU(), Users: lookUpUsers("/etc/passwd", users)}
	if f.Host == "" {
		f.Host, _ = os.Hostname()
	}
	return f
}

// Choices says which interfaces could be shaped, for an error message.
func Choices() string {
	links, _ := nlx.List(netlink.LinkList)
	var names []string
	for _, link := range links {
		if a := link.Attrs(); a.Flags&net.FlagLoopback == 0 && !isHelper(link) && len(names) < 20 {
			names = append(names, a.Name)
		}
	}
	if len(names) == 0 {
		return "this host has none that could be shaped"
	}
	return "this host has " + strings.Join(names, ", ")
}

func isHelper(link netlink.Link) bool {
	return strings.HasPrefix(link.Attrs().Alias, rundir.HelperAlias)
}

func (d *Device) readAddresses(link netlink.Link) error {
	addrs, err := nlx.List(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return fmt.Errorf("list the addresses of %s: %w", d.Facts.Iface, err)
	}
	// IPv6's link-local addresses count only where there is no other, since the kernel makes one up for most devices.
	automatic := func(a netlink.Addr) bool { return a.IP.To4() == nil && a.IP.IsLinkLocalUnicast() }
	if slices.ContainsFunc(addrs, func(a netlink.Addr) bool { return !automatic(a) }) {
		addrs = slices.DeleteFunc(addrs, automatic)
	}
	for _, a := range addrs {
		own := nlx.Prefix(*a.IPNet)
		d.Facts.Addrs = append(d.Facts.Addrs, own)
		if a.Peer != nil && nlx.Addr(a.Peer.IP) != own.Addr() {
			d.Facts.Remote = append(d.Facts.Remote, nlx.Addr(a.Peer.IP))
		}
	}
	for _, gateway := range gateways(d.Index) {
		if !slices.Contains(d.Facts.Remote, gateway) {
			d.Facts.Remote = append(d.Facts.Remote, gateway)
		}
	}
	return nil
}
