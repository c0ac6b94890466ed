package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A couple is a server that has been set up, and a laptop that has joined it.
type couple struct {
	kitchen
	*testing.T
	server, laptop *machine
	hotel, servers *nameServer
}

func newCouple(t *testing.T, prepare func(couple)) couple {
	k := newKitchen(t)
	c := couple{kitchen: k, T: t, hotel: newNameServer(t, k.nat, serverAddress), servers: newNameServer(t, k.web, web4)}
	c.server, c.laptop = newMachine(t, web4).boot(k.server, idleInit), newMachine(t, natAddress).boot(k.client, idleInit)
	prepare(c)
	c.server.run("pfshaper setup --address %s --rate 8mbit", serverName)
	c.laptop.write("etc/invite", c.server.run("pfshaper invite laptop"))
	c.laptop.run("pfshaper join /etc/invite --cover always --up 1mbit --down 2mbit")
	return c
}

func (c couple) reach(to *netlab.Host, address string, port uint16) error {
	return exchange(c.T, c.client, to, address, port, 2*time.Second)
}

func (c couple) wantOnline(when string) {
	c.Helper()
	labtest.Eventually(c, 3*tunnelPatience, func() error {
		if err := errors.Join(c.reach(c.web, web4, 80), askResolver(c.T, c.client, natAddress, "secret.example.")); err != nil {
			return fmt.Errorf("%s: %w", when, err)
		}
		return nil
	})
}

func (c couple) wantRefused(to *netlab.Host, address string, port uint16) {
	c.Helper()
	if c.reach(to, address, port) == nil {
		c.Errorf("the laptop reaches port %d of %s", port, address)
	}
}

// chatter sends private datagrams to the hotel and to the web until it is stopped.
func (c couple) chatter() (stop func()) {
	conn := labtest.Must(c.client.UDP(netlab.At("0.0.0.0", 0)))(c)
	done := make(chan struct{})
	go func() {
		for ticker := time.NewTicker(5 * time.Millisecond); ; {
			select {
			case <-done:
				return
			case <-ticker.C:
				for _, to := range []netip.AddrPort{netlab.At(natAddress, 4000), netlab.At(web4, 4000)} {
					_, _ = conn.WriteToUDPAddrPort([]byte("secret"), to) // the kill switch refuses some
				}
			}
		}
	}()
	return func() { close(done) }
}

func TestWhatOthersUndoIsPutBack(t *testing.T) {
	c := newCouple(t, func(c couple) { c.server.run(closedServer) })
	frames := labtest.Record(t, c.nat, netlab.Tap{Iface: netlab.Eth}, func() {
		defer c.chatter()()
		for _, undo := range []string{
			"nft flush ruleset",
			"ip rule flush; ip rule add pref 32766 table main",
			"ip route flush table 8038; ip route add 203.0.113.128/25 via " + natAddress,
			"ip address flush cover0",
			"ip link set cover0 down",
			"ip link delete cover0",
			"wg set cover0 fwmark off peer $(wg show cover0 peers) remove",
			"kill -9 $(grep -lx pfshaper-dns /proc/[0-9]*/comm | cut -d/ -f3)",
		} {
			c.laptop.run("%s", undo)
			c.wantOnline("after the laptop's " + undo)
		}
		for _, undo := range []string{"nft flush ruleset; " + closedServer, "sysctl -qw net.ipv4.ip_forward=1 net.ipv4.ip_forward=0", "ip link delete cover0"} {
			c.server.run("%s", undo)
			c.wantOnline("after the server's " + undo)
		}
	})
	if leaked := frames.ToPort(4000); len(leaked) > 0 || c.hotel.saw("secret.example.") {
		t.Errorf("%d datagrams left in clear, and a query did: %v", len(leaked), c.hotel.saw("secret.example."))
	}
	wantText(t, "status and doctor", c.laptop.run("pfshaper status; pfshaper doctor || true")+c.server.run("pfshaper status"),
		serverName+"  online", "laptop  online", "the server routes packets", "the server's resolver answers")
}

func TestClientsReachOnlyWhatTheyAreGiven(t *testing.T) {
	const office, gateway = "10.20.0.2", "10.137.72.1"
	c := newCouple(t, func(c couple) {
		labtest.Check(t, errors.Join(c.web.AddAddrs(netlab.Eth, office+"/24"), c.kitchen.server.AddAddrs("eth1", "10.20.0.1/24"),
			c.web.Route("0.0.0.0/0", "203.0.113.129", netlab.Eth)))
		// A small disk, which the test can fill.
		c.server.run("mount -t tmpfs -o size=256k disk /var/lib")
	})
	c.wantRefused(c.web, office, 80)
	c.wantRefused(c.kitchen.server, gateway, 80)
	c.wantRefused(c.kitchen.server, serverAddress, 80)
	if exchange(t, c.nat, c.web, web4, 80, time.Second) == nil {
		t.Error("the server forwards for strangers")
	}
	ssh := wireAt(t, c.nat, func() { labtest.Check(t, c.reach(c.kitchen.server, serverAddress, 22)) }).ToPort(22)
	if len(ssh) > 0 {
		t.Errorf("%d packets of SSH went round a tunnel that works", len(ssh))
	}
	c.server.run("pfshaper setup --clients-reach 10.20.0.0/24")
	labtest.Check(t, c.reach(c.web, office, 80))

	c.wantRefused(c.nat, natAddress, 80)
	wantText(t, "join", c.laptop.run("pfshaper join --allow-lan"), "192.0.2.0/25", "That traffic shows")
	labtest.Check(t, c.reach(c.nat, natAddress, 80))
	wantPrivateDNS(t, c.kitchen, c.hotel, c.servers)

	c.server.run("cat /dev/zero >/var/lib/filler 2>/dev/null || true; pfshaper revoke laptop")
	if left := c.server.run("wg show cover0 peers; cat /var/lib/pfshaper/setup/*.json | grep laptop || true"); left != "" {
		t.Errorf("revoke on a full disk left %s", left)
	}
	labtest.Check(t, c.kitchen.server.Do(func() error {
		flows, err := netlink.ConntrackTableList(netlink.ConntrackTable, netlink.FAMILY_V4)
		for _, flow := range flows {
			if flow.Forward.SrcIP.String() == "10.137.72.2" {
				t.Errorf("revoke left the connection %v", flow)
			}
		}
		return err
	}))
}

func TestALaptopFollowsItsServerAndItsNetwork(t *testing.T) {
	const second, translated = "203.0.113.3", "64:ff9b::cb00:7103"
	c := newCouple(t, func(couple) {})
	// The server is left with only its second address.
	labtest.Check(t, c.kitchen.server.AddAddrs(netlab.Eth, second+"/25"))
	script(t, c.nat, `nft 'table ip gone { chain c { type filter hook forward priority 0; ip daddr %s drop; ip saddr %[1]s drop; }; }'`, serverAddress)
	c.hotel.answerWith(second)
	c.wantOnline("after the server has moved")

	// The network loses IPv4, and has a link-local resolver. The server answers at the address that a NAT64 would give it.
	labtest.Check(t, errors.Join(c.nat.AddAddrs(netlab.Eth, "2001:db8:7::1/64", "fe80::1/64"), c.nat.AddAddrs("wan", "2001:db8:8::1/64"),
		c.kitchen.server.AddAddrs(netlab.Eth, "2001:db8:8::2/64", translated+"/128"), c.client.AddAddrs(netlab.Eth, "2001:db8:7::2/64"),
		c.client.Route("::/0", "2001:db8:7::1", netlab.Eth), c.kitchen.server.Route("::/0", "2001:db8:8::1", netlab.Eth),
		c.nat.Route("64:ff9b::/96", "2001:db8:8::2", "wan")))
	c.laptop.run("echo nameserver fe80::1%%eth0 >/etc/resolv.conf; ip -4 address flush eth0")
	c.wantOnline("on a network without IPv4")
	wantText(t, "the answer and the endpoint", c.laptop.run("getent ahostsv4 private.example.; wg show cover0 endpoints"), web4, translated)
	if c.hotel.saw("private.example.") {
		t.Error("a query reached the link-local resolver")
	}
}
