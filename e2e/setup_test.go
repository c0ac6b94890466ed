package e2e

import (
	"encoding/binary"
	"errors"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

const (
	serverName = "vpn.example.org"
	// portal is a hotel's login page, and the place from which the laptop is administered. The NAT box has it.
	portal = "198.51.100.1"

	// closedServer has a firewall that drops by default, and what Docker does to forwarding.
	closedServer = `nft 'table inet filter {
			chain input { type filter hook input priority filter; policy drop; ct state established,related accept; tcp dport 22 accept; meta l4proto icmpv6 accept; }
			chain forward { type filter hook forward priority filter; counter reject; }
		}'`
	docker = `iptables -P FORWARD DROP; iptables -A FORWARD -i docker0 -j ACCEPT; iptables -P INPUT ACCEPT`
)

func wantText(t *testing.T, what, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%s lacks %q:\n%s", what, word, text)
		}
	}
}

// wantPrivateDNS asks the hotel's resolver, as any program would and as systemd-resolved does, which names the device.
func wantPrivateDNS(t *testing.T, k kitchen, hotel, servers *nameServer) {
	t.Helper()
	index := labtest.Must(k.client.Netlink.LinkByName(netlab.Eth))(t).Attrs().Index
	byDevice := netlab.IntOption(unix.IPPROTO_IP, unix.IP_UNICAST_IF, int(binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, uint32(index)))))
	labtest.Eventually(t, tunnelPatience, func() error {
		return errors.Join(askResolver(t, k.client, natAddress, "secret.example."), askResolver(t, k.client, portal, "secret.example.", byDevice))
	})
	if hotel.saw("secret.example.") || !servers.saw("secret.example.") {
		t.Errorf("the query reached the hotel's resolver: %v, and the server's: %v", hotel.saw("secret.example."), servers.saw("secret.example."))
	}
}

// wantShut checks that not even the first packet of a connection reaches the NAT box.
func wantShut(t *testing.T, k kitchen, when string) {
	t.Helper()
	frames := wireAt(t, k.nat, func() {
		for _, address := range []string{natAddress, portal} {
			if exchange(t, k.client, k.nat, address, 80, 200*time.Millisecond) == nil {
				t.Errorf("%s, the laptop reaches %s", when, address)
			}
		}
	})
	// While the tunnel is silent, the daemon asks its own server for a page, to notice a login page.
	toOthers := func(f netlab.Frame) bool { return f.Headers().Dst.String() != serverAddress }
	if leaked := frames.ToPort(80).Where(toOthers); len(leaked) > 0 {
		t.Errorf("%s, %d packets passed the kill switch", when, len(leaked))
	}
}

// The life of a set-up, from two bare machines and back.
func TestSetupInviteJoinLeave(t *testing.T) {
	k := newKitchen(t)
	labtest.Program(t, "iptables")
	labtest.Check(t, k.nat.AddAddrs("lo", portal+"/32"))
	hotel, servers := newNameServer(t, k.nat, serverAddress), newNameServer(t, k.web, web4)
	server, laptop := newMachine(t, web4).boot(k.server, idleInit), newMachine(t, natAddress).boot(k.client, idleInit)
	server.run("%s; %s; sysctl -w net.ipv4.conf.all.accept_redirects=0", closedServer, docker)
	laptop.run("sysctl -w net.ipv4.conf.all.rp_filter=1")
	container := labtest.Must(k.lab.Host())(t)
	labtest.Check(t, errors.Join(netlab.Connect(linkEnd(k.client, "port0"), linkEnd(container, netlab.Eth, "172.17.0.2/16")),
		k.client.Bridge("guests", "port0"), k.client.AddAddrs("guests", "172.17.0.1/16"),
		container.Route("0.0.0.0/0", "172.17.0.1", netlab.Eth), k.client.Forward()))
	bareServer, bareLaptop := server.state(), laptop.state()

	// Someone is in the middle of an SSH session to the laptop.
	ctx := labtest.Context(t, 3*time.Minute)
	script(t, k.nat, "ip route replace 192.0.2.0/25 dev eth0 src %s", portal)
	toLaptop := labtest.Must(netlab.Dial(ctx, k.nat, k.client, netlab.At("192.0.2.2", 22)))(t)
	script(t, k.nat, "ip route replace 192.0.2.0/25 dev eth0 src %s", natAddress)

	const setup, join = "pfshaper setup --address " + serverName + " --rate 20mbit", "pfshaper join /run/invite --up 2mbit --down 4mbit"
	said := server.run(setup + " --dry-run")
	wantText(t, "the dry run", said, "write: /var/lib/pfshaper/setup/cover0.json", "table inet pfshaper_cover0", "run: pfshaperd --iface cover0")
	server.wantState("after a dry run", bareServer)
	said += server.run("%s", setup)
	wantText(t, "setup", said, "will not survive a reboot", "nftables inet filter input", "FORWARD")
	invitation := server.run(`pfshaper invite "Zoë's ../laptop"`)
	laptop.run("cat >/run/invite <<'END'\n%sEND", invitation)
	said += laptop.run(join + " --dry-run")
	laptop.wantState("after a dry run", bareLaptop)
	said += laptop.run("%s", join)
	wantText(t, "join", said, "Both directions are covered", "all of 1480 bytes")
	if regexp.MustCompile("answered no ping|not paired").MatchString(said) {
		t.Error("join's probes did not get through the server's firewall, or the daemons did not pair")
	}
	logs := "cat /run/pfshaper/setup/*log"
	said += server.run("%s", logs) + laptop.run("%s", logs)
	for _, m := range []*machine{server, laptop} {
		if key := strings.TrimSpace(m.run("wg show cover0 private-key")); strings.Contains(said, key) {
			t.Error("a private key was printed or logged")
		}
	}

	up, down := k.watch(t, func() {
		k.browse(t, k.client, web4, web6)
		wantPrivateDNS(t, k, hotel, servers)
		labtest.Check(t, errors.Join(exchange(t, k.client, container, "172.17.0.2", 80, tunnelPatience),
			exchange(t, container, k.web, web4, 80, tunnelPatience), askResolver(t, container, natAddress, "secret.example.")))
	})
	expectConstant(t, "up", up, wgFrameSize(serverAddress), slotsOf(2))
	expectConstant(t, "down", down, wgFrameSize(serverAddress), slotsOf(4))
	labtest.Check(t, errors.Join(toLaptop.Upload(ctx, 2000), toLaptop.Download(ctx, 2000)))
	toLaptop.Close()
	wantShut(t, k, "after join")

	// A lease can be renewed behind the kill switch.
	dhcp := labtest.Must(k.client.UDP(netlab.At("0.0.0.0", 68)))(t)
	if renewals := labtest.Record(t, k.nat, netlab.Tap{Iface: netlab.Eth}, func() {
		labtest.Must(dhcp.WriteToUDPAddrPort([]byte("renew"), netlab.At(natAddress, 67)))(t)
	}).ToPort(67); len(renewals) != 1 {
		t.Errorf("%d DHCP packets passed the kill switch, want 1", len(renewals))
	}
	// What is link-local to the server is for the server alone.
	const onLink = "169.254.7.7"
	labtest.Check(t, errors.Join(k.web.AddAddrs(netlab.Eth, onLink+"/24"), k.server.AddAddrs("eth1", "169.254.7.1/24"),
		exchange(t, k.server, k.web, onLink, 80, tunnelPatience)))
	if exchange(t, k.client, k.web, onLink, 80, 500*time.Millisecond) == nil {
		t.Error("the laptop reaches a link-local neighbour of the server")
	}
	server.run("ip address delete 169.254.7.1/24 dev eth1")

	setUp, joined := server.state(), laptop.state()
	wantText(t, "the second runs", server.run("%s", setup)+laptop.run("%s", join), "Nothing needed to change")
	if given := regexp.MustCompile(`public_key = '(.*)'`).FindStringSubmatch(invitation)[1]; strings.Contains(server.run("wg show cover0 peers"), given) {
		t.Error("the invitation's key still admits its holder")
	}
	server.wantState("after a second run", setUp)
	laptop.wantState("after a second run", joined)

	// A reload of the machine's own firewall takes every rule of ours with it.
	server.run("nft flush ruleset; %s; pfshaper refresh", closedServer)
	labtest.Check(t, exchange(t, k.client, k.web, web4, 80, tunnelPatience))

	// The server's daemon stops. Its owner can log in, and can open the kill switch, even when /run is full.
	server.run(`pfshaper status --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p' | xargs kill; while pfshaper status >/dev/null; do :; done`)
	labtest.Eventually(t, 3*tunnelPatience, func() error { return exchange(t, k.client, k.server, serverAddress, 22, time.Second) })
	laptop.run("mount -o remount,size=1m /run; cat /dev/zero >/run/filler 2>/dev/null || true")
	wantText(t, "pause", laptop.run("pfshaper pause 1h; pfshaper status || echo exit code $?"), "This traffic shows", "kill switch is paused", "exit code 3")
	labtest.Check(t, errors.Join(exchange(t, k.client, k.nat, natAddress, 80, tunnelPatience), exchange(t, k.client, k.nat, portal, 80, tunnelPatience),
		askResolver(t, k.client, natAddress, "login.example.")))
	laptop.run("pfshaper pause 0")
	wantShut(t, k, "after 'pause 0'")

	// With no daemon, either limit ends a pause alone: the timer if the clock is set back, and the date after a suspend.
	laptop.run(`rm /run/filler; pfshaper status --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p' | xargs kill -9; sleep 0.2`)
	laptop.run(`pfshaper pause 1s; nft 'insert rule inet pfshaper_cover0 mark_out meta nfproto @pause_timer goto paused'; sleep 2.1`)
	wantShut(t, k, "when the timer has run out")
	laptop.run(`pfshaper pause 1s; nft 'flush set inet pfshaper_cover0 pause_timer; add element inet pfshaper_cover0 pause_timer { ipv4 timeout 1h }'; sleep 2.1`)
	wantShut(t, k, "when the date has passed")
	laptop.run("ip link delete cover0")
	wantShut(t, k, "with the tunnel down")

	laptop.run("pfshaper leave")
	laptop.wantState("after leave", bareLaptop)

	// A server that only runs WireGuard, and then one that has revoked the laptop.
	laptop.run("cat >/run/invite <<'END'\n%sEND", server.run(`pfshaper unload >&2; pfshaper invite "Zoë's ../laptop"`))
	for _, complaint := range []string{"what the server sends is not covered", "does not answer"} {
		result := laptop.try(join + " --timeout 1s")
		if wantText(t, "a join that must fail", result.Err, complaint, "put back"); result.Code != 1 {
			t.Errorf("exit code %d, want 1", result.Code)
		}
		laptop.wantState("after a join that failed", bareLaptop)
		server.try(`pfshaper revoke "Zoë's ../laptop"`)
	}
	server.run("pfshaper leave; %s", docker)
	server.wantState("after leave", bareServer)
}

// Both ends share one set of files, with no resolver, no IPv6, and a key that the laptop has made itself.
func TestSetupUnderNetnsExec(t *testing.T) {
	k := newKitchen(t)
	m := newMachine(t, "").boot(labtest.Must(k.lab.Host())(t), idleInit)
	said := m.run(`cd /run; ip netns add server; ip netns add laptop
		ip link add eth0 netns server type veth peer name eth0 netns laptop
		server() { ip netns exec server "$@"; }; laptop() { ip netns exec laptop "$@"; }
		server sh -ec 'sysctl -qw net.ipv6.conf.default.disable_ipv6=1; ip address add 192.0.2.1/24 dev eth0; ip link set eth0 up'
		laptop sh -ec 'ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up'
		wg genkey >key
		server pfshaper setup --address 192.0.2.1:4500 --rate 10mbit
		server pfshaper invite laptop --public-key "$(wg pubkey <key)" >invite
		laptop pfshaper join invite --private-key key --data-cap 300GB/month
		server pfshaper invite --list
		laptop pfshaper leave
		rm /var/lib/pfshaper/cover1.spend # what was spent under the cap must still be there
		server pfshaper status
		server pfshaper leave --force
		find /etc /var/lib -name 'cover*'`)
	wantText(t, "the commands", said, "names no resolver", "no resolver that will look names up", "IPv4 alone", "through cover1", "Cover is on demand", "Both directions are covered")
	if !regexp.MustCompile(`10\.137\.72\.2 +online +[\d.]+ [kM]?B +no limits +\d+s ago +laptop`).MatchString(said) || !strings.HasSuffix(said, "no longer a server.\n") {
		t.Errorf("the laptop is not listed as seen, or a file was left:\n%s", said)
	}
}
