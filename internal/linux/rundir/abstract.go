package rundir

import (
	"net"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const abstractPrefix = "@pfshaper/"

// StrangerPause is how long a listener on an abstract socket rests after a connection that it has no use for.
// Any user can connect, and must not be able to keep the daemon's real-time threads busy.
const StrangerPause = 10 * time.Millisecond

// Abstract returns the address of the interface's abstract socket of one kind: "lock" or "sock". It belongs to the
// network namespace and has no permissions, so both ends must check the other with Trusted.
func Abstract(iface, kind string) string { return abstractPrefix + iface + "." + kind }

// Trusted returns the process at the other end of a Unix socket, and whether it runs as root or as this process's user.
func Trusted(conn net.Conn) (pid int, ok bool) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return 0, false
	}
	_ = raw.Control(func(fd uintptr) { // it fails only once the socket is closed
		if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid, ok = int(peer.Pid), peer.Uid == 0 || int(peer.Uid) == os.Geteuid()
		}
	})
	return pid, ok
}

// Claimed lists the interfaces of this namespace whose lock socket is held.
func Claimed() (ifaces []string) {
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix") // without /proc, the files and the helper devices still tell
	tried := map[string]bool{}
	for word := range strings.FieldsSeq(string(sockets)) {
		name, ours := strings.CutPrefix(word, abstractPrefix)
		name, isLock := strings.CutSuffix(name, ".lock")
		if !ours || !isLock || tried[name] || CheckName(name) != nil {
			continue
		}
		tried[name] = true
		if _, held := socketHolder(name); held {
			ifaces = append(ifaces, name)
		}
	}
	return ifaces
}
