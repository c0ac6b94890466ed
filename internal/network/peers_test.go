package network

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

func TestLocate(t *testing.T) {
	for _, c := range []struct {
		server, nat64 string
		routable      func(netip.Addr) bool
		want          string
	}{
		{"both.example", "", func(netip.Addr) bool { return true }, "[198.51.100.2 2001:db8:2::2]"},
		{"both.example", "", netip.Addr.Is6, "[2001:db8:2::2]"},
		{"198.51.100.2", "", netip.Addr.Is6, "[64:ff9b::c633:6402]"},
		{"198.51.100.2", "2001:db8:64::c000:aa", netip.Addr.Is6, "[2001:db8:64::c633:6402]"},
		{"198.51.100.2", "2001:db8:122:c000:0:ab00::", netip.Addr.Is6, "[2001:db8:122:c633:64:200::]"},
		{"2001:db8:2::2", "", netip.Addr.Is4, "[]"},
		{"absent.example", "", netip.Addr.Is4, "[]"},
	} {
		lookup := func(_ context.Context, name string) ([]netip.Addr, error) {
			if name == "both.example" {
				return []netip.Addr{home6, netip.MustParseAddr("127.0.0.1"), netip.AddrFrom16(home4.As16())}, nil
			} else if name == "ipv4only.arpa." && c.nat64 != "" {
				return []netip.Addr{netip.MustParseAddr(c.nat64)}, nil
			}
			return nil, errors.New("no such host")
		}
		found, err := Locator{lookup, c.routable}.Locate(t.Context(), c.server)
		if fmt.Sprint(found) != c.want || (err != nil) != (c.want == "[]") {
			t.Errorf("%s, with %q: %v and %v, want %s", c.server, c.nat64, found, err, c.want)
		}
	}
}

func TestOnlyRefusedHandshakesMakeAServerForgetOnlySilentPeers(t *testing.T) {
	now := time.Unix(1e9, 0)
	peers := []wgtypes.Peer{{PublicKey: wgtypes.Key{1}, ReceiveBytes: 9}, {PublicKey: wgtypes.Key{2}, ReceiveBytes: 9}, {PublicKey: wgtypes.Key{3}}}
	var d doorman
	step := func(arrived uint64) []string {
		now = now.Add(time.Minute)
		peers[0].ReceiveBytes++
		return d.step(now, arrived, peers)
	}
	step(0)
	if forgotten := step(0); len(forgotten) > 0 {
		t.Errorf("with no handshake, %q are forgotten", forgotten)
	}
	peers[0].LastHandshakeTime = now
	if forgotten := step(1); len(forgotten) > 0 {
		t.Errorf("after a handshake that was taken, %q are forgotten", forgotten)
	}
	if forgotten := step(2); !slices.Equal(forgotten, []string{peers[1].PublicKey.String()}) {
		t.Errorf("after a handshake that was refused, %q are forgotten", forgotten)
	}
}

func TestOnlyPeersThatDifferAreTouched(t *testing.T) {
	key := func(n byte) string { return wgtypes.Key{n}.String() }
	peer := func(n byte, allowed string) Peer { return Peer{PublicKey: key(n), AllowedIPs: prefixes(allowed)} }
	have := &wgtypes.Device{PublicKey: keyOf(key(9)).PublicKey(), ListenPort: 7}
	for _, p := range []Peer{peer(1, "10.0.0.1/32"), peer(2, "10.0.0.2/32"), peer(3, "10.0.0.3/32")} {
		have.Peers = append(have.Peers, wgtypes.Peer{PublicKey: keyOf(p.PublicKey), AllowedIPs: p.config().AllowedIPs})
	}
	c := difference(have, Device{PrivateKey: key(9), Peers: []Peer{peer(1, "10.0.0.1/32"), peer(2, "10.0.0.0/24"), peer(4, "10.0.0.4/32")}}, nil)
	var steps []string
	for _, p := range c.Peers {
		steps = append(steps, fmt.Sprint(p.PublicKey[0], p.Remove))
	}
	if want := []string{"2 true", "3 true", "2 false", "4 false"}; !slices.Equal(steps, want) || c.PrivateKey != nil || c.ListenPort != nil {
		t.Errorf("the steps are %q, want %q and no others", steps, want)
	}
	have.Peers = have.Peers[:1]
	box := Peer{PublicKey: key(1), AllowedIPs: prefixes("10.0.0.1/32", "240.0.16.0/20")}
	if c := difference(have, Device{PrivateKey: key(9), Peers: []Peer{box}}, nil); len(c.Peers) != 1 || c.Peers[0].Remove || len(c.Peers[0].AllowedIPs) != 2 {
		t.Errorf("a peer that gains addresses must keep its session: %+v", c.Peers)
	}
}
