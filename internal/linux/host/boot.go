package host

import (
	"os"
	"strings"
)

// NetworkID names this boot and network namespace. Within them, a device keeps its index and its counters.
func NetworkID() string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without /proc the daemon does not get this far
	namespace, _ := os.Readlink("/proc/self/ns/net")
	return strings.TrimSpace(string(boot)) + " " + namespace
}
