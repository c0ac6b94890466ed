package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

func (m *machine) report() (r status.Report) {
	m.Helper()
	labtest.Check(m, json.Unmarshal([]byte(m.try("pfshaper status --json").Out), &r))
	return r
}

// awaitReport waits for the status to be as a test wants it.
func (m *machine) awaitReport(what string, limit time.Duration, wanted func(status.Report) bool) {
	m.Helper()
	labtest.Eventually(m, limit, func() error {
		if !wanted(m.report()) {
			return fmt.Errorf("want %s, and the status is:\n%s", what, m.try("pfshaper status").Out)
		}
		return nil
	})
}

// takeLease asks for an address as a device would, and uses it. It returns the router and the resolver.
func takeLease(t *testing.T, h *netlab.Host, name string) (router, resolver string) {
	t.Helper()
	var client *nclient4.Client
	labtest.Check(t, h.Do(func() (err error) { client, err = nclient4.New(netlab.Eth); return err }))
	defer client.Close()
	lease := labtest.Must(client.Request(labtest.Context(t, time.Minute), dhcpv4.WithOption(dhcpv4.OptHostName(name))))(t).ACK
	bits, _ := lease.SubnetMask().Size()
	script(t, h, "ip address replace %s/%d dev eth0; ip route replace default via %s", lease.YourIPAddr, bits, lease.Router()[0])
	return lease.Router()[0].String(), lease.DNS()[0].String()
}

func startDnsmasq(t *testing.T, h *netlab.Host, args string) *netlab.Process {
	t.Helper()
	const always = "--keep-in-foreground --conf-file=/dev/null --pid-file= --leasefile-ro --no-ping --no-resolv --no-hosts --user=root "
	return labtest.Must(h.Start(exec.Command(labtest.Program(t, "dnsmasq"), strings.Fields(always+args)...)))(t)
}

// realFrames returns how many frames of a flow have carried a packet.
func realFrames(r status.Report, flow string) uint64 {
	for _, f := range r.Flows {
		if f.Name == flow && f.Live != nil {
			return f.Live.Real
		}
	}
	return 0
}

// A box with Docker's firewall has a television and a speaker on one network, and a guest on another that has no address yet.
func TestABoxCoversItsHousehold(t *testing.T) {
	k := newKitchen(t)
	labtest.Program(t, "dnsmasq")
	labtest.Program(t, "iptables")
	const speakerMAC = "02:00:00:00:00:51"
	newHost := func() *netlab.Host { return labtest.Must(k.lab.Host())(t) }
	tv, speaker, guest, isp := newHost(), newHost(), newHost(), newHost()
	for port, h := range map[string]*netlab.Host{"port0": tv, "port1": speaker, "port2": isp, "guest0": guest} {
		labtest.Check(t, netlab.Connect(linkEnd(k.client, port), linkEnd(h, netlab.Eth)))
		script(t, h, "sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0 net.ipv6.conf.eth0.accept_ra=1; ip address replace fe80::%s/64 dev eth0 nodad", fmt.Sprint(len(port), port[len(port)-1:]))
	}
	script(t, speaker, "ip link set eth0 address %s", speakerMAC)
	labtest.Check(t, errors.Join(k.client.Bridge("lan0", "port0", "port1", "port2"), k.client.AddAddrs("lan0", "192.168.70.1/24", "fe80::1/64"),
		k.client.AddAddrs("guest0", "fe80::1/64")))
	resolver := newNameServer(t, k.web, web4)
	server, box := newMachine(t, web4).boot(k.server, idleInit), newMachine(t, natAddress).boot(k.client, idleInit)
	box.run("%s; iptables -P INPUT DROP; iptables -A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT; iptables -A INPUT -i lo -j ACCEPT", docker)
	server.run("pfshaper setup --address %s --rate 8mbit", serverAddress)
	box.write("etc/invite", server.run("pfshaper invite home"))
	bare := box.state()

	said := box.run("pfshaper join /etc/invite --up 1500kbit --down 3mbit --lan lan0 --lan guest0 --apart %s", speakerMAC)
	wantText(t, "join", said, "always on", "if their router is 192.168.77.1", "can sense each other", "Both directions are covered")
	for name, h := range map[string]*netlab.Host{"tv": tv, "speaker": speaker, "guest": guest} {
		router, dns := takeLease(t, h, name)
		labtest.Eventually(t, tunnelPatience, func() error {
			return errors.Join(askResolver(t, h, dns, name+".example."), askResolver(t, h, web4, "b.example."))
		})
		if router != dns || !resolver.saw(name+".example.") {
			t.Errorf("%s has the router %s and the resolver %s, and its query did not reach the server's", name, router, dns)
		}
	}
	box.awaitReport("three named devices", tunnelPatience, func(r status.Report) bool {
		got := ""
		for _, d := range r.Network.Devices {
			got += fmt.Sprint(d.Name, " in ", d.Flow, "; ")
		}
		return strings.Contains(got, "tv in lan0;") && strings.Contains(got, "speaker in "+speakerMAC) && strings.Contains(got, "guest in guest0;")
	})

	// Each device's traffic takes its own part's frames, in both families.
	for flow, h := range map[string]*netlab.Host{speakerMAC: speaker, "guest0": guest, "lan0": tv} {
		for _, address := range []string{web4, web6} {
			before := box.report()
			labtest.Eventually(t, 2*tunnelPatience, func() error { return exchange(t, h, k.web, address, 80, 2*time.Second) })
			if realFrames(box.report(), flow) == realFrames(before, flow) {
				t.Errorf("the flow %s did not carry its device's connection to %s:\n%s", flow, address, box.run("pfshaper status"))
			}
		}
	}
	up, down := k.watch(t, func() {
		for _, h := range []*netlab.Host{tv, speaker, guest} {
			k.browse(t, h, web4, web6)
		}
	})
	expectConstant(t, "up", up, wgFrameSize(serverAddress), slotsOf(1.5))
	expectConstant(t, "down", down, wgFrameSize(serverAddress), slotsOf(3))
	script(t, tv, "ip address add 192.168.70.9/24 dev eth0")
	if exchange(t, guest, tv, "192.168.70.9", 80, 300*time.Millisecond) == nil {
		t.Error("the guest reaches the television")
	}

	// The ISP's router begins to offer IPv6 on the household's network.
	script(t, isp, "sysctl -qw net.ipv6.conf.all.forwarding=1; ip address add 2001:db8:77::1/64 dev eth0 nodad")
	advertiser := startDnsmasq(t, isp, "--port=0 --enable-ra --dhcp-range=2001:db8:77::,ra-only")
	box.awaitReport("a way round", 2*tunnelPatience, func(r status.Report) bool { return r.State == status.Exposed && r.Network.WayRound })
	advertiser.Stop(syscall.SIGKILL)

	// With neither daemon nor tunnel, the household is offline, and not in the open.
	box.run(`pfshaper status --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p' | xargs kill -9; ip link delete cover0`)
	if leaked := wireAt(t, k.nat, func() { _ = exchange(t, tv, k.nat, natAddress, 80, 300*time.Millisecond) }).ToPort(80); len(leaked) > 0 {
		t.Errorf("%d of the television's packets passed the kill switch", len(leaked))
	}
	box.run("pfshaper leave")
	box.wantState("after leave", bare)
}
