//go:build hosts

package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

const (
	routerAddress6  = "2001:db8:5::1"
	routerLinkLocal = "fe80::1"
	laptopAddress   = "192.0.2.2"
	// routersAnswer is the address that the router's resolver gives for every name. The server's resolver gives web4.
	routersAnswer = "192.0.2.99"
)

// bootDebian boots a machine with the programs that scripts/host-programs.sh has unpacked, and starts its system bus.
// They lie over its /usr, in its own mount namespace.
func bootDebian(t *testing.T, h *netlab.Host, resolver string) *machine {
	t.Helper()
	programs := os.Getenv("PFSHAPER_HOST_PROGRAMS")
	if programs == "" {
		t.Fatal("PFSHAPER_HOST_PROGRAMS is not set: run 'make test-hosts'")
	}
	m := newMachine(t, resolver).boot(h, idleInit)
	// A read-only /sys tells networkd and NetworkManager that there is no udev to wait for.
	m.run(`programs=%q; mkdir /run/upper /run/work /run/dbus /run/systemd /run/lock
		mount -t sysfs -o ro sysfs /sys
		mount -t tmpfs log /var/log; mount -t tmpfs cache /var/cache
		mount -t overlay -o "lowerdir=$programs/usr:/usr,upperdir=/run/upper,workdir=/run/work" usr /usr
		cp -a "$programs"/etc/{dbus-1,default,firewalld,NetworkManager,systemd,ufw} /etc
		rm /usr/share/dbus-1/system-services/* # the tests start each service themselves
		chmod -R a+rX /etc /var/lib
		echo 'hosts: files dns' >/etc/nsswitch.conf
		systemd-sysusers; systemd-id128 new >/etc/machine-id`, programs)
	m.startService("dbus", "dbus-daemon --system --nofork --nopidfile")
	m.await("test -S /run/dbus/system_bus_socket")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(m.try(`set +e; rm /var/log/dbus.log; tail -n 12 /var/log/*.log $(find /run/pfshaper -name '*log')
				ip -brief address; for family in -4 -6; do ip $family rule; ip $family route show table all type unicast; done`).Out)
		}
	})
	return m
}

// startService runs a program in the background, until stopService or the machine's end.
func (m *machine) startService(name, command string) {
	m.Helper()
	m.run(`SYSTEMD_LOG_TARGET=console setsid %s </dev/null >>/var/log/%s.log 2>&1 &
		echo $! >/run/%[2]s.service`, command, name)
}

func (m *machine) stopService(name string) {
	m.Helper()
	m.run("kill $(cat /run/%s.service)", name)
	m.await("! grep -qs '^State:.[^Z]' /proc/$(cat /run/%s.service)/status", name)
}

// await repeats shell commands until they succeed.
func (m *machine) await(format string, args ...any) {
	m.Helper()
	m.awaitFor(tunnelPatience, format, args...)
}

func (m *machine) awaitFor(limit time.Duration, format string, args ...any) {
	m.Helper()
	labtest.Eventually(m, limit, func() error {
		result := m.try(format, args...)
		if result.Code == 0 {
			return nil
		}
		time.Sleep(200 * time.Millisecond)
		return fmt.Errorf("exit code %d from: %s\n%s%s", result.Code, fmt.Sprintf(format, args...), result.Out, result.Err)
	})
}

// configure writes a file that every user of the machine may read.
func (m *machine) configure(path, text string) {
	m.Helper()
	m.run("install -D -m 644 /dev/stdin %q <<'END'\n%s\nEND", path, text)
}

// A debianLab is a kitchen whose laptop, router and server have Debian's programs. Its local network has both families.
//
//	laptop ---- router ---- server ---- web
//	            NAT, DHCP               the server's resolver
//	            and DNS
type debianLab struct {
	kitchen
	t                           *testing.T
	laptop, router, serverShell *machine
	queries                     int
}

func newDebianLab(t *testing.T) *debianLab {
	t.Helper()
	l := &debianLab{kitchen: newKitchen(t), t: t}
	labtest.Check(t, errors.Join(
		l.nat.AddAddrs(netlab.Eth, routerAddress6+"/64", routerLinkLocal+"/64"),
		l.client.AddAddrs(netlab.Eth, "2001:db8:5::2/64"),
		l.client.Route("::/0", routerLinkLocal, netlab.Eth),
		l.server.Route("0.0.0.0/0", "203.0.113.1", netlab.Eth),
		// The web host stands for the Internet. Clients do not reach the IPv6 network of the server's default route.
		l.nat.AddAddrs("wan", "2001:db8:6::1/64"),
		l.server.AddAddrs(netlab.Eth, "2001:db8:6::2/64"),
		l.server.Route("::/0", "2001:db8:6::1", netlab.Eth),
		l.web.Route("0.0.0.0/0", "203.0.113.129", netlab.Eth)))
	newNameServer(t, l.web, web4)
	l.laptop = bootDebian(t, l.client, natAddress)
	l.router = bootDebian(t, l.nat, "")
	l.serverShell = bootDebian(t, l.server, web4)
	l.startRouter("")
	return l
}

// startRouter starts the local network's DNS, DHCP and router advertisements. Leases are renewed after 10 s.
func (l *debianLab) startRouter(options string) {
	l.t.Helper()
	l.router.startService("dnsmasq", fmt.Sprintf(`dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts \
		--interface=eth0 --address=/example/%s --local=/example/ --dhcp-leasefile=/run/leases --dhcp-authoritative --no-ping \
		--dhcp-range=%s,%[2]s,1h --dhcp-option=option:T1,10 --dhcp-range=2001:db8:5::,ra-only,1h %s`,
		routersAnswer, laptopAddress, options))
	l.router.await("ss -Hlun sport = 53 | grep -q .")
}

// pushRoutes makes the DHCP server give out routes that are narrower than any tunnel's default route.
func (l *debianLab) pushRoutes() {
	l.t.Helper()
	option := "--dhcp-option=option:classless-static-route"
	for _, prefix := range []string{"0.0.0.0/0", "0.0.0.0/1", "128.0.0.0/1", web4 + "/32"} {
		option += "," + prefix + "," + natAddress
	}
	l.router.stopService("dnsmasq")
	l.startRouter(option)
}

// awaitRenewal waits until the DHCP server has answered a request that the laptop sent to it alone, from its address.
// A client whose renewals are blocked falls back to broadcasts, which do not count.
func (l *debianLab) awaitRenewal() {
	l.t.Helper()
	labtest.Eventually(l.t, 3*tunnelPatience, func() error {
		var renewed, answered bool
		for _, f := range labtest.Record(l.t, l.nat, netlab.Tap{Iface: netlab.Eth, Outgoing: true}, aWhile) {
			h := f.Headers()
			renewed = renewed || h.DstPort == 67 && h.Dst.String() == natAddress
			answered = answered || renewed && h.DstPort == 68
		}
		if !answered {
			return errors.New("the laptop has not renewed its lease")
		}
		return nil
	})
}

func (l *debianLab) setUpServer() {
	l.t.Helper()
	l.serverShell.run("pfshaper setup --address %s --rate 4mbit", serverAddress)
}

func (l *debianLab) join() {
	l.t.Helper()
	l.laptop.configure("/run/invitation", l.serverShell.run("pfshaper invite laptop"))
	l.laptop.run("pfshaper join /run/invitation --cover always --up 1mbit --down 2mbit")
	l.awaitWeb()
}

// awaitWeb waits until new connections reach the web host over both families.
func (l *debianLab) awaitWeb() {
	l.t.Helper()
	for _, address := range []string{web4, web6} {
		labtest.Eventually(l.t, tunnelPatience, func() error {
			return exchange(l.t, l.client, l.web, address, 443, 2*time.Second)
		})
	}
}

// awaitAnswer waits until the laptop's C library gets an address for a name that no cache can hold.
func (l *debianLab) awaitAnswer(want string) {
	l.t.Helper()
	l.queries++
	l.laptop.await("timeout 5 getent ahostsv4 name-%d-$RANDOM.example. | tee /dev/stderr | grep -q '^%s '", l.queries, want)
}

// inClear returns what the laptop sends during a call, other than the tunnel's packets and the link's upkeep.
// Meanwhile the laptop keeps sending to the web host and to the router, over both families.
func (l *debianLab) inClear(during func()) netlab.Frames {
	l.t.Helper()
	conn := labtest.Must(l.client.UDP(netip.AddrPort{}))(l.t)
	defer conn.Close()
	frames := wireAt(l.t, l.nat, func() {
		done := make(chan struct{})
		defer close(done)
		go func() {
			for {
				for _, address := range []string{web4, web6, natAddress, routerAddress6} {
					_, _ = conn.WriteToUDPAddrPort([]byte("private"), netlab.At(address, chatterPort)) // a kill switch refuses
				}
				select {
				case <-done:
					return
				case <-time.After(100 * time.Millisecond):
				}
			}
		}()
		during()
	})
	return frames.Where(func(f netlab.Frame) bool {
		h := f.Headers()
		return h.Proto != unix.IPPROTO_UDP || h.Dst.String() != serverAddress || h.DstPort != netlab.TunnelPort
	})
}

const chatterPort = 4000

// wantBare is the control of wantCovered: with no tunnel, the capture shows the laptop's traffic and its queries.
func (l *debianLab) wantBare() {
	l.t.Helper()
	frames := l.inClear(func() {
		l.awaitAnswer(routersAnswer)
		time.Sleep(200 * time.Millisecond)
	})
	if len(frames.ToPort(chatterPort)) == 0 || len(frames.ToPort(53)) == 0 {
		l.t.Fatalf("with no tunnel, the capture should show datagrams and queries, but has:\n%s", summarise(frames))
	}
}

// wantCovered checks that connections and names work after an event, and that nothing leaves in clear from its start.
func (l *debianLab) wantCovered(what string, event func()) {
	l.t.Helper()
	l.t.Log(what)
	leaked := l.inClear(func() {
		event()
		l.awaitWeb()
		l.awaitAnswer(web4)
		aWhile()
		l.awaitWeb()
	})
	if len(leaked) > 0 {
		l.t.Errorf("%s: %d packets left in clear:\n%s", what, len(leaked), summarise(leaked))
	}
}

// summarise counts frames by where they go.
func summarise(frames netlab.Frames) string {
	counts := map[string]int{}
	for _, f := range frames {
		h := f.Headers()
		counts[fmt.Sprintf("%v to %v, type %#x, protocol %d, port %d", h.Src, h.Dst, h.EtherType, h.Proto, h.DstPort)]++
	}
	var text strings.Builder
	for flow, n := range counts {
		fmt.Fprintf(&text, "%5d  %s\n", n, flow)
	}
	return text.String()
}
