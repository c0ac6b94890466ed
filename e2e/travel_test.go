package e2e

import (
	"errors"
	"net"
	"net/http"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

// travelPatience is ample for a search of every way.
const travelPatience = 90 * time.Second

func (m *machine) awaitConnection(want, way string) {
	m.Helper()
	m.awaitReport(want+" "+way, travelPatience, func(r status.Report) bool { return r.Connection == want && (way == "" || r.Network.Way == way) })
}

// hotelFirewall lets nothing through, and answers every request for a web page itself.
const hotelFirewall = `nft 'table ip hotel {
	chain in { type nat hook prerouting priority dstnat; iifname "eth0" tcp dport 80 redirect; }
	chain through { type filter hook forward priority filter; policy drop; }
}'`

func serveHTTP(t *testing.T, h *netlab.Host, handler http.HandlerFunc) {
	t.Helper()
	server := &http.Server{Handler: handler}
	t.Cleanup(func() { server.Close() })
	listener := labtest.Must(listenTCP(h, ":80"))(t)
	go server.Serve(listener)
}

func TestALoginPageAndAnEveningOff(t *testing.T) {
	c := newCouple(t, func(couple) {})
	k, laptop := c.kitchen, c.laptop
	serveHTTP(t, k.nat, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://"+natAddress+"/login", http.StatusFound)
	})
	script(t, k.nat, "%s", hotelFirewall)
	laptop.awaitConnection(status.Portal, "")
	if result := laptop.try("pfshaper status"); result.Code != 3 {
		t.Errorf("behind a login page, status exits with code %d", result.Code)
	}

	// While one program may pass, no other does.
	const fetch = `exec 3<>/dev/tcp/%s/80; printf "GET / HTTP/1.0\r\n\r\n" >&3; head -n 1 <&3`
	laptop.run(`pfshaper portal -- bash -ec 'echo $PFSHAPER_LOGIN_PAGE; `+fetch+`; touch /run/open; while [ -e /run/open ]; do sleep 0.1; done' >/run/said 2>&1 &
		until [ -e /run/open ] || ! kill -0 $!; do sleep 0.1; done`, natAddress)
	wantText(t, "the program", laptop.run("cat /run/said"), "/login", "302 Found")
	if result := laptop.try("timeout 1 bash -ec '"+fetch+"'", natAddress); result.Code == 0 {
		t.Errorf("another program got the answer %q", result.Out)
	}
	script(t, k.nat, "nft delete table ip hotel")
	laptop.awaitReport("the opening's end", travelPatience, func(r status.Report) bool { return r.Works() && !r.Network.PortalOpen && r.Network.Way == status.ByUDP })
	laptop.run("rm /run/open; ! nft list ruleset | grep skgid")

	wantText(t, "down", laptop.run("pfshaper down; pfshaper status || true"), "now shows", "off, down")
	labtest.Eventually(t, 5*time.Second, func() error {
		if sent := wireAt(t, k.nat, func() { time.Sleep(1100 * time.Millisecond) }).Where(netlab.Frame.Ciphertext); len(sent) > 0 {
			return errors.New("the server still sends")
		}
		return nil
	})
	laptop.run(fetch, natAddress)
	wantText(t, "up", laptop.run("pfshaper up"), "goes through")
	labtest.Check(t, exchange(t, k.client, k.web, web4, 80, tunnelPatience))
}

func listenTCP(h *netlab.Host, address string) (listener net.Listener, err error) {
	err = h.Do(func() (err error) { listener, err = net.Listen("tcp", address); return err })
	return listener, err
}
