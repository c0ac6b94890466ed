//go:build hosts

package e2e

import (
	"strings"
	"testing"
)

// cookOn follows the first recipe on a machine, with further lines for [Interface].
func (l *debianLab) cookOn(m *machine, name, lines string) {
	l.t.Helper()
	for _, file := range []string{wireGuardFile, firewallFile, sysctlFile, shaperFile} {
		m.configure(file, strings.Replace(l.listing(l.t, file, name), "[Interface]\n", "[Interface]\n"+lines, 1))
	}
	m.run("nft -f %s; sysctl -p %s", firewallFile, sysctlFile)
	m.startService("pfshaperd", "pfshaperd --iface wg0 --wait --rate 1mbit")
	m.await("pfshaper status --iface wg0 | grep -q waiting")
	m.run("wg-quick up wg0 >/var/log/wg-quick.log 2>&1 || { cat /var/log/wg-quick.log; false; }")
	m.await("pfshaper status --iface wg0")
}

func (l *debianLab) cook() {
	l.t.Helper()
	l.cookOn(l.serverShell, "server", "")
	l.cookOn(l.laptop, "laptop", "DNS = "+web4+"\n")
	l.awaitWeb()
}

func TestHostsRecipeNetworkd(t *testing.T) {
	l := newDebianLab(t)
	l.laptop.dropAddresses()
	l.laptop.startResolved()
	l.laptop.startNetworkd()
	l.wantBare()
	l.cook()
	l.wantNetworkdSurvived()
}

func TestHostsRecipeNetworkManager(t *testing.T) {
	l := newDebianLab(t)
	l.laptop.startResolved()
	l.startNetworkManager()
	l.wantBare()
	const file = "/etc/NetworkManager/conf.d/wg0.conf"
	l.laptop.configure(file, l.listing(t, file, "laptop"))
	l.laptop.run("nmcli general reload conf")
	l.cook()
	l.wantCovered("networking off and on", func() {
		l.toggleNetworking()
		l.laptop.awaitOnline()
	})
}

// Both machines have the firewall.
func TestHostsRecipeFirewall(t *testing.T) {
	for _, firewall := range []hostFirewall{ufw, firewalld} {
		t.Run(firewall.name, func(t *testing.T) {
			l := newDebianLab(t)
			firewall.start(l.serverShell)
			firewall.start(l.laptop)
			l.laptop.startResolved()
			l.serverShell.run("%s", strings.ReplaceAll(l.listing(t, firewall.name, "server"), "sudo ", ""))
			l.cook()
			l.wantCovered("both firewalls are reloaded", func() {
				l.serverShell.run("%s", firewall.reloads[0])
				l.laptop.run("%s", firewall.reloads[0])
			})
			l.wantOnlySSH("wg0", admittedPort, refusedPort)
		})
	}
}
