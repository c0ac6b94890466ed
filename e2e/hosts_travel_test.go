//go:build hosts

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

const killDaemon = `pfshaper status --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p' | xargs kill -9`

// The hotel's dnsmasq gives the laptop a lease and a resolver, and Chromium logs in by the page's name.
func TestHostsTravelLoginInChromium(t *testing.T) {
	k := newKitchen(t)
	chromium := labtest.Program(t, "chromium")
	newNameServer(t, k.web, web4)
	server, laptop := newMachine(t, web4).boot(k.server, idleInit), newMachine(t, "").boot(k.client, idleInit)
	server.run("pfshaper setup --address %s --rate 8mbit", serverAddress)
	laptop.write("etc/invite", server.run("pfshaper invite laptop"))
	laptop.run("pfshaper join /etc/invite --cover always --up 1mbit --down 2mbit")

	hotel := startDnsmasq(t, k.nat, "--interface=eth0 --dhcp-range=192.0.2.50,192.0.2.60 --address=/login.hotel/192.0.2.1 --log-queries --log-facility=-")
	loggedIn := make(chan bool, 1)
	serveHTTP(t, k.nat, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Host != "login.hotel":
			http.Redirect(w, r, "http://login.hotel/", http.StatusFound)
		case r.Method == http.MethodPost:
			loggedIn <- strings.Contains(r.UserAgent(), "Chrome")
		default:
			fmt.Fprint(w, `<html><form method=post></form><script>if (location.pathname == "/") document.forms[0].submit()</script>`)
		}
	})
	script(t, k.nat, "%s", hotelFirewall)
	script(t, k.client, "ip address flush eth0")
	laptop.awaitConnection(status.NoNetwork, "")
	_, resolver := takeLease(t, k.client, "laptop")
	laptop.run("echo nameserver %s >/etc/resolv.conf; mkdir /etc/chromium.d; touch /etc/chromium.d/none; chmod -R a+rX /etc", resolver)
	laptop.awaitConnection(status.Portal, "")

	// The test's host has no screen, and no room for Chromium's own sandbox.
	laptop.run(`mkdir -m 755 /run/bin; printf '#!/bin/sh\necho "user $(id -u)"; HOME=${1#*=} exec %s --headless --no-sandbox --remote-debugging-port=0 "$@"' >/run/bin/chromium
		chmod 755 /run/bin/chromium; PATH=/run/bin:$PATH SUDO_UID=65534 pfshaper portal >/run/said 2>&1 & echo $! >/run/portal`, chromium)
	select {
	case byChromium := <-loggedIn:
		if !byChromium {
			t.Error("something else has logged in")
		}
	case <-time.After(travelPatience):
		t.Fatalf("nobody has logged in:\n%s", laptop.run("cat /run/said"))
	}
	_ = askResolver(t, k.client, resolver, "secret.example.")
	script(t, k.nat, "nft delete table ip hotel")
	laptop.awaitConnection(status.Connected, status.ByUDP)
	wantText(t, "portal", laptop.run("sleep 1; kill $(cat /run/portal); sleep 2; cat /run/said"), "user 65534", "The tunnel is back")
	hotel.Stop(syscall.SIGTERM)
	if log := hotel.Log(); !strings.Contains(log, "login.hotel") || strings.Contains(log, "secret.example") {
		t.Errorf("the hotel's resolver must see the browser's look-ups and no others:\n%s", log)
	}
}

func TestHostsTravelByEachWay(t *testing.T) {
	c := newCouple(t, func(c couple) { c.server.run("%s", closedServer) })
	allow := func(rule string) {
		script(t, c.nat, `nft 'table ip strict; delete table ip strict
			table ip strict { chain through { type filter hook forward priority filter; policy drop; %s; }; }'`, rule)
	}
	wantCovered := func(way string) {
		t.Helper()
		c.laptop.awaitConnection(status.Connected, way)
		labtest.Eventually(t, travelPatience, func() error { return c.reach(c.web, web4, 80) })
		wantText(t, "join, by "+way, c.laptop.run("sleep 8; pfshaper join"), "Both directions are covered")
		for _, m := range []*machine{c.laptop, c.server} {
			if r := m.report(); !r.Works() || !strings.HasPrefix(r.Retimer, "on") || r.Network.Way != way && r.Role != status.RoleServer {
				t.Errorf("by %s:\n%s", way, m.try("pfshaper status").Out)
			}
		}
	}
	allow("udp dport 443 accept; udp sport 443 accept")
	wantCovered(status.ByFallback)
	allow("tcp dport 443 accept; tcp sport 443 accept")
	wantCovered(status.ByTLS)
	script(t, c.nat, "nft delete table ip strict")
	script(t, c.client, "ip address flush eth0; ip address add 192.0.2.3/25 dev eth0; ip route add default via %s", natAddress)
	wantCovered(status.ByUDP)

	c.server.run("pfshaper revoke laptop")
	c.laptop.awaitReport("a refusal", travelPatience, func(r status.Report) bool { return r.Network.Cause == status.Refused })
}

// A second server takes over from one whose daemon dies, and then moves to a third machine with its one file.
func TestHostsTravelAmongServers(t *testing.T) {
	c := newCouple(t, func(couple) {})
	const spareAddress = "198.51.100.2"
	plug := func(name string) *machine {
		h := labtest.Must(c.lab.Host())(t)
		labtest.Check(t, errors.Join(netlab.Connect(linkEnd(c.nat, name, "198.51.100.1/25"), linkEnd(h, netlab.Eth, spareAddress+"/25")),
			h.Route("0.0.0.0/0", "198.51.100.1", netlab.Eth), h.Segment(netlab.Eth)))
		return newMachine(t, "198.51.100.1").boot(h, idleInit)
	}
	uses := func(name string) {
		t.Helper()
		c.laptop.awaitReport(name, travelPatience, func(r status.Report) bool { return r.Works() && r.Network.ServerName == name })
	}
	spare := plug("wan2")
	spare.run("pfshaper setup --address %s --rate 8mbit --subnet 10.99.0.0/24", spareAddress)
	c.laptop.write("etc/second", spare.run("pfshaper invite laptop"))
	wantText(t, "the second join", c.laptop.run("pfshaper join /etc/second; pfshaper switch %s", serverName), serverName+" is a spare", "uses "+serverName)
	c.server.run("%s", killDaemon)
	uses(spareAddress)

	saved := spare.run("cat /var/lib/pfshaper/setup/cover0.json; pfshaper down >&2")
	script(t, c.nat, "ip link delete wan2")
	c.laptop.awaitConnection(status.Unreachable, "")
	moved := plug("wan3")
	moved.write("etc/saved.json", saved)
	moved.run("pfshaper setup --from /etc/saved.json")
	uses(spareAddress)
	wantText(t, "the members", moved.run("pfshaper invite --list"), "online", "laptop")
}
