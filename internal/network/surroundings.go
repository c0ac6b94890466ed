package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/linux/rundir"
)

// Surroundings are the parts of a machine's network that are not ours.
type Surroundings struct {
	Links     []Link
	IPv6      bool // a new device can have an IPv6 address
	Forwards4 bool // some program has turned IPv4 forwarding on for the whole machine
	Resolvers []netip.Addr
}

// A Link is a device other than loopback and the gate's helpers.
type Link struct {
	Name   string
	Addrs  []netip.Prefix
	Routes []netip.Prefix // of the main table, without default routes

	// Sources are the addresses that the kernel sends from by it, one for each family that it has.
	Sources []netip.Addr

	Uplink  bool // it has a default route
	Dead    bool // it is down, or has no carrier
	Bridge  bool
	Bridged bool // it is a port of a bridge or a bond
	// Guests is set for a bridge that leads only to this machine's containers and virtual machines.
	Guests bool
	// HearsRouters is set while it takes IPv6 routes from advertisements.
	HearsRouters bool
}

// Has reports whether a device exists.
func (s Surroundings) Has(device string) bool {
	_, found := s.Find(device)
	return found
}

// Find returns a device, if it exists.
func (s Surroundings) Find(device string) (Link, bool) {
	for _, l := range s.Links {
		if l.Name == device {
			return l, true
		}
	}
	return Link{}, false
}

// Owns reports whether an address is this machine's.
func (s Surroundings) Owns(a netip.Addr) bool {
	return slices.ContainsFunc(s.Links, func(l Link) bool {
		return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == a })
	})
}

// Without returns the surroundings of one device.
func (s Surroundings) Without(device string) Surroundings {
	s.Links = slices.DeleteFunc(slices.Clone(s.Links), func(l Link) bool { return l.Name == device })
	return s
}

// RoutesIPv6 reports whether the machine has an IPv6 address that leads beyond its links.
func (s Surroundings) RoutesIPv6() bool {
	global := func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsGlobalUnicast() }
	return slices.ContainsFunc(s.Links, func(l Link) bool { return !l.Guests && slices.ContainsFunc(l.Addrs, global) })
}

func (s Surroundings) guests() []Link {
	return slices.DeleteFunc(slices.Clone(s.Links), func(l Link) bool { return !l.Guests })
}

// A Survey reads the surroundings. The zero value is ready.
type Survey struct {
	// left holds the devices that have had a default route or a lease. One that loses them for a moment
	// must not pass for a bridge of guests meanwhile.
	left map[int]bool
}

// Look reads the surroundings now.
func (v *Survey) Look() (Surroundings, error) {
	links, err := v.links()
	return withSettings(links), err
}

// withSettings adds what changes with no event to tell of it.
func withSettings(links []Link) Surroundings {
	return Surroundings{
		Links: links, IPv6: ReadSetting("net/ipv6/conf/default/disable_ipv6") == "0",
		Forwards4: ReadSetting(Forwarding4) == "1", Resolvers: Resolvers(""),
	}
}

func (v *Survey) links() ([]Link, error) {
	devices, err1 := nlx.List(netlink.LinkList)
	addrs, err2 := nlx.List(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	routes, err3 := nlx.List(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, fmt.Errorf("read the network's settings: %w", err)
	}
	links := v.classify(devices, addrs, routes)
	for i, l := range links {
		hears := ReadSetting(AcceptRA(l.Name))
		links[i].HearsRouters = hears == "1" || hears == "2"
		if len(l.Addrs) > 0 && !l.Guests {
			links[i].Sources = host.SourcesBy(l.Name)
		}
	}
	return links, nil
}

func (v *Survey) classify(devices []netlink.Link, addrs []netlink.Addr, routes []netlink.Route) (links []Link) {
	byIndex, left, wired := map[int]*Link{}, map[int]bool{}, map[int]bool{}
	for _, d := range devices {
		a := d.Attrs()
		byIndex[a.Index] = &Link{Name: a.Name, Dead: a.RawFlags&unix.IFF_LOWER_UP == 0, Bridge: d.Type() == "bridge", Bridged: a.MasterIndex != 0}
		left[a.Index] = v.left[a.Index]
		if a.MasterIndex != 0 && !leadsToGuest(d) {
			wired[a.MasterIndex] = true
		}
	}
	for _, a := range addrs {
		if l, p := byIndex[a.LinkIndex], prefixOf(a.IPNet); l != nil && p.IsValid() {
			l.Addrs = append(l.Addrs, p)
			leased := a.Flags&unix.IFA_F_PERMANENT == 0
			left[a.LinkIndex] = left[a.LinkIndex] || leased && p.Addr().Is4()
		}
	}
	for _, route := range routes {
		to := prefixOf(route.Dst)
		for _, index := range nextDevices(route) {
			switch l := byIndex[index]; {
			case l == nil:
			case to.Bits() <= 1:
				l.Uplink, left[index] = true, true
			case to.Addr().Is4() || !to.Addr().IsLinkLocalUnicast():
				l.Routes = append(l.Routes, to)
			}
		}
	}
	v.left = left
	for _, d := range devices {
		a := d.Attrs()
		if a.Flags&net.FlagLoopback == 0 && !strings.HasPrefix(a.Alias, rundir.HelperAlias) {
			l := *byIndex[a.Index]
			l.Guests = l.Bridge && !left[a.Index] && !wired[a.Index]
			links = append(links, l)
		}
	}
	return links
}

// leadsToGuest tells the port of a container or a virtual machine from a network card or a tunnel.
// Behind a tap is a program, whose own packets meet the kill switch.
func leadsToGuest(port netlink.Link) bool {
	switch a := port.Attrs(); port.Type() {
	case "veth":
		return a.NetNsID >= 0 || a.OperState != netlink.OperUp
	case "tuntap", "dummy":
		return true
	}
	return false
}

func nextDevices(route netlink.Route) []int {
	indexes := []int{route.LinkIndex}
	for _, hop := range route.MultiPath {
		indexes = append(indexes, hop.LinkIndex)
	}
	return indexes
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	p, _ := netipx.FromStdIPNet(n)
	return p
}

// ReadSetting returns a kernel setting, or nothing if there is no such setting.
func ReadSetting(name string) string {
	value, _ := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(value))
}

// Resolvers returns the DNS servers that this machine's network provides. It looks behind the local stubs of
// systemd-resolved and NetworkManager, and returns a stub only if it finds nothing there. root goes before each path.
func Resolvers(root string) []netip.Addr {
	var stubs []netip.Addr
	for _, file := range []string{"/etc/resolv.conf", "/run/systemd/resolve/resolv.conf", "/run/NetworkManager/no-stub-resolv.conf"} {
		var found []netip.Addr
		text, _ := os.ReadFile(root + file) // a file that is missing names none
		for line := range strings.Lines(string(text)) {
			words := strings.Fields(line)
			if len(words) < 2 || words[0] != "nameserver" {
				continue
			}
			if a, err := netip.ParseAddr(words[1]); a.IsLoopback() {
				stubs = append(stubs, a)
			} else if err == nil && !a.IsUnspecified() {
				found = append(found, a.Unmap())
			}
		}
		if len(found) > 0 {
			return found
		}
	}
	return stubs
}
