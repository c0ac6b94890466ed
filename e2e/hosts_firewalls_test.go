//go:build hosts

package e2e

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A hostFirewall is another program's firewall, which admits SSH and admittedPort and forwards nothing.
type hostFirewall struct {
	name  string
	start func(*machine)
	// reloads are commands that load its own rules afresh.
	reloads []string
	// list prints its rules.
	list string
}

// admittedPort is open in the other firewalls, and refusedPort is not.
const admittedPort, refusedPort = 8080, 8081

const (
	listIptables = "{ iptables -S; ip6tables -S; } | sort"
	useLegacy    = `for name in ip{,6}tables{,-save,-restore}; do
			ln -sf /usr/sbin/xtables-legacy-multi /etc/alternatives/$name
		done`
	closeLegacy = `for family in iptables:icmp ip6tables:icmpv6; do ${family%:*}-legacy-restore <<END
*filter
:INPUT DROP
:FORWARD DROP
-A INPUT -i lo -j ACCEPT
-A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
-A INPUT -p ${family#*:} -j ACCEPT
-A INPUT -p tcp -m multiport --dports 22,8080 -j ACCEPT
COMMIT
END
		done`
)

var (
	ufwReloads = []string{"ufw reload", "ufw disable; ufw --force enable"}

	ufw       = hostFirewall{"ufw", (*machine).startUFW, ufwReloads, listIptables}
	legacyUFW = hostFirewall{"ufw-legacy", func(m *machine) { m.run(useLegacy); m.startUFW() }, ufwReloads, listIptables}

	// With legacyIptables the command iptables is still the nft variant, which does not show these rules.
	legacyIptables = hostFirewall{"iptables-legacy", func(m *machine) { m.run("%s", closeLegacy) }, []string{closeLegacy},
		"iptables-legacy -S; ip6tables-legacy -S"}

	firewalld = hostFirewall{"firewalld", (*machine).startFirewalld,
		[]string{"firewall-cmd --reload", "firewall-cmd --complete-reload"},
		`firewall-cmd --list-all-zones; firewall-cmd --list-all-policies; find /etc/firewalld -name '*.xml' | sort`}
)

func (m *machine) startUFW() {
	m.Helper()
	m.run(`cp /usr/share/ufw/iptables/*.rules /usr/share/ufw/ufw.conf /etc/ufw
		ufw allow 22,%d/tcp; ufw --force enable`, admittedPort)
}

func (m *machine) startFirewalld() {
	m.Helper()
	m.run("grep -qx IPv6_rpfilter=strict /etc/firewalld/firewalld.conf")
	m.configure("/etc/firewalld/zones/public.xml",
		`<zone><service name="ssh"/><service name="dhcpv6-client"/><port port="8080" protocol="tcp"/><forward/></zone>`)
	m.startService("firewalld", "firewalld --nofork --nopid --log-target console")
	m.awaitFor(3*tunnelPatience, "firewall-cmd --state")
}

// reachesServer reports whether a host can connect to a port of the server.
func (l *debianLab) reachesServer(from *netlab.Host, address string, port uint16) bool {
	return exchange(l.t, from, l.server, address, port, time.Second) == nil
}

// wantOnlySSH checks that the laptop reaches the server's SSH through the tunnel, and not the given ports on any address.
func (l *debianLab) wantOnlySSH(device string, ports ...uint16) {
	l.t.Helper()
	addresses := []string{serverAddress, "203.0.113.129"}
	inner := l.serverShell.run("ip -brief address show %s scope global", device)
	for _, field := range strings.Fields(inner)[2:] {
		address := netip.MustParsePrefix(field).Addr().String()
		labtest.Check(l.t, exchange(l.t, l.client, l.server, address, 22, tunnelPatience))
		addresses = append(addresses, address)
	}
	for _, address := range addresses {
		for _, port := range ports {
			if l.reachesServer(l.client, address, port) {
				l.t.Errorf("the laptop reaches the server's port %d at %s", port, address)
			}
		}
	}
}

// wantFirewallKept checks from outside the tunnel that the server's own firewall opens and closes what it did at first.
func (l *debianLab) wantFirewallKept() {
	l.t.Helper()
	labtest.Check(l.t, exchange(l.t, l.nat, l.server, serverAddress, admittedPort, tunnelPatience))
	if l.reachesServer(l.nat, serverAddress, refusedPort) {
		l.t.Error("a port that the server's firewall had closed is open")
	}
	if exchange(l.t, l.nat, l.web, web4, 443, time.Second) == nil {
		l.t.Error("the server forwards for a host that is not its client")
	}
}

// timeToReopen reloads the server's firewall, and returns how long new connections take to pass again.
func (l *debianLab) timeToReopen(reload string) time.Duration {
	l.t.Helper()
	l.serverShell.run("%s", reload)
	began := time.Now()
	labtest.Eventually(l.t, tunnelPatience, func() error {
		return exchange(l.t, l.client, l.web, web4, 443, 300*time.Millisecond)
	})
	return time.Since(began)
}

func TestHostsServerFirewall(t *testing.T) {
	for _, firewall := range []hostFirewall{ufw, legacyUFW, legacyIptables, firewalld} {
		t.Run(firewall.name, func(t *testing.T) {
			l := newDebianLab(t)
			firewall.start(l.serverShell)
			l.wantFirewallKept()
			before := l.serverShell.run("%s", firewall.list)

			l.setUpServer()
			l.join()
			l.awaitAnswer(web4)
			l.wantOnlySSH("cover0", admittedPort, refusedPort)

			for _, reload := range firewall.reloads {
				// The promise is 2 s. On a busy machine, the best of three tries must meet it.
				took := l.timeToReopen(reload)
				for try := 1; try < 3 && took > 2*time.Second; try++ {
					took = l.timeToReopen(reload)
				}
				if took > 2*time.Second {
					t.Errorf("clients were shut out for %v after: %s", took, reload)
				}
				l.awaitWeb()
				l.awaitAnswer(web4)
			}
			// The firewall knows the laptop's present flow. From a new port, only the opening lets it in.
			l.laptop.run("pfshaper leave")
			l.join()
			l.wantOnlySSH("cover0", admittedPort, refusedPort)
			l.wantFirewallKept()

			l.serverShell.run("pfshaper leave --force")
			if after := l.serverShell.run("%s", firewall.list); after != before {
				t.Errorf("after leave, the firewall has changed from:\n%s\nto:\n%s", before, after)
			}
			l.wantFirewallKept()
		})
	}
}

// At boot the daemon starts before the other firewall.
func TestHostsLateFirewall(t *testing.T) {
	for _, firewall := range []hostFirewall{ufw, legacyUFW, firewalld} {
		t.Run(firewall.name, func(t *testing.T) {
			l := newDebianLab(t)
			l.setUpServer()
			firewall.start(l.serverShell)
			l.join()
			l.awaitAnswer(web4)
			l.wantFirewallKept()
			if firewall.name == firewalld.name {
				l.serverShell.stopService("firewalld")
				l.serverShell.startFirewalld()
				l.awaitWeb()
				l.awaitAnswer(web4)
			}
		})
	}
}

func TestHostsClientFirewall(t *testing.T) {
	for _, firewall := range []hostFirewall{ufw, firewalld} {
		t.Run(firewall.name, func(t *testing.T) {
			l := newDebianLab(t)
			firewall.start(l.laptop)
			l.laptop.run("sysctl -w net.ipv4.conf.all.rp_filter=1")
			l.wantBare()

			l.setUpServer()
			l.join()
			for _, reload := range firewall.reloads {
				l.wantCovered(reload, func() { l.laptop.run("%s", reload) })
			}
			// Strict reverse path filtering also applies to ARP.
			l.wantCovered("the router forgets its neighbours", func() { l.router.run("ip neighbour flush dev eth0") })

			l.laptop.run("pfshaper leave")
			l.wantBare()
		})
	}
}

func TestHostsLeaveKeepsAPortThatFirewalldHad(t *testing.T) {
	l := newDebianLab(t)
	firewalld.start(l.serverShell)
	l.serverShell.run("firewall-cmd --permanent --add-port=51820/udp; firewall-cmd --reload")
	l.setUpServer()
	l.serverShell.run("pfshaper leave --force; firewall-cmd --query-port=51820/udp")
}
