package network

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/record"
)

func TestAnInvitationsKeyIsReplacedOnce(t *testing.T) {
	s := released(t, "server").Server
	old, own, thief := s.Members[0], wgtypes.Key{7}.String(), wgtypes.Key{8}.String()
	invited := record.Member{Name: "phone", PublicKey: wgtypes.Key{6}.String(), Host: 3, Lapses: time.Now()}
	s.Members = append(s.Members, invited)
	for _, key := range []string{old.PublicKey, s.PublicKey(), "no key", wgtypes.Key{}.String()} {
		if _, err := grant(s, invited, desk.Request{Key: key}); err == nil {
			t.Errorf("the key %q was taken", key)
		}
	}
	joined, err := grant(s, invited, desk.Request{Key: own})
	if err != nil || joined.PublicKey != own || !joined.Lapses.IsZero() {
		t.Fatalf("the member is %+v: %v", joined, err)
	}
	if again, err := grant(s, joined, desk.Request{Key: own, Box: true}); err != nil || !again.Box {
		t.Errorf("the same key again gave %+v: %v", again, err)
	}
	for _, m := range []record.Member{joined, old} {
		if _, err := grant(s, m, desk.Request{Key: thief}); err == nil {
			t.Errorf("%s, who has joined, could replace its key", m.Name)
		}
	}
}

func TestAnInvitationThatHasLapsedAdmitsNobody(t *testing.T) {
	r, lapses := released(t, "server"), time.Unix(2e9, 0)
	r.Server.Members[0].Lapses = lapses
	for now, want := range map[time.Time]int{lapses.Add(-time.Second): 1, lapses: 0} {
		if peers := Want(r, Surroundings{}, State{Now: now}).Device.Peers; len(peers) != want {
			t.Errorf("at %v there are %d peers", now, len(peers))
		}
	}
}

func TestOnlyAnAnswerThatIsNotTheServersMeansALoginPage(t *testing.T) {
	const asked = "what was asked for"
	for _, c := range []struct {
		status         int
		location, want string
	}{
		{302, "http://192.168.1.1/login?x=1", "http://192.168.1.1/login?x=1"},
		{307, "https://wifi.example/", "https://wifi.example/"},
		{511, "", asked},
		{200, "", asked},
		{302, "file:///etc/shadow", asked},
		{404, "", ""},
		{403, "", ""},
		{301, "https://VPN.example.org/", ""},
		{302, "/index.html", ""},
		{301, "https://blog.example%s", ""},
	} {
		network := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if c.location != "" {
				w.Header().Set("Location", strings.Replace(c.location, "%s", r.URL.Path, 1))
			}
			w.WriteHeader(c.status)
		}))
		got := findLoginPage(t.Context(), new(http.Transport), netip.MustParseAddrPort(network.Listener.Addr().String()), "vpn.example.org")
		if got != c.want && !(c.want == asked && strings.HasPrefix(got, network.URL)) {
			t.Errorf("%s gave %q, want %q", fmt.Sprint(c.status, " ", c.location), got, c.want)
		}
		network.Close()
	}
}
