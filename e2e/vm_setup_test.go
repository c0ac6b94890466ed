//go:build vm

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// systemdInit boots the guest's systemd as a container's, in a control group of its own.
// What the machine changes in /usr stays on its own disk.
const systemdInit = `mkdir -p "$0/usr" "$0/work"; mount -t overlay -o "lowerdir=/usr,upperdir=$0/usr,workdir=$0/work" usr /usr
	group=$(mktemp -d /sys/fs/cgroup/machine.XXXXXX); echo 0 >"$group/cgroup.procs"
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

func newSystemdMachine(t *testing.T, resolver string) *machine {
	t.Helper()
	m := newMachine(t, resolver)
	m.write("etc/machine-id", "")
	m.write("etc/systemd/system/chatter.service", chatterUnit)
	m.write("etc/systemd/system/off.target", "[Unit]\nDefaultDependencies=no\nRequires=shutdown.target\nAfter=shutdown.target\n")
	onMachine(t, "cd /etc/systemd/system; cp *.target systemd-journald.* wg-quick@.service %s/etc/systemd/system", m.disk)
	m.write("etc/systemd/system/sysinit.target.d/journal.conf", "[Unit]\nWants=systemd-journald.service\n")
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
// It comes back in a new network namespace, so it keeps only its /etc, /usr and /var/lib.
func (m *machine) powerOff(devices ...string) {
	m.Helper()
	m.run("systemctl start off.target")
	m.first.Stop(syscall.SIGKILL)
	for _, name := range devices {
		labtest.Check(m, m.host.OnLink(name, func(link netlink.Link) error { return m.host.Netlink.LinkDel(link) }))
	}
}

// A deployment is a server and a laptop under systemd, with the kernel's WireGuard.
type deployment struct {
	*testing.T
	kitchen
	serverMachine, laptop *machine
	hotel, servers        *nameServer
}

const journal = "journalctl --no-pager -o short-monotonic -u 'pfshaper*' -u 'wg-quick*' | cut -c -250"

// setupCommand is completed by the server's name or address.
func setupCommand() string {
	return fmt.Sprintf("pfshaper setup --rate %.0fbit --address ", tunnelSlots()*tunnelMTU*8)
}

func newDeployment(t *testing.T) *deployment {
	t.Helper()
	needGuest(t)
	d := &deployment{T: t, kitchen: newKitchen(t)}
	labtest.Check(t, d.nat.AddAddrs("lo", portal+"/32"))
	d.hotel, d.servers = newNameServer(t, d.nat, serverAddress), newNameServer(t, d.web, web4)
	d.serverMachine, d.laptop = newSystemdMachine(t, web4), newSystemdMachine(t, natAddress)
	d.serverMachine.bootSystemd(d.server)
	d.laptop.bootSystemd(d.client)
	return d
}

func (d *deployment) both() []*machine { return []*machine{d.serverMachine, d.laptop} }

// explain is to be deferred, since the machines are gone before the cleanups run.
func (d *deployment) explain() {
	if d.Failed() {
		const report = "pfshaper status || true; " + journal + " | tail -40"
		d.Logf("the server:\n%s\nthe laptop:\n%s", d.serverMachine.try(report).Out, d.laptop.try(report).Out)
	}
}

// join runs the three commands.
func (d *deployment) join() {
	d.Helper()
	said := d.serverMachine.run("%s", setupCommand()+serverName)
	d.laptop.write("etc/invite", d.serverMachine.run("pfshaper invite laptop"))
	said += d.laptop.run("pfshaper join /etc/invite --cover always --timeout 1m")
	wantText(d.T, "join", said, "Both directions are covered")
	if regexp.MustCompile("survive a reboot|not paired|no ping").MatchString(said) {
		d.Errorf("the set-up is not whole:\n%s", said)
	}
}

const paired = `pfshaper status --json | grep -q '"paired": true'`

func (d *deployment) wantCovered(when, address string) {
	d.Helper()
	for _, m := range d.both() {
		m.eventually(paired)
	}
	labtest.Eventually(d, 3*tunnelPatience, func() error { return exchange(d.T, d.client, d.web, web6, 80, tunnelPatience/2) })
	up, down := d.watch(d.T, func() { aWhile(); wantPrivateDNS(d.T, d.kitchen, d.hotel, d.servers); aWhile() })
	expectConstant(d.T, when+", up", up, wgFrameSize(address), tunnelSlots())
	expectConstant(d.T, when+", down", down, wgFrameSize(address), tunnelSlots())
	wantShut(d.T, d.kitchen, when)
	d.Log("checked", when)
}

// chatter has the laptop ask its resolver and call a web server until the test ends, or stop is called.
// Each packet has a new socket, so none follows an earlier one's route.
func (d *deployment) chatter(period time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(d.Context())
	var done sync.WaitGroup
	done.Go(func() {
		_ = d.client.Do(func() error {
			for ctx.Err() == nil {
				for _, to := range []netip.AddrPort{netlab.At(natAddress, 53), netlab.At(web4, 4000)} {
					if conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)); err == nil {
						_, _ = conn.Write([]byte(secret)) // a kill switch refuses it
						conn.Close()
					}
				}
				time.Sleep(period)
			}
			return nil
		})
	})
	return func() { cancel(); done.Wait() }
}

const secret = "secret"

func inClear(frames netlab.Frames) netlab.Frames {
	return frames.Where(func(f netlab.Frame) bool { return bytes.HasPrefix(f.Headers().Payload, []byte(secret)) })
}

// unshaped reports whether ciphertext is smaller than any frame, as the chatter would be. While an end is away, frames
// shrink to as little as 256 bytes.
func unshaped(f netlab.Frame) bool { return f.Len < wgFrameSize(serverAddress)-tunnelMTU+256 }

// wantNoLeak records what reaches the NAT box.
func (d *deployment) wantNoLeak(when string, during func()) netlab.Frames {
	d.Helper()
	frames := labtest.Record(d, d.nat, netlab.Tap{}, during)
	if leaked := inClear(frames); len(leaked) > 0 || len(frames.Where(netlab.Frame.Ciphertext)) == 0 {
		d.Errorf("%s, %d of %d packets left the laptop outside its tunnel", when, len(leaked), len(frames))
	}
	return frames
}

func (m *machine) wantNothingRefused() {
	m.Helper()
	if refused := m.run("%s | grep -Ei 'not permitted|permission denied|read-only|cycle' || true", journal); refused != "" {
		m.Errorf("systemd refused something:\n%s", refused)
	}
}

func (m *machine) wantCleanLeave() {
	m.Helper()
	m.run("pfshaper leave --force")
	left := m.run(`systemctl list-units --no-legend --state=active,failed; ps; ip rule; nft list ruleset; ip link
		find /etc /var/lib ! -type d`)
	if found := regexp.MustCompile(".*(cover0|0x1f66).*").FindAllString(left, -1); len(found) > 0 {
		m.Errorf("leave left %q", found)
	}
}

// The three commands, across a reboot of each end.
func TestSetupAcrossReboots(t *testing.T) {
	d := newDeployment(t)
	defer d.explain()
	server, laptop := d.serverMachine, d.laptop
	server.write("etc/systemd/system/nftables.service", "[Unit]\nDefaultDependencies=no\n[Service]\nType=oneshot\nRemainAfterExit=yes\n"+
		"ExecStart=/usr/bin/bash /etc/firewall\nExecReload=/usr/bin/bash /etc/firewall\n[Install]\nWantedBy=sysinit.target\n")
	server.write("etc/firewall", "nft flush ruleset; "+closedServer)
	server.run("systemctl enable --now nftables")

	d.join()
	wantText(t, "a second setup", server.run("%s", setupCommand()+serverName), "Nothing needed to change")
	laptop.run("systemctl enable --now chatter")
	d.wantCovered("after join", serverAddress)

	// The laptop talks all through its shutdown and its boot. A pause does not outlast them.
	d.wantNoLeak("across the reboots", func() {
		laptop.run("systemctl stop chatter; pfshaper pause 1h")
		laptop.powerOff(netlab.Eth)
		d.plugClient(t)
		laptop.bootSystemd(d.client)
		d.wantCovered("after the laptop's reboot", serverAddress)
		laptop.powerOff(netlab.Eth)

		// The server comes back at another address, which the laptop must look up behind its kill switch.
		server.powerOff(netlab.Eth, "eth1")
		d.plugServer(t, "203.0.113.3")
		d.hotel.answerWith("203.0.113.3")
		server.bootSystemd(d.server)
		d.plugClient(t)
		laptop.bootSystemd(d.client)
		d.wantCovered("after the server's reboot", "203.0.113.3")
	})
	laptop.run("systemctl is-active chatter")

	server.run("systemctl reload nftables")
	server.eventually("nft list chain inet filter input | grep -q pfshaper_cover0")
	labtest.Check(t, exchange(t, d.client, d.web, web4, 80, tunnelPatience))

	// The server's daemon stops; its owner logs in, and mends it with setup.
	server.run("systemctl stop pfshaperd@cover0")
	labtest.Eventually(t, 6*tunnelPatience, func() error { return exchange(t, d.client, d.server, "203.0.113.3", 22, 2*time.Second) })
	laptop.run("pfshaper pause 5m")
	labtest.Check(t, errors.Join(exchange(t, d.client, d.nat, portal, 80, tunnelPatience), askResolver(t, d.client, natAddress, "login.example.")))
	server.run("pfshaper setup; pfshaper status")

	for _, m := range []*machine{laptop, server} {
		m.wantNothingRefused()
		m.wantCleanLeave()
	}
}

// A restart of nftables.service flushes the ruleset. Before Linux 6.9 a table cannot be made to outlast its owner.
func TestSetupOutlastsAFlush(t *testing.T) {
	d := newDeployment(t)
	defer d.explain()
	if control := wireAt(t, d.nat, func() { defer d.chatter(20 * time.Millisecond)(); aWhile() }); len(inClear(control)) == 0 {
		t.Fatal("the capture misses what a bare laptop sends")
	}
	d.join()
	d.wantNoLeak("under flushes", func() {
		defer d.chatter(20 * time.Millisecond)()
		for range 10 {
			d.laptop.run("nft flush ruleset; sleep 0.5")
		}
		d.serverMachine.run("nft flush ruleset")
	})
	d.wantCovered("after the flushes", serverAddress)
	d.wantNoLeak("with the daemon killed, restarted and stopped", func() {
		defer d.chatter(20 * time.Millisecond)()
		d.laptop.run("systemctl kill -s KILL pfshaperd@cover0; sleep 3; systemctl restart pfshaperd@cover0; sleep 2")
		d.laptop.run("systemctl stop pfshaperd@cover0; sleep 2; systemctl start pfshaperd@cover0")
	})
	d.wantCovered("after the restarts", serverAddress)
}

// The whole guest is suspended to RAM, the server with it. The kernel's timers stand still meanwhile.
func TestSetupAcrossASuspend(t *testing.T) {
	d := newDeployment(t)
	defer d.explain()
	d.join()
	suspend := func(length time.Duration) {
		t.Helper()
		before := time.Now()
		onMachine(t, "echo deep >/sys/power/mem_sleep; echo +%.0f >/sys/class/rtc/rtc0/wakealarm; echo mem >/sys/power/state", length.Seconds())
		if slept := time.Now().Round(0).Sub(before.Round(0)) - time.Since(before); slept < length/2 {
			t.Fatalf("the guest slept for only %v", slept)
		}
	}
	d.wantNoLeak("across a suspend", func() {
		stop := d.chatter(50 * time.Millisecond)
		suspend(10 * time.Second)
		aWhile()
		stop()
		d.wantCovered("after a suspend", serverAddress)
	})

	// The pause runs out during the sleep. The chatter's packets before it are the control.
	const pause = 15 * time.Second
	var ends time.Time
	leaked := inClear(wireAt(t, d.nat, func() {
		d.laptop.run("pfshaper pause %v", pause)
		ends = time.Now().Round(0).Add(pause + time.Second) // a pause is rounded up to a whole second
		defer d.chatter(5 * time.Millisecond)()
		time.Sleep(time.Second)
		suspend(2 * pause)
		aWhile()
	}))
	if late := leaked.Where(func(f netlab.Frame) bool { return f.At.After(ends) }); len(late) > 0 || len(leaked) == 0 {
		t.Errorf("%d packets left in clear, %d of them after the pause", len(leaked), len(late))
	}
	d.laptop.eventually("pfshaper status")
	d.wantCovered("after a pause that ended in a suspend", serverAddress)
}

// The package's upgrade takes over both ends from the last version that ran wg-quick and nft.
func TestSetupAcrossAnUpgrade(t *testing.T) {
	const earlier = "/tests/earlier.deb"
	needExtra(t, "earlier", earlier)
	d := newDeployment(t)
	defer d.explain()
	for _, m := range d.both() {
		onMachine(t, "cp -a /var/lib/dpkg %s/lib", m.disk)
		m.run("dpkg --install %s", earlier)
	}
	d.join()
	d.laptop.run("systemctl is-active wg-quick@cover0; systemctl enable --now chatter")
	d.wantCovered("before the upgrade", serverAddress)

	const identity = "wg show cover0 public-key; wg show cover0 peers; wg show cover0 preshared-keys | sha256sum"
	frames := d.wantNoLeak("across the upgrade", func() {
		for _, m := range []*machine{d.laptop, d.serverMachine} {
			before, stop := m.run(identity), d.chatter(100*time.Millisecond)
			t.Log(m.run("dpkg --install %s 2>&1", os.Getenv("PFSHAPER_GUEST_DEB")))
			aWhile()
			stop()
			d.awaitFullFrames()
			d.wantCovered("after an upgrade", serverAddress)
			if m.run(identity) != before {
				t.Error("the keys have changed")
			}
			m.run("! systemctl is-active wg-quick@cover0 && ! systemctl is-enabled wg-quick@cover0 && ! systemctl is-failed pfshaper-firewall@cover0")
		}
		d.laptop.powerOff(netlab.Eth)
		d.serverMachine.powerOff(netlab.Eth, "eth1")
		d.plugServer(t, serverAddress)
		d.serverMachine.bootSystemd(d.server)
		d.plugClient(t)
		d.laptop.bootSystemd(d.client)
		d.wantCovered("after a reboot", serverAddress)
	})
	if sizes := frames.Where(netlab.Frame.Ciphertext).Where(unshaped).Sizes(); len(sizes) > 0 {
		t.Errorf("packets crossed the tunnel unshaped: frames by size %v", sizes)
	}
	for _, m := range d.both() {
		m.wantNothingRefused()
		m.wantCleanLeave()
	}
}

// awaitFullFrames waits out a search for the frame's size. One whose probes a restart has lost is repeated in a minute.
func (d *deployment) awaitFullFrames() {
	d.Helper()
	labtest.Eventually(d, 80*time.Second, func() error {
		up, down := d.watch(d.T, func() { time.Sleep(2 * time.Second) })
		if full := wgFrameSize(serverAddress); up.Sizes()[full] == 0 || down.Sizes()[full] == 0 {
			return fmt.Errorf("frames by size: %v up, %v down", up.Sizes(), down.Sizes())
		}
		return nil
	})
}

// needExtra skips a test unless scripts/vm/extra.sh has added a file to the guest.
func needExtra(t *testing.T, name, file string) {
	t.Helper()
	needGuest(t)
	if _, err := os.Stat(file); err != nil {
		t.Skip("needs WITH=" + name)
	}
}

// Upstream's profile of wg-quick refuses it all kernel settings but one.
func TestSetupUnderAppArmor(t *testing.T) {
	needExtra(t, "apparmor", "/etc/apparmor.d/wg-quick")
	const profiles = "/etc/apparmor.d/wg /etc/apparmor.d/wg-quick"
	onMachine(t, "apparmor_parser --skip-cache --replace %s", profiles)
	t.Cleanup(func() { onMachine(t, "apparmor_parser --skip-cache --remove %s", profiles) })
	wantText(t, "the kernel's profiles", onMachine(t, "cat /sys/kernel/security/apparmor/profiles"), "wg (enforce)", "wg-quick (enforce)")
	const denials = `sleep 1; dmesg | grep 'apparmor="DENIED"' || true`
	control := onMachine(t, "touch /run/wg.conf; wg setconf lo /run/wg.conf 2>/dev/null || true; %s", denials)
	wantText(t, "the control's denials", control, "/run/wg.conf")

	d := newDeployment(t)
	defer d.explain()
	d.join()
	d.wantCovered("under AppArmor", serverAddress)
	for _, m := range d.both() {
		m.wantCleanLeave()
	}
	if denied := onMachine(t, "%s", denials); denied != control {
		t.Errorf("AppArmor refused something:\n%s", denied)
	}
}
