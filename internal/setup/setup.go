// Package setup turns a bare machine into a pfshaper server, or into a client of one, and back again.
//
// It writes three ordinary files for a tunnel: wg-quick's, the daemon's, and an nftables table of its own.
// A record (record.go) says what it wrote. Each command works out the record that it wants, and a change
// (change.go) brings the files and the running parts (parts.go) in line with it, or else puts everything back.
//
// One goroutine runs a command, and a lock file keeps processes apart.
package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/report"
	"pfshaper/internal/setup/wire"
)

// runDir holds the locks, the end of a pause, and the logs of parts that run without systemd.
const runDir = rundir.Dir + "/setup"

// A Machine is the host that the commands act on.
type Machine struct {
	System
	Root   string    // goes before every path; empty outside tests
	Out    io.Writer // takes what a command has to tell
	DryRun bool      // print every file and command, and change nothing
}

// A System is all of a host but its files.
type System interface {
	// Run runs a program to its end, and returns its standard output.
	Run(argv ...string) (string, error)
	// Spawn starts a program that outlives this process.
	Spawn(logFile string, argv ...string) error
	// Has reports whether a program is installed.
	Has(program string) bool
	// Namespace names this network namespace. It is empty for the one that the machine boots in.
	Namespace() string
	// Systemd reports whether systemd would start units in this network namespace.
	Systemd() bool
	// Holder returns the process that has locked a file, or 0.
	Holder(lockFile string) int

	Network() (Network, error)
	// Uplink returns the device that leads to an address outside the tunnel.
	Uplink(to netip.Addr) (string, error)
	PortFree(udpPort uint16) bool
	// Lookup resolves a name. Given resolvers, it asks those, and outside the tunnel.
	Lookup(ctx context.Context, name string, resolvers []netip.Addr) ([]netip.Addr, error)

	// Handshakes returns the time of each peer's last handshake, by public key.
	Handshakes(iface string) (map[string]time.Time, error)
	Status(iface string) (*report.Report, error)
	// Capture samples the encrypted packets of a tunnel.
	Capture(ctx context.Context, iface string, gateway netip.Addr, length time.Duration) (wire.Sample, error)

	Now() time.Time
	Sleep(ctx context.Context, d time.Duration) error
}

// Network is what the kernel's tables hold.
type Network struct {
	Devices []string
	Addrs   []netip.Addr
	Routes  []Route // of the main table
}

// A Route leads to a prefix.
type Route struct {
	To     netip.Prefix
	Device string
}

func (m *Machine) sayf(format string, args ...any) { fmt.Fprintf(m.Out, format+"\n", args...) }

func (m *Machine) path(name string) string { return m.Root + name }

// text returns a file's contents, or nothing if it cannot be read.
func (m *Machine) text(name string) string {
	data, _ := os.ReadFile(m.path(name))
	return string(data)
}

func (m *Machine) exists(name string) bool {
	_, err := os.Lstat(m.path(name))
	return err == nil
}

func (m *Machine) sysctl(name string) string { return strings.TrimSpace(m.text("/proc/sys/" + name)) }

// hasIPv6 reports whether a new device can have an IPv6 address.
func (m *Machine) hasIPv6() bool { return m.sysctl("net/ipv6/conf/default/disable_ipv6") == "0" }

// needPrograms names all that is missing at once, before anything has changed.
func (m *Machine) needPrograms() error {
	var missing []string
	for _, p := range [][2]string{{"wg-quick", "wireguard-tools"}, {"nft", "nftables"}, {"ip", "iproute2"}, {"sysctl", "procps"}, {"pfshaperd", "pfshaper"}} {
		if !m.Has(p[0]) {
			missing = append(missing, fmt.Sprintf("%s (for %s)", p[1], p[0]))
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("install these packages first: %s", strings.Join(missing, ", "))
	}
	return nil
}

func (m *Machine) openLock(name string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(m.path(name)), 0o700); err != nil {
		return nil, err
	}
	return os.OpenFile(m.path(name), os.O_RDWR|os.O_CREATE, 0o600)
}

// lock waits until no other command is changing the set-up.
func (m *Machine) lock(ctx context.Context) (unlock func(), err error) {
	if m.DryRun {
		return func() {}, nil
	}
	file, err := m.openLock(runDir + "/lock")
	if err != nil {
		return nil, err
	}
	for {
		if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return func() { file.Close() }, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = m.Sleep(ctx, 50*time.Millisecond)
		}
		if err != nil {
			file.Close()
			return nil, err
		}
	}
}

// await polls until done returns true, and reports whether it did in time.
func (m *Machine) await(ctx context.Context, limit time.Duration, done func() bool) bool {
	for end := m.Now().Add(limit); !done(); {
		if !m.Now().Before(end) || m.Sleep(ctx, 250*time.Millisecond) != nil {
			return false
		}
	}
	return true
}
