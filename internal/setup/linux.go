package setup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/report"
	"pfshaper/internal/setup/wire"
)

const (
	// commandTime outlasts systemd's own limit of 90 s on a unit's start.
	commandTime = 3 * time.Minute
	lookupTime  = 5 * time.Second
	// systemPath is added to PATH, which under su or cron may lack the administrator's directories.
	systemPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
)

// Linux is the System that this process runs on.
type Linux struct{}

func searchPath() string { return os.Getenv("PATH") + ":" + systemPath }

// findProgram takes our own two commands from beside this one, so that they are of one version.
func findProgram(name string) (string, error) {
	dirs := filepath.SplitList(searchPath())
	if self, err := os.Executable(); err == nil && name == "pfshaper" {
		return self, nil
	} else if err == nil && name == "pfshaperd" {
		dirs = append([]string{filepath.Dir(self)}, dirs...)
	}
	for _, dir := range dirs {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil && filepath.IsAbs(dir) {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed", name)
}

// command gives a program a session of its own, so that neither Ctrl-C nor a lost terminal stops it half-way.
func command(ctx context.Context, argv []string) (*exec.Cmd, error) {
	path, err := findProgram(argv[0])
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, path, argv[1:]...)
	cmd.Env = append(os.Environ(), "PATH="+searchPath(), "LC_ALL=C", "NOTIFY_SOCKET=")
	cmd.Dir, cmd.SysProcAttr, cmd.WaitDelay = "/", &syscall.SysProcAttr{Setsid: true}, time.Second
	return cmd, nil
}

func (Linux) Run(argv ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTime)
	defer cancel()
	cmd, err := command(ctx, argv)
	if err != nil {
		return "", err
	}
	var out, complaints bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &complaints
	// A user-space WireGuard may keep the pipes of the wg-quick that started it.
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return out.String(), fmt.Errorf("'%s' failed (%w):\n%s", shellLine(argv), err, indent(complaints.String()))
	}
	return out.String(), nil
}

func (Linux) Spawn(logFile string, argv ...string) error {
	cmd, err := command(context.Background(), argv)
	if err != nil {
		return err
	}
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	return cmd.Process.Release()
}

func (Linux) Has(program string) bool {
	_, err := findProgram(program)
	return err == nil
}

func (Linux) Namespace() string {
	own, err := os.Stat("/proc/self/ns/net")
	if err != nil {
		return ""
	}
	first, err := os.Stat("/proc/1/ns/net")
	if err == nil && os.SameFile(own, first) {
		return ""
	}
	named, _ := filepath.Glob("/run/netns/*") // the pattern is well formed
	for _, path := range named {
		if info, err := os.Stat(path); err == nil && os.SameFile(own, info) {
			return "ip netns " + filepath.Base(path)
		}
	}
	if err != nil { // a container may hide its first process
		return ""
	}
	return fmt.Sprint("inode ", own.Sys().(*syscall.Stat_t).Ino)
}

func (l Linux) Systemd() bool {
	_, err := os.Stat("/run/systemd/system")
	first, _ := os.ReadFile("/proc/1/comm")
	return err == nil && strings.TrimSpace(string(first)) == "systemd" && l.Namespace() == ""
}

func (Linux) Holder(lockFile string) int {
	file, err := os.Open(lockFile)
	if err != nil {
		return 0
	}
	defer file.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return 0
	}
	return int(lock.Pid)
}

func (Linux) Network() (n Network, err error) {
	links, err1 := nlx.List(netlink.LinkList)
	addrs, err2 := nlx.List(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	routes, err3 := nlx.List(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(err1, err2, err3); err != nil {
		return n, fmt.Errorf("read the network's settings: %w", err)
	}
	names := map[int]string{}
	for _, link := range links {
		names[link.Attrs().Index] = link.Attrs().Name
		n.Devices = append(n.Devices, link.Attrs().Name)
	}
	for _, addr := range addrs {
		if a, ok := netip.AddrFromSlice(addr.IP); ok {
			n.Addrs = append(n.Addrs, a.Unmap())
		}
	}
	for _, route := range routes {
		if to, err := netip.ParsePrefix(route.Dst.String()); err == nil && names[route.LinkIndex] != "lo" {
			n.Routes = append(n.Routes, Route{to, names[route.LinkIndex]})
		}
	}
	return n, nil
}

func (Linux) Uplink(to netip.Addr) (string, error) {
	egress, err := host.RouteTo(to, outsideMark)
	return egress.Name, err
}

func (Linux) PortFree(port uint16) bool {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
	return err == nil && conn.Close() == nil
}

func (Linux) Lookup(ctx context.Context, name string, resolvers []netip.Addr) (found []netip.Addr, err error) {
	ask := func(r *net.Resolver, limit time.Duration) {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		found, err = r.LookupNetIP(ctx, "ip", name)
	}
	if len(resolvers) == 0 {
		ask(net.DefaultResolver, 3*lookupTime)
	}
	outside := net.Dialer{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		trouble := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, outsideMark) })
		return errors.Join(trouble, err)
	}}
	for _, resolver := range resolvers {
		dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return outside.DialContext(ctx, network, netip.AddrPortFrom(resolver, 53).String())
		}
		if ask(&net.Resolver{PreferGo: true, Dial: dial}, lookupTime); err == nil {
			break
		}
	}
	for i, a := range found {
		found[i] = a.Unmap()
	}
	return found, err
}

// readDevice returns a struct that holds keys, and so must never be printed.
func readDevice(iface string) (*wgtypes.Device, error) {
	client, err := wgctrl.New()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Device(iface)
}

func (Linux) Handshakes(iface string) (map[string]time.Time, error) {
	device, err := readDevice(iface)
	if err != nil {
		return nil, err
	}
	times := map[string]time.Time{}
	for _, peer := range device.Peers {
		times[peer.PublicKey.String()] = peer.LastHandshakeTime
	}
	return times, nil
}

func (Linux) Status(iface string) (*report.Report, error) { return admin.Look(iface) }

// Capture takes the endpoint from the device, since a server with several addresses may answer from another.
func (Linux) Capture(ctx context.Context, iface string, gateway netip.Addr, length time.Duration) (wire.Sample, error) {
	device, err := readDevice(iface)
	if err != nil {
		return wire.Sample{}, fmt.Errorf("read %s: %w", iface, err)
	} else if len(device.Peers) == 0 || device.Peers[0].Endpoint == nil {
		return wire.Sample{}, fmt.Errorf("%s has no endpoint", iface)
	}
	endpoint := device.Peers[0].Endpoint.AddrPort()
	endpoint = netip.AddrPortFrom(endpoint.Addr().Unmap(), endpoint.Port())
	uplink, err := host.RouteTo(endpoint.Addr(), uint32(device.FirewallMark))
	if err != nil {
		return wire.Sample{}, err
	}
	return wire.Capture(ctx, wire.Tunnel{Uplink: uplink.Index, Endpoint: endpoint, Port: uint16(device.ListenPort), Gateway: gateway}, length)
}

func (Linux) Now() time.Time { return time.Now() }

func (Linux) Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
