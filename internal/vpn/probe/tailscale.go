package probe

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/vpn"
)

// This file asks tailscaled, over its local socket, and changes nothing there. tailnet.go makes sense of the answers.

var (
	tailscaleIPv6  = netip.MustParsePrefix("fd7a:115c:a1e0::/48")
	tailscalePools = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/10"), tailscaleIPv6}
	magicDNSRoute  = netip.MustParsePrefix("100.100.100.100/32")
)

func (v tunnelView) isTailscale() bool {
	givenByTailscale := func(own netip.Prefix) bool {
		if tailscaleIPv6.Contains(own.Addr()) {
			return true
		}
		// A VPN server may offer its clients a route to MagicDNS, so that route counts only beside one of Tailscale's addresses.
		return own.IsSingleIP() && tailscalePools[0].Overlaps(own) && slices.Contains(v.routes, magicDNSRoute)
	}
	if v.kind != "tuntap" {
		return false
	}
	return strings.HasPrefix(v.name, "tailscale") || slices.ContainsFunc(v.addrs, givenByTailscale)
}

const (
	// An answer serves for tailnetFresh, and a little longer for each node, since a large tailnet is slow to list.
	tailnetFresh   = 2 * time.Second
	tailnetPerNode = 5 * time.Millisecond
	// If tailscaled is busy, its last answer holds for tailnetGrace longer.
	tailnetGrace      = 10 * time.Second
	tailscaleAnswerIn = time.Second
	maxAnswerBytes    = 64 << 20
)

// A tailnetCache holds tailscaled's last answer. Any goroutine may use it.
type tailnetCache struct {
	mu              sync.Mutex
	view            tunnelView // what the device looked like when it was asked
	answer          *tailscaleAnswer
	asked, answered time.Time
}

var tailnets tailnetCache

// read returns the tailnet of a device, or nil if no tailscaled answers for it.
func (c *tailnetCache) read(v tunnelView) *vpn.Tailnet {
	c.mu.Lock()
	defer c.mu.Unlock()
	fresh := tailnetFresh
	if c.answer != nil {
		fresh += time.Duration(len(c.answer.Status.Peer)) * tailnetPerNode
	}
	if time.Since(c.asked) > fresh || !slices.Equal(v.addrs, c.view.addrs) || !slices.Equal(v.routes, c.view.routes) {
		for _, socket := range v.sockets {
			if !strings.HasPrefix(path.Base(socket), "tailscaled") {
				continue
			}
			if answer, err := askTailscaled(socket); err == nil && answer.isFor(v.addrs) {
				c.answer, c.answered = answer, time.Now()
				break
			}
		}
		c.view, c.asked = v, time.Now()
	}
	if c.answer == nil || !c.answer.isFor(v.addrs) || time.Since(c.answered) > fresh+tailnetGrace {
		return nil
	}
	return c.answer.tailnet(v.routes, localNetworks)
}

func askTailscaled(socket string) (*tailscaleAnswer, error) {
	ctx, cancel := context.WithTimeout(context.Background(), tailscaleAnswerIn)
	defer cancel()
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dialTrusted(ctx, socket) }}
	defer transport.CloseIdleConnections()
	get := func(name string, into any) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://local-tailscaled.sock/localapi/v0/"+name, nil)
		if err != nil {
			return err
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return nil // a feature that this tailscaled lacks, or keeps from this user
		}
		return json.NewDecoder(io.LimitReader(response.Body, maxAnswerBytes)).Decode(into)
	}
	var a tailscaleAnswer
	if err := get("status", &a.Status); err != nil {
		return nil, err
	}
	if err := errors.Join(get("prefs", &a.Prefs), get("serve-config", &a.Serve)); err != nil {
		return nil, err
	}
	// Tailscale does not promise to keep this one. Without it no node has full access, and the rest still holds.
	if err := get("debug-packet-filter-matches", &a.Filter); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		a.Filter = nil
	}
	return &a, nil
}

// dialTrusted connects to a socket of root's or of this user's. Anyone may give a socket tailscaled's name.
func dialTrusted(ctx context.Context, socket string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, err
	}
	var owner *unix.Ucred
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { owner, _ = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	}
	if err != nil || owner == nil || owner.Uid != 0 && int(owner.Uid) != os.Geteuid() {
		conn.Close()
		return nil, fmt.Errorf("%s is not known to be root's", socket)
	}
	return conn, nil
}

// localNetworks returns the addresses of all this host's devices, each with its subnet's length.
func localNetworks() (all []netip.Prefix, err error) {
	addrs, err := net.InterfaceAddrs()
	for _, a := range addrs {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			all = append(all, p)
		}
	}
	return all, err
}
