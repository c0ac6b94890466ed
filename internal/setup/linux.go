package setup

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup/proof"
	"pfshaper/internal/status"
)

const (
	// commandTime outlasts systemd's own limit of 90 s on a unit's start.
	commandTime = 3 * time.Minute
	// lookupTime allows for a resolver that is down, and askTime for the slowest of machines.
	lookupTime = 15 * time.Second
	askTime    = 30 * time.Second
	// pauseTime is short, since the user may be waiting to close the kill switch.
	pauseTime = 10 * time.Second
)

// Linux is the System that this process runs on.
type Linux struct{}

// command gives a program a session of its own, so that neither Ctrl-C nor a lost terminal stops it half-way.
func command(ctx context.Context, argv []string) (*exec.Cmd, error) {
	path, err := host.FindProgram(argv[0])
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, path, argv[1:]...)
	cmd.Env = append(os.Environ(), "PATH="+host.SearchPath(), "LC_ALL=C", "NOTIFY_SOCKET=")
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
	if err := cmd.Run(); err != nil {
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
	_, err := host.FindProgram(program)
	return err == nil
}

func (Linux) Namespace() string { return record.Namespace() }

func (l Linux) Systemd() bool {
	_, err := os.Stat("/run/systemd/system")
	first, _ := os.ReadFile("/proc/1/comm")
	return err == nil && strings.TrimSpace(string(first)) == "systemd" && l.Namespace() == ""
}

func (Linux) EndHolder(lockFile string) error {
	file, err := os.Open(lockFile)
	if err != nil {
		return nil
	}
	defer file.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK || lock.Pid <= 0 {
		return nil
	}
	return unix.Kill(int(lock.Pid), unix.SIGTERM)
}

func (Linux) Look() (network.Surroundings, error) { return new(network.Survey).Look() }

func (Linux) PortFree(protocol string, port uint16) bool {
	if protocol == "tcp" {
		listener, err := net.ListenTCP(protocol, &net.TCPAddr{Port: int(port)})
		return err == nil && listener.Close() == nil
	}
	conn, err := net.ListenUDP(protocol, &net.UDPAddr{Port: int(port)})
	return err == nil && conn.Close() == nil
}

func (Linux) Offers(ctx context.Context, device string) ([]lan.Offer, error) {
	return lan.Offers(ctx, device, lan.ListenTime, nil)
}

func (Linux) FreeServices(device string, own netip.Addr) record.Services {
	return lan.FreeServices(device, own)
}

func (Linux) AskDesk(ctx context.Context, server record.Home, r desk.Request, limit time.Duration) (desk.Answer, error) {
	return desk.Ask(ctx, network.DeskOf(server), r, limit)
}

func (Linux) Locate(ctx context.Context, server string, behindKillSwitch bool) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	locator := network.Outside
	if !behindKillSwitch {
		locator.Lookup = func(ctx context.Context, name string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", name)
		}
	}
	return locator.Locate(ctx, server)
}

func (Linux) Ask(iface string, request admin.Request) (admin.Answer, error) {
	if request.Op == admin.Pause {
		return admin.Ask(iface, request, pauseTime)
	}
	return admin.Ask(iface, request, askTime)
}

func (Linux) StopDaemon(iface string) error { return admin.Stop(iface) }
func (Linux) Unload(iface string) error     { return admin.Remove(iface) }

func (Linux) OtherVPN() bool                       { return network.OtherVPN() }
func (Linux) HasTable(r *record.Record) bool       { return network.HasTable(r) }
func (Linux) SetPeers(r *record.Record) error      { return network.SetPeers(r) }
func (Linux) RemoveWgQuick(r *record.Record) error { return network.RemoveWgQuick(r) }

func (Linux) LoadFirewall(r *record.Record, pause time.Duration) error {
	return network.LoadFirewall(r, pause)
}

func (Linux) Remove(r *record.Record, restore []network.Setting) error {
	return network.Remove(r, restore)
}

func (Linux) Reach(ctx context.Context, gateway netip.Addr, limit time.Duration) (reach.Result, error) {
	return reach.Try(ctx, gateway, limit)
}

func (Linux) Handshakes(iface string) (map[string]time.Time, error) {
	device, err := network.ReadDevice(iface)
	if err != nil {
		return nil, err
	}
	times := map[string]time.Time{}
	for _, peer := range device.Peers {
		times[peer.PublicKey.String()] = peer.LastHandshakeTime
	}
	return times, nil
}

func (Linux) Status(iface string) (*status.Report, error) { return admin.Look(iface) }

// Capture takes the endpoint from the device, since a server with several addresses may answer from another.
func (Linux) Capture(ctx context.Context, iface string, gateway netip.Addr, length time.Duration) (proof.Sample, error) {
	device, err := network.ReadDevice(iface)
	if err != nil {
		return proof.Sample{}, fmt.Errorf("read %s: %w", iface, err)
	} else if len(device.Peers) == 0 || device.Peers[0].Endpoint == nil {
		return proof.Sample{}, fmt.Errorf("%s has no endpoint", iface)
	}
	endpoint := device.Peers[0].Endpoint.AddrPort()
	endpoint = netip.AddrPortFrom(endpoint.Addr().Unmap(), endpoint.Port())
	inTLS := endpoint.Addr().IsLoopback()
	if seen, err := admin.Look(iface); inTLS && err == nil && seen.Live != nil && seen.Network != nil {
		server, _ := netip.ParseAddr(seen.Network.Server) // one that is not known has no route
		endpoint = netip.AddrPortFrom(server, invitation.FallbackPort)
	}
	uplink, err := host.RouteTo(endpoint.Addr(), uint32(device.FirewallMark))
	if err != nil {
		return proof.Sample{}, err
	}
	return proof.Capture(ctx, proof.Tunnel{Uplink: uplink.Index, Endpoint: endpoint, Port: uint16(device.ListenPort), TLS: inTLS, Gateway: gateway}, length)
}

func (Linux) Now() time.Time { return time.Now() }

func (Linux) Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
