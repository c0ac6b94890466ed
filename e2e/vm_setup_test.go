//go:build vm

package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// systemdInit boots the guest's systemd as a container's, in a control group of its own.
const systemdInit = `group=$(mktemp -d /sys/fs/cgroup/machine.XXXXXX); echo 0 >"$group/cgroup.procs"
	mount -o bind /dev/null /dev/console
	exec unshare --cgroup sh -ec 'umount -l /sys; mount -t sysfs -o ro sysfs /sys; mount -t cgroup2 cgroup2 /sys/fs/cgroup
		container=test exec /lib/systemd/systemd --unit=multi-user.target --show-status=no'`

// chatterUnit sends from the first moment at which a machine may have a network until the last.
const chatterUnit = `[Unit]
DefaultDependencies=no
Wants=network-pre.target
After=network-pre.target
Conflicts=shutdown.target
Before=shutdown.target
[Service]
ExecStart=/usr/bin/bash -c 'while :; do echo secret 2>/dev/null >/dev/udp/` + web4 + `/4000; sleep 0.3; done'
[Install]
WantedBy=sysinit.target
`

func newSystemdMachine(t *testing.T, resolver string, h *netlab.Host) *machine {
	t.Helper()
	m := newMachine(t, resolver)
	m.write("etc/machine-id", "")
	m.write("etc/systemd/system/chatter.service", chatterUnit)
	m.write("etc/systemd/system/off.target", "[Unit]\nDefaultDependencies=no\nRequires=shutdown.target\nAfter=shutdown.target\n")
	onMachine(t, "cd /etc/systemd/system; cp *.target systemd-journald.* wg-quick@.service %s/etc/systemd/system", m.disk)
	m.write("etc/systemd/system/sysinit.target.d/journal.conf", "[Unit]\nWants=systemd-journald.service\n")
	m.bootSystemd(h)
	return m
}

func (m *machine) bootSystemd(h *netlab.Host) {
	m.Helper()
	m.boot(h, systemdInit)
	m.eventually("systemctl is-active multi-user.target")
}

func (m *machine) eventually(commands string) {
	m.Helper()
	labtest.Eventually(m, 6*tunnelPatience, func() error {
		result := m.try("%s", commands)
		if result.Code == 0 {
			return nil
		}
		time.Sleep(time.Second)
		return fmt.Errorf("%s: %s%s\n%s", commands, result.Out, result.Err, m.first.Log())
	})
}

// powerOff stops the units as a shutdown does, ends every process, and unplugs the machine.
// It comes back in a new network namespace, so it keeps only its /etc and /var/lib.
func (m *machine) powerOff(devices ...string) {
	m.Helper()
	m.run("systemctl start off.target")
	m.first.Stop(syscall.SIGKILL)
	for _, name := range devices {
		labtest.Check(m, m.host.OnLink(name, func(link netlink.Link) error { return m.host.Netlink.LinkDel(link) }))
	}
}

// The three commands under systemd and with the kernel's WireGuard, across a reboot of each end.
// It has a boot of its own, with ICOUNT=1: on an emulator that lags behind its clock, the daemons would block the tunnel.
func TestSetupAcrossReboots(t *testing.T) {
	needGuest(t)
	k := newKitchen(t)
	labtest.Check(t, k.nat.AddAddrs("lo", portal+"/32"))
	hotel, servers := newNameServer(t, k.nat, serverAddress), newNameServer(t, k.web, web4)
	server, laptop := newSystemdMachine(t, web4, k.server), newSystemdMachine(t, natAddress, k.client)
	const journal = "journalctl --no-pager -o short-monotonic -u 'pfshaper*' -u 'wg-quick*' | cut -c -250"
	defer func() {
		if t.Failed() {
			t.Logf("the server:\n%s\nthe laptop:\n%s", server.try("ps; %s | tail -40", journal).Out, laptop.try("%s | tail -40", journal).Out)
		}
	}()
	server.write("etc/systemd/system/nftables.service", "[Unit]\nDefaultDependencies=no\n[Service]\nType=oneshot\nRemainAfterExit=yes\n"+
		"ExecStart=/usr/bin/bash /etc/firewall\nExecReload=/usr/bin/bash /etc/firewall\n[Install]\nWantedBy=sysinit.target\n")
	server.write("etc/firewall", "nft flush ruleset; "+closedServer)
	server.run("systemctl enable --now nftables")

	rate, began := fmt.Sprintf("%.0fbit", tunnelSlots()*tunnelMTU*8), time.Now()
	setup := fmt.Sprintf("pfshaper setup --address %s --rate %s", serverName, rate)
	said := server.run("%s", setup)
	laptop.write("etc/invite", server.run("pfshaper invite laptop"))
	said += laptop.run("pfshaper join /etc/invite --cover always --timeout 1m")
	t.Logf("in %v:\n%s", time.Since(began).Round(time.Second), said)
	if wantText(t, "join", said, "Both directions are covered"); regexp.MustCompile("survive a reboot|not paired|no ping").MatchString(said) {
		t.Error("the set-up is not whole")
	}
	wantText(t, "a second setup", server.run("%s", setup), "Nothing needed to change")
	laptop.run("systemctl enable --now chatter")

	wantCovered := func(when string, address string) {
		t.Helper()
		for _, m := range []*machine{server, laptop} {
			m.eventually(`pfshaper status --json | grep -q '"paired": true'`)
		}
		labtest.Eventually(t, 3*tunnelPatience, func() error { return exchange(t, k.client, k.web, web6, 80, tunnelPatience/2) })
		up, down := k.watch(t, func() { aWhile(); wantPrivateDNS(t, k, hotel, servers); aWhile() })
		expectConstant(t, when+", up", up, wgFrameSize(address), tunnelSlots())
		expectConstant(t, when+", down", down, wgFrameSize(address), tunnelSlots())
		wantShut(t, k, when)
		t.Log("checked", when)
	}
	wantCovered("after join", serverAddress)

	// The laptop talks all through its shutdown and its boot. A pause does not outlast them.
	frames := labtest.Record(t, k.nat, netlab.Tap{}, func() {
		laptop.run("systemctl stop chatter; pfshaper pause 1h")
		laptop.powerOff(netlab.Eth)
		k.plugClient(t)
		laptop.bootSystemd(k.client)
		wantCovered("after the laptop's reboot", serverAddress)
		laptop.powerOff(netlab.Eth)

		// The server comes back at another address, which the laptop must look up behind its kill switch.
		server.powerOff(netlab.Eth, "eth1")
		k.plugServer(t, "203.0.113.3")
		hotel.answerWith("203.0.113.3")
		server.bootSystemd(k.server)
		k.plugClient(t)
		laptop.bootSystemd(k.client)
		wantCovered("after the server's reboot", "203.0.113.3")
	})
	if leaked := frames.ToPort(4000); len(leaked) > 0 || len(frames.Where(netlab.Frame.Ciphertext)) == 0 {
		t.Errorf("%d of %d packets left the laptop outside its tunnel", len(leaked), len(frames))
	}
	laptop.eventually("grep -q 'Endpoint = 203.0.113.3:' /etc/wireguard/cover0.conf; systemctl is-active chatter")

	server.run("systemctl reload nftables")
	server.eventually("nft list chain inet filter input | grep -q pfshaper_cover0")
	labtest.Check(t, exchange(t, k.client, k.web, web4, 80, tunnelPatience))

	// The server's daemon stops; its owner logs in, and mends it with setup.
	server.run("systemctl stop pfshaperd@cover0")
	labtest.Check(t, exchange(t, k.client, k.server, "203.0.113.3", 22, tunnelPatience))
	laptop.run("pfshaper pause 5m")
	labtest.Check(t, errors.Join(exchange(t, k.client, k.nat, portal, 80, tunnelPatience), askResolver(t, k.client, natAddress, "login.example.")))
	server.run("pfshaper setup; pfshaper status")

	for _, m := range []*machine{laptop, server} {
		if refused := m.run("%s | grep -Ei 'not permitted|permission denied|read-only|cycle' || true", journal); refused != "" {
			t.Errorf("systemd refused something:\n%s", refused)
		}
		m.run("pfshaper leave --force")
		if left := m.run("systemctl list-units --no-legend --state=active,failed; ps; ip rule; nft list ruleset; ip link; find /etc /var/lib ! -type d"); regexp.MustCompile("cover0|0x1f66").MatchString(left) {
			t.Errorf("leave left something:\n%s", left)
		}
	}
}
