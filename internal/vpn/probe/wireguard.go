package probe

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/vpn"
)

const (
	// sessionLife is how long WireGuard uses a handshake's keys.
	sessionLife = 180 * time.Second
	// answerTime bounds the wait for a user-space WireGuard, which may be stopped.
	answerTime = 2 * time.Second
)

// WireGuard is what we keep of a WireGuard device. It holds no secret.
type WireGuard struct {
	ListenPort uint16
	Mark       uint32
	Sessions   map[string]Session // by public key
	Peers      []vpn.Peer         // sorted by their allowed IPs
}

// A Session is a peer's state.
type Session struct {
	Live             bool  // it has keys, so what we send it leaves the host
	Handshake        int64 // when it got them, in Unix nanoseconds; 0 unless it is live
	TxBytes, RxBytes uint64
}

var (
	wgClient = sync.OnceValues(wgctrl.New)
	wgAsking atomic.Bool
)

// ReadWireGuard returns nil for a TUN device that belongs to some other program.
func ReadWireGuard(iface string, inKernel bool) (*WireGuard, error) {
	if _, err := os.Stat("/var/run/wireguard/" + iface + ".sock"); !inKernel && errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	device, err := askWireGuard(iface)
	switch {
	case !inKernel && (errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, fs.ErrNotExist)): // a socket that was left behind
		return nil, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("only root may read the peers of %s; use sudo", iface)
	case err != nil:
		return nil, fmt.Errorf("read the peers of %s: %w", iface, err)
	}
	w := &WireGuard{ListenPort: uint16(device.ListenPort), Mark: uint32(device.FirewallMark), Sessions: map[string]Session{}}
	for _, p := range device.Peers {
		peer := vpn.Peer{PublicKey: p.PublicKey.String()}
		if p.Endpoint != nil {
			peer.Endpoint = netip.AddrPortFrom(nlx.Addr(p.Endpoint.IP).WithZone(p.Endpoint.Zone), uint16(p.Endpoint.Port))
		}
		for _, allowed := range p.AllowedIPs {
			peer.AllowedIPs = append(peer.AllowedIPs, nlx.Prefix(allowed))
		}
		slices.SortFunc(peer.AllowedIPs, netip.Prefix.Compare)
		w.Peers = append(w.Peers, peer)
		session := Session{TxBytes: uint64(p.TransmitBytes), RxBytes: uint64(p.ReceiveBytes)}
		if time.Since(p.LastHandshakeTime) < sessionLife {
			session.Live, session.Handshake = true, p.LastHandshakeTime.UnixNano()
		}
		w.Sessions[peer.PublicKey] = session
	}
	w.endSuperseded()
	// wireguard-go lists its peers in a new order every time.
	slices.SortFunc(w.Peers, func(a, b vpn.Peer) int {
		return cmp.Or(slices.CompareFunc(a.AllowedIPs, b.AllowedIPs, netip.Prefix.Compare), strings.Compare(a.PublicKey, b.PublicKey))
	})
	return w, nil
}

// endSuperseded leaves one session at each endpoint, the newest. An endpoint is one device with one key, so the others
// belong to keys that it had before, or to a device that had the address before.
func (w *WireGuard) endSuperseded() {
	newest := map[netip.AddrPort]int64{}
	for _, p := range w.Peers {
		newest[p.Endpoint] = max(newest[p.Endpoint], w.Sessions[p.PublicKey].Handshake)
	}
	for _, p := range w.Peers {
		session := w.Sessions[p.PublicKey]
		if p.Endpoint.IsValid() && session.Handshake < newest[p.Endpoint] {
			session.Live, session.Handshake = false, 0
			w.Sessions[p.PublicKey] = session
		}
	}
}

func askWireGuard(iface string) (*wgtypes.Device, error) {
	client, err := wgClient()
	if err != nil {
		return nil, err
	}
	silent := errors.New("its WireGuard process does not answer")
	if !wgAsking.CompareAndSwap(false, true) {
		return nil, silent
	}
	var device *wgtypes.Device
	answer := make(chan error, 1)
	go func() {
		var err error
		device, err = client.Device(iface)
		wgAsking.Store(false)
		answer <- err
	}()
	select {
	case err := <-answer:
		return device, err
	case <-time.After(answerTime):
		return nil, silent
	}
}
