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

var (
	home4, moved4 = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.9")
	home6, lie    = netip.MustParseAddr("2001:db8:2::2"), netip.MustParseAddr("203.0.113.66")
)

// A trip is a hunt among networks that the test describes.
type trip struct {
	hunt
	now      time.Time
	server   netip.Addr   // where it answers
	answers  []netip.Addr // of the resolver
	routable func(netip.Addr) bool
	losses   int // of handshakes, before one gets through

	seen           sighting
	tries, lookups int
}

func newTrip() *trip {
	t := &trip{now: time.Unix(1e9, 0), server: home4, routable: func(netip.Addr) bool { return true }}
	t.begin(t.now, netip.AddrPortFrom(home4, 51820), netip.Addr{})
	t.pass(5)
	return t
}

// pass lets some seconds go by, and returns after how many the server was first heard, or -1.
func (t *trip) pass(seconds int) int {
	first := -1
	for second := range seconds {
		t.now = t.now.Add(time.Second)
		t.seen.works = t.aim == t.server && t.routable(t.aim) && t.losses <= 0
		if t.seen.works {
			t.seen.received, t.seen.from = t.seen.received+1000, t.server
		}
		if t.seen.works && first < 0 {
			first = second
		}
		try, lookUp := t.step(t.now, t.seen, t.routable)
		if lookUp {
			t.found, t.lookups = t.answers, t.lookups+1
		}
		if try {
			t.seen, t.tries, t.losses = sighting{}, t.tries+1, t.losses-1
		}
	}
	return first
}

func TestAServerThatAnswersIsNeverLookedUp(t *testing.T) {
	trip := newTrip()
	if trip.pass(600); trip.lookups+trip.tries > 0 || trip.silent(trip.now) {
		t.Errorf("%d lookups and %d new sessions", trip.lookups, trip.tries)
	}
}

func TestAServerIsFoundAgainWithinTwentySeconds(t *testing.T) {
	for name, change := range map[string]func(*trip){
		"it moves":        func(t *trip) { t.server, t.answers = moved4, []netip.Addr{lie, moved4} },
		"only IPv6 works": func(t *trip) { t.server, t.answers, t.routable = home6, []netip.Addr{home6}, netip.Addr.Is6 },
		"IPv4 is dead":    func(t *trip) { t.server, t.answers = home6, []netip.Addr{home4, home6} },
		"it restarts":     func(*trip) {},
	} {
		trip := newTrip()
		trip.losses = 3
		change(trip)
		if took := trip.pass(60); took < 0 || took > 15 || trip.proved != trip.server {
			t.Errorf("%s: found after %d s, at %s", name, took, trip.proved)
		}
	}
}

func TestAnAddressCountsOnlyOnceTheServerAnswersThere(t *testing.T) {
	trip := newTrip()
	trip.server, trip.answers = netip.Addr{}, []netip.Addr{lie}
	if trip.pass(3600); trip.proved != home4 || !trip.silent(trip.now) || trip.lookups > 3600/8 || trip.tries > 3600/3 {
		t.Errorf("%s is proved, after %d lookups and %d tries", trip.proved, trip.lookups, trip.tries)
	}
	trip.server = home4
	if took := trip.pass(60); took < 0 || took > 10 || trip.silent(trip.now) {
		t.Errorf("a server that is back is heard after %d s", took)
	}
}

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
}
