package lan

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/record"
)

// Program serves the networks. Each has a process of its own, so that no network can read another's look-ups from a cache.
const Program = "dnsmasq"

// A Service is what one dnsmasq is to do.
type Service struct {
	record.Services
	Device    string
	Address   netip.Prefix // the box's IPv4 address there
	Resolver  netip.Addr   // the server's address in the tunnel
	LeaseFile string
}

// Arguments returns the whole configuration.
func (s Service) Arguments() []string {
	args := []string{
		"--keep-in-foreground", "--conf-file=/dev/null", "--pid-file=", "--user=", "--group=", "--log-facility=-",
		"--bind-dynamic", "--interface=" + s.Device, "--except-interface=lo", "--no-resolv", "--no-hosts", "--domain=lan",
	}
	if s.DNS { // the source address puts the queries into this network's flow
		args = append(args, fmt.Sprintf("--server=%s@%s", s.Resolver, s.Address.Addr()), "--local=/lan/", "--domain-needed", "--bogus-priv")
	} else {
		args = append(args, "--port=0")
	}
	if s.DHCP {
		first, last := leaseRange(s.Address)
		args = append(args, fmt.Sprintf("--dhcp-range=%s,%s,%s,12h", first, last, net.IP(net.CIDRMask(s.Address.Bits(), 32))),
			"--dhcp-option=option:dns-server,0.0.0.0", "--dhcp-authoritative", "--dhcp-host="+probeMAC.String()+",ignore", "--quiet-dhcp")
	}
	if s.Adverts {
		args = append(args, "--enable-ra", "--dhcp-range=::,constructor:"+s.Device+",ra-only", "--quiet-ra")
	}
	if s.DHCP || s.Adverts {
		args = append(args, "--dhcp-leasefile="+s.LeaseFile)
	}
	return args
}

// leaseRange stays within 256 addresses, since a device is known in the tunnel by its last byte.
// It leaves the first fifth to machines with fixed addresses.
func leaseRange(own netip.Prefix) (first, last netip.Addr) {
	subnet := netip.PrefixFrom(own.Addr(), max(own.Bits(), 24)).Masked()
	size := 1 << (32 - subnet.Bits())
	return record.HostIn(subnet, int(subnet.Addr().As4()[3])+max(size/5, 1)), netipx.PrefixLastIP(subnet).Prev()
}

// A Process is a dnsmasq that has been started. It ends with this process.
type Process struct {
	Service Service
	cmd     *exec.Cmd
	ended   chan struct{}
	said    lastLine
}

// lastLine keeps what a program wrote last.
type lastLine struct{ atomic.Value }

func (l *lastLine) Write(text []byte) (int, error) {
	if lines := slices.Collect(strings.Lines(strings.TrimSpace(string(text)))); len(lines) > 0 {
		l.Store(lines[len(lines)-1])
	}
	return len(text), nil
}

// Start starts a dnsmasq. Err says if it then gives up.
func Start(s Service) (*Process, error) {
	path, err := host.FindProgram(Program)
	if err != nil {
		return nil, errors.New("dnsmasq is not installed; install the package dnsmasq-base, or dnsmasq")
	}
	p := &Process{Service: s, cmd: exec.Command(path, s.Arguments()...), ended: make(chan struct{})}
	p.cmd.Dir, p.cmd.Env, p.cmd.Stderr = "/", []string{"LC_ALL=C"}, &p.said
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	started := make(chan error)
	go func() {
		defer close(p.ended)
		// The child takes its privileges from this thread, which ends with the goroutine.
		runtime.LockOSThread()
		err := keepNetworkPrivileges()
		if err == nil {
			err = p.cmd.Start()
		}
		started <- err
		if err == nil {
			_ = p.cmd.Wait() // it has said why
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start dnsmasq: %w", err)
	}
	return p, nil
}

// keepNetworkPrivileges leaves this thread and its children only the capabilities that dnsmasq needs.
func keepNetworkPrivileges() error {
	const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW | 1<<unix.CAP_NET_BIND_SERVICE
	sets := [2]unix.CapUserData{{Effective: needed, Permitted: needed}}
	return errors.Join(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0),
		unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]))
}

// Err returns nil while the process runs.
func (p *Process) Err() error {
	select {
	case <-p.ended:
		return fmt.Errorf("it has ended with the words %q", p.said.Load())
	default:
		return nil
	}
}

// Stop returns once the ports are free.
func (p *Process) Stop() {
	if p.Err() == nil {
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL) // with the children that answer TCP; its leases are on the disk already
	}
	<-p.ended
}
