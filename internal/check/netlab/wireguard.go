package netlab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// socketDir is where every WireGuard tool looks for user-space devices, whatever its namespace.
const socketDir = "/var/run/wireguard"

// A WireGuard is a stock wireguard-go device that runs in this process.
type WireGuard struct {
	Host      *Host
	Name      string // unique on the machine, since the control sockets share a directory
	PublicKey wgtypes.Key
	Close     func() // deletes the device; the lab calls it too

	device *device.Device
}

// WireGuard adds a device with an MTU of 1420 and the given addresses, listening on a port.
// Call Segment on the device that carries its ciphertext before capturing there.
func (h *Host) WireGuard(port uint16, addrs ...string) (*WireGuard, error) {
	key, err := wgtypes.GeneratePrivateKey()
	if err != nil {
		return nil, err
	}
	w := &WireGuard{Host: h, Name: fmt.Sprintf("wg%08x", rand.Uint32()), PublicKey: key.PublicKey()}
	var inner tun.Device
	if err := h.Do(func() error { inner, err = tun.CreateTUN(w.Name, device.DefaultMTU); return err }); err != nil {
		return nil, fmt.Errorf("create a TUN device: %w", err)
	}
	w.device = device.NewDevice(hostTUN{inner, h}, hostBind{conn.NewDefaultBind(), h}, device.NewLogger(device.LogLevelSilent, ""))
	listener, err := listenUAPI(w.Name)
	if err != nil {
		w.device.Close()
		return nil, fmt.Errorf("open the control socket of %s: %w", w.Name, err)
	}
	w.Close = sync.OnceFunc(func() { listener.Close(); w.device.Close() })
	h.lab.onClose(w.Close)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go w.device.IpcHandle(client)
		}
	}()
	if err := w.Set(fmt.Sprintf("private_key=%x", key[:]), fmt.Sprint("listen_port=", port)); err != nil {
		return nil, err
	}
	return w, errors.Join(End{h, w.Name, addrs}.raise(), w.device.Up())
}

func listenUAPI(name string) (net.Listener, error) {
	if err := os.MkdirAll(socketDir, 0o755); err != nil {
		return nil, err
	}
	// Linux gives the file the socket's mode, so the keys are never open to other users.
	config := net.ListenConfig{Control: control([]SocketOption{ownerOnly})}
	return config.Listen(context.Background(), "unix", filepath.Join(socketDir, name+".sock"))
}

func ownerOnly(fd int) error { return unix.Fchmod(fd, 0o600) }

// Set applies lines of WireGuard's configuration protocol, such as "fwmark=51820".
func (w *WireGuard) Set(lines ...string) error {
	if err := w.device.IpcSet(strings.Join(lines, "\n") + "\n"); err != nil {
		return fmt.Errorf("configure %s: %w", w.Name, err)
	}
	return nil
}

// AddPeer adds or updates a peer. The endpoint may be the zero value. It adds no route.
func (w *WireGuard) AddPeer(key wgtypes.Key, endpoint netip.AddrPort, allowed ...string) error {
	lines := []string{fmt.Sprintf("public_key=%x", key[:])}
	if endpoint.IsValid() {
		lines = append(lines, "endpoint="+endpoint.String())
	}
	for _, prefix := range allowed {
		lines = append(lines, "allowed_ip="+prefix)
	}
	return w.Set(lines...)
}

// RemovePeer removes a peer.
func (w *WireGuard) RemovePeer(key wgtypes.Key) error {
	return w.Set(fmt.Sprintf("public_key=%x", key[:]), "remove=true")
}

// The outer port and the inner addresses of a Tunnel.
const (
	TunnelPort             = 51820
	NearInner4, NearInner6 = "198.51.100.1", "2001:db8:1::1"
	FarInner4, FarInner6   = "198.51.100.2", "2001:db8:1::2"
)

// A Tunnel is a WireGuard device at each end of a Pair.
type Tunnel struct{ Near, Far *WireGuard }

// Tunnel joins the pair by WireGuard over IPv4, and returns after the handshake.
func (p Pair) Tunnel(ctx context.Context) (t Tunnel, err error) {
	if t.Near, err = p.Near.WireGuard(TunnelPort, NearInner4+"/24", NearInner6+"/64"); err != nil {
		return t, err
	}
	if t.Far, err = p.Far.WireGuard(TunnelPort, FarInner4+"/24", FarInner6+"/64"); err != nil {
		return t, err
	}
	// Far learns Near's endpoint from the handshake. Were both to begin one, they could cross and wait 5 s.
	err = errors.Join(p.Near.Segment(Eth), p.Far.Segment(Eth),
		t.Far.AddPeer(t.Near.PublicKey, netip.AddrPort{}, NearInner4+"/32", NearInner6+"/128"),
		t.Near.AddPeer(t.Far.PublicKey, At(Far4, TunnelPort), FarInner4+"/32", FarInner6+"/128"))
	if err != nil {
		return t, err
	}
	const discardPort = 9
	probe, err := NewProbe(p.Near, p.Far, At(FarInner4, discardPort))
	if err != nil {
		return t, err
	}
	return t, probe.Reach(ctx, 30*time.Second)
}

// hostTUN and hostBind enter the namespace for the two calls in which wireguard-go opens sockets.
type hostTUN struct {
	tun.Device
	host *Host
}

func (t hostTUN) MTU() (mtu int, err error) {
	err = t.host.Do(func() error { mtu, err = t.Device.MTU(); return err })
	return mtu, err
}

type hostBind struct {
	conn.Bind
	host *Host
}

func (b hostBind) Open(port uint16) (receive []conn.ReceiveFunc, actual uint16, err error) {
	err = b.host.Do(func() error { receive, actual, err = b.Bind.Open(port); return err })
	return receive, actual, err
}
