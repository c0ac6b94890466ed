//go:build hosts

package e2e

import (
	"net"
	"net/http"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func (m *machine) startResolved() {
	m.Helper()
	m.run("ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
	m.startService("resolved", "/usr/lib/systemd/systemd-resolved")
	m.await("resolvectl status")
}

// dropAddresses leaves the uplink for a network manager to set up.
func (m *machine) dropAddresses() {
	m.Helper()
	m.run("ip address flush dev eth0 scope global; ip -6 route flush default")
}

// awaitLease waits until the uplink has its IPv4 address from DHCP and its IPv6 one from an advertisement.
func (m *machine) awaitLease() {
	m.Helper()
	m.await("ip -4 address show eth0 dynamic | grep -q %s && ip -6 address show eth0 dynamic | grep -q 2001:", laptopAddress)
}

func (m *machine) startNetworkd() {
	m.Helper()
	m.configure("/etc/systemd/network/eth0.network", "[Match]\nName=eth0\n[Network]\nDHCP=ipv4")
	m.startService("networkd", "/usr/lib/systemd/systemd-networkd")
	m.awaitNetworkd()
}

func (m *machine) awaitNetworkd() {
	m.Helper()
	m.await("networkctl status eth0 | grep -q 'routable (configured)'")
	m.awaitLease()
}

// startNetworkManager starts NetworkManager with a connectivity check against the web host.
func (l *debianLab) startNetworkManager() {
	l.t.Helper()
	var listener net.Listener
	labtest.Check(l.t, l.web.Do(func() (err error) {
		listener, err = net.Listen("tcp", ":80")
		return err
	}))
	l.t.Cleanup(func() { listener.Close() })
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-NetworkManager-Status", "online")
		}))
	}()

	// Distributions ship the check in this folder.
	l.laptop.configure("/usr/lib/NetworkManager/conf.d/20-connectivity.conf", "[connectivity]\nuri=http://"+web4+"/")
	l.laptop.dropAddresses()
	l.laptop.startService("NetworkManager", "NetworkManager --debug")
	l.laptop.await("nmcli general status")
	l.laptop.run("nmcli connection add type ethernet ifname eth0 con-name uplink; nmcli connection up uplink")
	l.laptop.awaitLease()
}

// wantNetworkdSurvived puts a laptop whose uplink networkd manages through all that networkd does to a tunnel.
func (l *debianLab) wantNetworkdSurvived() {
	l.t.Helper()
	restart := func() {
		l.laptop.stopService("networkd")
		l.laptop.startNetworkd()
	}
	l.wantCovered("networkd restarts", restart)
	l.wantCovered("networkctl reconfigure", func() {
		l.laptop.run("networkctl reconfigure eth0")
		l.laptop.awaitNetworkd()
	})
	l.wantCovered("the lease is renewed", l.awaitRenewal)
	l.wantCovered("a new lease pushes routes", func() {
		l.pushRoutes()
		l.laptop.run("networkctl down eth0")
		l.laptop.await("! ip -4 address show eth0 | grep -q inet")
		l.laptop.run("networkctl up eth0")
		l.laptop.await("ip route show %s proto dhcp | grep -q .", web4)
	})
	l.wantCovered("the lease with routes is renewed", l.awaitRenewal)
	l.wantCovered("networkd restarts with pushed routes", restart)
}

func (m *machine) awaitOnline() {
	m.Helper()
	m.await("nmcli networking connectivity check | tee /dev/stderr | grep -qx full")
}

func (l *debianLab) toggleNetworking() {
	l.t.Helper()
	l.laptop.run("nmcli networking off")
	l.laptop.await("! ip -4 address show eth0 | grep -q inet")
	l.laptop.run("nmcli networking on")
	l.laptop.awaitLease()
}

// resolved binds each query to the link that named the resolver, so routes alone do not bring it into the tunnel.
func TestHostsResolved(t *testing.T) {
	l := newDebianLab(t)
	l.laptop.startResolved()
	resolvers := []string{natAddress, routerAddress6, routerLinkLocal}
	use := func(resolver string) { l.laptop.run("resolvectl dns %s %s", netlab.Eth, resolver) }
	for _, resolver := range resolvers {
		use(resolver)
		l.wantBare()
	}

	l.setUpServer()
	l.join()
	for _, resolver := range resolvers {
		l.wantCovered("the link's resolver is "+resolver, func() { use(resolver) })
	}
	l.wantCovered("resolved restarts", func() {
		l.laptop.stopService("resolved")
		l.laptop.startResolved()
	})
	for _, resolver := range resolvers {
		use(resolver)
		l.laptop.run("pfshaper pause 5m")
		l.wantBare()
		l.laptop.run("pfshaper pause 0")
		l.wantCovered("a pause has ended, with the resolver "+resolver, func() {})
	}

	l.laptop.run("pfshaper leave")
	l.wantBare()
}

// The server's resolv.conf names only resolved's stub, on loopback.
func TestHostsResolvedOnTheServer(t *testing.T) {
	l := newDebianLab(t)
	l.serverShell.startResolved()
	l.serverShell.run("resolvectl dns eth1 %s", web4)
	l.setUpServer()
	l.join()
	l.wantCovered("the laptop asks for a name", func() {})
}

func TestHostsNetworkd(t *testing.T) {
	l := newDebianLab(t)
	l.laptop.dropAddresses()
	l.laptop.startResolved()
	l.laptop.startNetworkd()
	l.wantBare()

	l.setUpServer()
	l.join()
	l.wantNetworkdSurvived()

	l.laptop.run("pfshaper leave")
	l.wantBare()
}

func TestHostsNetworkManager(t *testing.T) {
	t.Run("resolved", func(t *testing.T) {
		l := newDebianLab(t)
		l.laptop.startResolved()
		testNetworkManager(t, l)
	})
	t.Run("resolv.conf", func(t *testing.T) {
		l := newDebianLab(t)
		l.laptop.run("rm /usr/sbin/resolvconf /etc/resolv.conf") // NetworkManager then writes the file itself
		testNetworkManager(t, l)
	})
}

func testNetworkManager(t *testing.T, l *debianLab) {
	l.setUpServer()
	l.startNetworkManager()
	l.wantBare()
	const files = "find /etc/NetworkManager/conf.d -type f"
	before := l.laptop.run(files)

	l.join()
	l.wantCovered("the connectivity check", l.laptop.awaitOnline)
	l.wantCovered("networking off and on", func() {
		l.toggleNetworking()
		l.laptop.awaitOnline()
	})
	l.wantCovered("the lease is renewed", l.awaitRenewal)
	l.wantCovered("NetworkManager restarts", func() {
		l.laptop.stopService("NetworkManager")
		l.laptop.startService("NetworkManager", "NetworkManager --debug")
		l.laptop.awaitOnline()
	})

	l.laptop.run("pfshaper leave")
	l.wantBare()
	if after := l.laptop.run(files); after != before {
		t.Errorf("after leave, NetworkManager's settings are %q, want %q", after, before)
	}
}
