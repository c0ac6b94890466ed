// Package lan is a box's dealings with the networks behind it: who is on them, whether another router is, and dnsmasq.
package lan

import (
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/nlx"
)

const (
	// mostDevices bounds the list of one network, which anyone on it can add to.
	mostDevices = 256
	// mostLeaseBytes is more than the leases of that many take.
	mostLeaseBytes = 1 << 20
)

// othersLeases are where a dnsmasq that is not ours keeps its leases: on Debian, on Fedora and under Pi-hole.
var othersLeases = []string{"/var/lib/misc/dnsmasq.leases", "/var/lib/dnsmasq/dnsmasq.leases", "/etc/pihole/dhcp.leases"}

// A MAC is an Ethernet address.
type MAC [6]byte

// ParseMAC takes the usual spellings.
func ParseMAC(text string) (MAC, bool) {
	bytes, err := net.ParseMAC(text)
	if err != nil || len(bytes) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(bytes), true
}

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A Device is a machine on a network.
type Device struct {
	MAC     MAC
	Address netip.Addr // IPv4
	Name    string     // as it has told DHCP; untrusted, and perhaps empty
}

// Devices adds to the devices that are known those that the kernel or a file of leases knows now.
// None is forgotten while there is room, since the kernel forgets the ones that are quiet.
func Devices(known []Device, iface string, subnets []netip.Prefix, leaseFile string) []Device {
	found := neighbours(iface)
	for _, path := range append([]string{leaseFile}, othersLeases...) {
		found = append(readLeases(path), found...) // the kernel's word comes last, and counts
	}
	return merge(known, slices.DeleteFunc(found, func(d Device) bool {
		return !slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Contains(d.Address) })
	}))
}

// merge keeps one device for each MAC and for each address, in the order of the addresses.
func merge(known, found []Device) []Device {
	all := slices.Clone(known)
	for _, d := range found {
		i := slices.IndexFunc(all, func(old Device) bool { return old.MAC == d.MAC })
		if i >= 0 && d.Name == "" {
			d.Name = all[i].Name
		}
		all = slices.DeleteFunc(all, func(old Device) bool { return old.MAC == d.MAC || old.Address == d.Address })
		if len(all) < mostDevices {
			all = append(all, d)
		}
	}
	slices.SortFunc(all, func(a, b Device) int { return a.Address.Compare(b.Address) })
	return all
}

func neighbours(iface string) (found []Device) {
	link, err := netlink.LinkByName(iface)
	if err != nil {
		return nil
	}
	listed, _ := nlx.List(func() ([]netlink.Neigh, error) { return netlink.NeighList(link.Attrs().Index, netlink.FAMILY_V4) }) // or else next time
	for _, n := range listed {
		a, ok := netip.AddrFromSlice(n.IP.To4())
		if ok && len(n.HardwareAddr) == len(MAC{}) && n.State&(netlink.NUD_NOARP|netlink.NUD_FAILED) == 0 {
			found = append(found, Device{MAC: MAC(n.HardwareAddr), Address: a})
		}
	}
	// Of a device's two addresses the higher counts, whatever order the kernel lists them in.
	slices.SortFunc(found, func(a, b Device) int { return a.Address.Compare(b.Address) })
	return found
}

// readLeases reads dnsmasq's lines of "END MAC ADDRESS NAME ID". A file that is missing has none.
func readLeases(path string) (found []Device) {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, mostLeaseBytes))
	for line := range strings.Lines(string(text)) {
		words := strings.Fields(line)
		if len(words) < 4 {
			continue
		}
		mac, isMAC := ParseMAC(words[1])
		a, _ := netip.ParseAddr(words[2])
		if isMAC && a.Is4() {
			found = append(found, Device{mac, a, strings.TrimPrefix(words[3], "*")})
		}
	}
	return found
}
