package trace

import (
	"hash/fnv"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// maxHosts bounds the memory for a file's host names. Later names still work, but are shown as their HostAddr.
const maxHosts = 1 << 16

var broadcast = netip.AddrFrom4([4]byte{255, 255, 255, 255})

// HostAddr returns the address that stands for a host which a text trace gives by name or by MAC address.
// It lies in 100::/64, which no real traffic uses (RFC 6666).
func HostAddr(name string) netip.Addr {
	digest := fnv.New64a()
	digest.Write([]byte(strings.ToLower(name)))
	return netip.AddrFrom16([16]byte(digest.Sum([]byte{1, 0, 0, 0, 0, 0, 0, 0})))
}

// parseIP reads an IP address, alone or with a port: 192.0.2.1:443, [2001:db8::1]:443, or tcpdump's 192.0.2.1.443.
func parseIP(cell string) netip.AddrPort {
	addr, err := netip.ParseAddr(cell)
	var port uint16
	if i := strings.LastIndexAny(cell, ".:"); err != nil && i > 0 && isNumber(cell[i+1:]) {
		addr, _ = netip.ParseAddr(strings.Trim(cell[:i], "[]"))
		port = parsePort(cell[i+1:])
	}
	return netip.AddrPortFrom(addr.WithZone("").Unmap(), port)
}

// parsePort gives 0 for a service's name.
func parsePort(cell string) uint16 {
	port, _ := strconv.ParseUint(strings.TrimSuffix(cell, ".0"), 10, 16)
	return uint16(port)
}

func isIP(cell string) bool { return parseIP(cell).IsValid() }

// isMAC also knows Wireshark's form with the maker's name, such as Maker_00:53:01.
func isMAC(cell string) bool {
	_, err := net.ParseMAC(cell)
	return !isIP(cell) && (err == nil || strings.Count(cell, ":") >= 2 || strings.EqualFold(cell, "broadcast"))
}

// parseHost returns an invalid address for a cell that names no host, as a MAC address does unless byMAC. It notes in
// names what a HostAddr stands for.
func parseHost(cell string, byMAC bool, names map[netip.Addr]string) netip.AddrPort {
	if end := parseIP(cell); end.IsValid() {
		return end
	}
	mac, service := isMAC(cell), ""
	hardware, _ := net.ParseMAC(cell)
	isGroup := len(hardware) > 0 && hardware[0]&1 == 1
	switch {
	case isMissing(cell), mac && !byMAC:
		return netip.AddrPort{}
	case isGroup || strings.EqualFold(cell, "broadcast"):
		return netip.AddrPortFrom(broadcast, 0)
	case !mac:
		cell, service, _ = strings.Cut(cell, ":")
	}
	addr := HostAddr(cell)
	if names[addr] == "" && len(names) < maxHosts && len(cell) < 256 {
		names[addr] = strings.Clone(cell)
	}
	return netip.AddrPortFrom(addr, parsePort(service))
}
