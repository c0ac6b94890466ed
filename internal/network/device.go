package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/nlx"
)

const (
	// highestPriority is the nice value of wireguard-go. A frame that it encrypts late shows the machine's load.
	highestPriority = -20
	// launchTime is how long wireguard-go may take to make its device.
	launchTime = 10 * time.Second
)

// keepLink makes the device if it is missing, and gives it its MTU.
func keepLink(d Device) (link netlink.Link, changed bool, err error) {
	link, err = netlink.LinkByName(d.Name)
	if nlx.Gone(err) {
		if err := createLink(d); err != nil {
			return nil, false, err
		}
		link, err = netlink.LinkByName(d.Name)
		changed = true
	}
	if err == nil && link.Attrs().MTU != d.MTU {
		changed, err = true, netlink.LinkSetMTU(link, d.MTU)
	}
	return link, changed, err
}

func createLink(d Device) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = d.Name, d.MTU
	err := netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: attrs})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return launchWireGuard(d.Name)
	}
	return err
}

// launchWireGuard starts a process that outlives this one, and ends when its device is deleted.
func launchWireGuard(iface string) error {
	path, err := host.FindProgram("wireguard-go")
	if err != nil {
		return errors.New("this kernel has no WireGuard; install the package wireguard-go")
	}
	cmd := exec.Command(path, "-f", iface)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = "/", []string{"LOG_LEVEL=silent"}, &syscall.SysProcAttr{Setsid: true}
	ended := make(chan error, 1)
	go func() {
		// The child takes its priority from this thread, which ends with the goroutine.
		runtime.LockOSThread()
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), highestPriority) // without the right, it runs as it can
		if err := cmd.Start(); err != nil {
			ended <- err
			return
		}
		// Where the kernel shares the CPUs by session, only the session's value counts.
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", cmd.Process.Pid), fmt.Append(nil, highestPriority), 0)
		ended <- cmd.Wait()
	}()
	for began := time.Now(); time.Since(began) < launchTime; {
		select {
		case err := <-ended:
			return fmt.Errorf("wireguard-go has ended (%v); 'sudo wireguard-go -f %s' shows why", err, iface)
		case <-time.After(10 * time.Millisecond):
		}
		if _, err := ReadDevice(iface); err == nil {
			return nil
		}
	}
	_ = cmd.Process.Kill()
	return errors.New("wireguard-go does not answer")
}

// ReadDevice returns a struct that holds keys, and so must never be printed.
func ReadDevice(iface string) (*wgtypes.Device, error) {
	client, err := wgctrl.New()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Device(iface)
}

func configure(iface string, c wgtypes.Config) error {
	client, err := wgctrl.New()
	if err != nil {
		return err
	}
	defer client.Close()
	return client.ConfigureDevice(iface, c)
}

// keepWireGuard changes only what differs, so the other peers' sessions go on. The peers in anew begin again, from
// their endpoints in want.
func keepWireGuard(have *wgtypes.Device, want Device, anew []string) (changed bool, err error) {
	c := difference(have, want, anew)
	if c.PrivateKey == nil && c.ListenPort == nil && c.FirewallMark == nil && len(c.Peers) == 0 {
		return false, nil
	}
	if err := configure(want.Name, c); err != nil {
		return false, fmt.Errorf("configure WireGuard: %w", err)
	}
	for _, p := range have.Peers {
		if !slices.ContainsFunc(want.Peers, func(w Peer) bool { return w.PublicKey == p.PublicKey.String() }) {
			err = errors.Join(err, forgetConnections(p.AllowedIPs))
		}
	}
	return true, err
}

func difference(have *wgtypes.Device, want Device, anew []string) (c wgtypes.Config) {
	if key := keyOf(want.PrivateKey); key.PublicKey() != have.PublicKey {
		c.PrivateKey = &key
	}
	if want.Port != 0 && have.ListenPort != int(want.Port) {
		c.ListenPort = new(int(want.Port))
	}
	if have.FirewallMark != int(want.Mark) {
		c.FirewallMark = new(int(want.Mark))
	}
	wanted, kept := map[wgtypes.Key]Peer{}, map[wgtypes.Key]bool{}
	for _, p := range want.Peers {
		wanted[keyOf(p.PublicKey)] = p
	}
	for _, p := range have.Peers {
		w, stays := wanted[p.PublicKey]
		kept[p.PublicKey] = stays && w.grewFrom(p) && !slices.Contains(anew, w.PublicKey)
		if !kept[p.PublicKey] {
			c.Peers = append(c.Peers, wgtypes.PeerConfig{PublicKey: p.PublicKey, Remove: true})
		} else if len(p.AllowedIPs) < len(w.AllowedIPs) {
			c.Peers = append(c.Peers, wgtypes.PeerConfig{PublicKey: p.PublicKey, AllowedIPs: w.config().AllowedIPs})
		}
	}
	for _, p := range want.Peers {
		if !kept[keyOf(p.PublicKey)] {
			c.Peers = append(c.Peers, p.config())
		}
	}
	return c
}

// keyOf returns the zero key, which WireGuard takes for none, for an empty text.
func keyOf(text string) wgtypes.Key {
	key, _ := wgtypes.ParseKey(text)
	return key
}

// grewFrom reports whether a peer is as it should be, but perhaps for addresses that can be added to its session.
func (p Peer) grewFrom(have wgtypes.Peer) bool {
	unwanted := func(n net.IPNet) bool { return !slices.Contains(p.AllowedIPs, prefixOf(&n)) }
	return !slices.ContainsFunc(have.AllowedIPs, unwanted) && have.PresharedKey == keyOf(p.PresharedKey) && have.PersistentKeepaliveInterval == p.Keepalive
}

func (p Peer) config() wgtypes.PeerConfig {
	c := wgtypes.PeerConfig{PublicKey: keyOf(p.PublicKey), PresharedKey: new(keyOf(p.PresharedKey)), PersistentKeepaliveInterval: &p.Keepalive}
	if p.Endpoint.IsValid() {
		c.Endpoint = net.UDPAddrFromAddrPort(p.Endpoint)
	}
	for _, allowed := range p.AllowedIPs {
		c.AllowedIPs = append(c.AllowedIPs, *netipx.PrefixIPNet(allowed))
	}
	return c
}

func endpointOf(p wgtypes.Peer) netip.Addr {
	if p.Endpoint == nil {
		return netip.Addr{}
	}
	return p.Endpoint.AddrPort().Addr().Unmap()
}
