package host

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// UDPDrops returns how many datagrams the sockets on a local port have had no room for. A VPN in user space that cannot
// keep up loses its packets there.
func UDPDrops(port uint16) (drops uint64) {
	for _, path := range []string{"/proc/net/udp", "/proc/net/udp6"} {
		table, _ := os.ReadFile(path) // a kernel without IPv6 lacks the second
		drops += dropsIn(string(table), port)
	}
	return drops
}

func dropsIn(table string, port uint16) (drops uint64) {
	const localAddress, dropsColumn = 1, 12
	suffix := fmt.Sprintf(":%04X", port)
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) > dropsColumn && strings.HasSuffix(fields[localAddress], suffix) {
			n, _ := strconv.ParseUint(fields[dropsColumn], 10, 64)
			drops += n
		}
	}
	return drops
}
