// Package setup turns a bare machine into a pfshaper server, or into a client of one, and back again.
//
// Each command works out the record that it wants, writes it in one step, asks the daemon, and reads the result back.
// The daemon does the rest (internal/network). A change (change.go) puts the last record back if that fails.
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
	"slices"
	"strings"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup/proof"
	"pfshaper/internal/status"
)

// A Machine is the host that the commands act on.
type Machine struct {
	System
	Root   string    // goes before every path; empty outside tests
	Out    io.Writer // takes what a command has to tell
	DryRun bool      // print every step, and change nothing

	tookOver bool // this command has taken an older set-up over
}

// A System is all of a host but its files.
type System interface {
	// Run runs a program to its end, and returns its standard output.
	Run(argv ...string) (string, error)
	// Spawn starts a program that outlives this process.
	Spawn(logFile string, argv ...string) error
	// Has reports whether a program is installed.
	Has(program string) bool
	// Namespace is as in a record.
	Namespace() string
	// Systemd reports whether systemd would start units in this network namespace.
	Systemd() bool
	// EndHolder ends the process that has locked a file, if one has.
	EndHolder(lockFile string) error

	Look() (network.Surroundings, error)
	// PortFree takes the protocol "udp" or "tcp".
	PortFree(protocol string, port uint16) bool
	// These are the functions of the packages lan and desk.
	Offers(ctx context.Context, device string) ([]lan.Offer, error)
	FreeServices(device string, own netip.Addr) record.Services
	AskDesk(ctx context.Context, server record.Home, r desk.Request, limit time.Duration) (desk.Answer, error)
	// Locate returns where a server may be. Behind the kill switch it asks outside the tunnel.
	Locate(ctx context.Context, server string, behindKillSwitch bool) ([]netip.Addr, error)

	// These are the functions of the package admin.
	Ask(iface string, request admin.Request) (admin.Answer, error)
	Status(iface string) (*status.Report, error)
	StopDaemon(iface string) error
	Unload(iface string) error

	// These are the functions of the package network.
	OtherVPN() bool
	HasTable(*record.Record) bool
	LoadFirewall(r *record.Record, pause time.Duration) error
	SetPeers(*record.Record) error
	Remove(r *record.Record, restore []network.Setting) error
	RemoveWgQuick(*record.Record) error

	// Handshakes returns the time of each peer's last handshake, by public key.
	Handshakes(iface string) (map[string]time.Time, error)
	// Capture samples the encrypted packets of a tunnel.
	Capture(ctx context.Context, iface string, gateway netip.Addr, length time.Duration) (proof.Sample, error)
	Reach(ctx context.Context, gateway netip.Addr, limit time.Duration) (reach.Result, error)

	Now() time.Time
	Sleep(ctx context.Context, d time.Duration) error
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

func (m *Machine) records() record.Store { return record.Store{Root: m.Root} }

// find returns this network namespace's record, or nil.
func (m *Machine) find() (*record.Record, error) { return m.records().Find(m.Namespace()) }

// runFile names a file that lasts until the next boot.
func runFile(r *record.Record, kind string) string { return record.RunDir + "/" + r.Iface + "." + kind }

// newRecord takes the first name of cover0, cover1 and so on that no device and no file has.
func (m *Machine) newRecord(around network.Surroundings) (*record.Record, error) {
	if !m.Has("pfshaperd") {
		return nil, errors.New("pfshaperd is not installed; install the package pfshaper first")
	}
	for n := 0; ; n++ {
		r := &record.Record{Version: record.Version, Iface: fmt.Sprint("cover", n), Namespace: m.Namespace()}
		files := []string{record.Path(r.Iface), host.ConfigPath(r.Iface), r.WireGuardPath(), "/var/run/wireguard/" + r.Iface + ".sock"}
		if !around.Has(r.Iface) && !slices.ContainsFunc(files, m.exists) && !m.HasTable(r) {
			r.Units = m.hasUnits()
			return r, nil
		}
	}
}

// withRecord calls a command under the lock, with the present record or nil. It takes an older set-up over first.
func (m *Machine) withRecord(ctx context.Context, command func(*record.Record) error) error {
	return m.locked(ctx, func(r *record.Record) error {
		if r != nil && len(r.Written) > 0 {
			if err := m.takeOver(ctx, r); err != nil {
				return err
			}
		}
		return command(r)
	})
}

// locked waits until no other command is changing the set-up, and then calls one with the present record or nil.
func (m *Machine) locked(ctx context.Context, command func(*record.Record) error) error {
	if !m.DryRun {
		file, err := m.lock(ctx)
		if err != nil {
			return err
		}
		defer file.Close()
	}
	r, err := m.find()
	if err != nil {
		return err
	}
	return command(r)
}

func (m *Machine) lock(ctx context.Context) (*os.File, error) {
	for {
		file, err := m.records().TryLock()
		if !errors.Is(err, record.ErrBusy) {
			return file, err
		}
		if err := m.Sleep(ctx, 50*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

// await polls until done returns true, and reports whether it did in time.
func (m *Machine) await(ctx context.Context, limit time.Duration, done func() bool) bool {
	for end := m.Now().Add(limit); !done(); {
		if !m.Now().Before(end) || m.Sleep(ctx, 100*time.Millisecond) != nil {
			return false
		}
	}
	return true
}

func list[T any](items []T) string {
	var words []string
	for _, item := range items {
		words = append(words, fmt.Sprint(item))
	}
	return strings.Join(words, ", ")
}
