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
func parseIP(cell string) (netip.AddrPort, bool) {
	addr, err := netip.ParseAddr(cell)
	var port uint64
	if i := strings.LastIndexAny(cell, ".:"); err != nil && i > 0 {
		if port, err = strconv.ParseUint(cell[i+1:], 10, 16); err == nil {
			addr, err = netip.ParseAddr(strings.Trim(cell[:i], "[]"))
		}
	}
	return netip.AddrPortFrom(addr.WithZone("").Unmap(), uint16(port)), err == nil
}

func isIP(cell string) bool { _, ok := parseIP(cell); return ok }

// isMAC also knows Wireshark's form with the maker's name, such as Maker_00:53:01.
func isMAC(cell string) bool {
	_, err := net.ParseMAC(cell)
	return !isIP(cell) && (err == nil || strings.Count(cell, ":") >= 2 || strings.EqualFold(cell, "broadcast"))
}

// hosts turns the cells of address columns into addresses, and remembers the names behind them.
type hosts struct {
	byMAC bool // the file has no other addresses; otherwise a MAC address marks a frame that is not IP
	names map[netip.Addr]string
}

// parse returns an invalid address for a cell that names no host.
func (h *hosts) parse(cell string) netip.AddrPort {
	if end, ok := parseIP(cell); ok {
		return end
	}
	var port uint64
	switch mac := isMAC(cell); {
	case isMissing(cell) || mac && !h.byMAC:
		return netip.AddrPort{}
	case mac:
		if hw, _ := net.ParseMAC(cell); len(hw) > 0 && hw[0]&1 == 1 || strings.EqualFold(cell, "broadcast") {
			return netip.AddrPortFrom(broadcast, 0)
		}
	default:
		var service string
		cell, service, _ = strings.Cut(cell, ":")
		port, _ = strconv.ParseUint(service, 10, 16)
	}
	addr := HostAddr(cell)
	if _, known := h.names[addr]; !known && len(h.names) < maxHosts && len(cell) < 256 {
		h.names[addr] = strings.Clone(cell)
	}
	return netip.AddrPortFrom(addr, uint16(port))
}
