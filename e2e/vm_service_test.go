//go:build vm

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// The installed package under the guest's real systemd: one instance on Ethernet with lockdown, one on WireGuard.
func TestVMService(t *testing.T) {
	needGuest(t)
	far := labtest.Must(labtest.New(t).Host())(t)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(onMachine(t, "journalctl --no-pager -o short-monotonic -u 'pfshaper*' | cut -c -300 | grep -Ev 'goroutine|: \t|0x' | tail -60"))
		}
		onMachine(t, `dpkg --install "$PFSHAPER_GUEST_DEB"`)
	})
	if started := onMachine(t, "systemctl list-units --no-legend 'pfshaper*'"); started != "" {
		t.Fatalf("installing started %s", started)
	}
	labtest.Check(t, os.WriteFile("/etc/pfshaper/eth0.toml", []byte(tunnelConfig(1514)+"lockdown = true\n"), 0o644))
	labtest.Check(t, os.WriteFile("/etc/pfshaper/wg-home.toml", []byte(tunnelConfig(tunnelMTU)), 0o644))

	// As at boot, the units come up before their devices exist.
	onMachine(t, "systemctl enable --now pfshaper-lockdown@eth0; systemctl enable --now pfshaperd@eth0 pfshaperd@wg-home")
	for _, name := range []string{"eth0", "eth1"} {
		onMachine(t, "ip link add %[1]s type veth peer name %[1]s netns %d", name, pidIn(t, far))
		labtest.Check(t, far.SetUp(name, true))
	}
	labtest.Check(t, far.AddAddrs("eth0", netlab.Far4+"/24"))
	labtest.Check(t, far.AddAddrs("eth1", "203.0.113.2/24"))
	peer, key := newWGDevice(t, far, netlab.TunnelPort, netlab.FarInner4+"/24"), labtest.Must(wgtypes.GeneratePrivateKey())(t)
	peer.setPeer(t, wgDevice{key: key}, "", netlab.NearInner4+"/32")
	probeFromMachine := func(address string) *netlab.Probe {
		probe := labtest.Must(netlab.NewProbe(far, far, netlab.At(address, 4000)))(t)
		probe.Conn = labtest.Must(net.ListenUDP("udp", nil))(t)
		t.Cleanup(func() { probe.Conn.Close() })
		return probe
	}
	plain, tunnelled := probeFromMachine(netlab.Far4), probeFromMachine(netlab.FarInner4)

	mainPID := func(iface string) string { return onMachine(t, "systemctl show -P MainPID pfshaperd@%s", iface) }
	awaitShaping := func(iface, oldPID string, probe *netlab.Probe) {
		t.Helper()
		labtest.Eventually(t, 3*tunnelPatience, func() error {
			time.Sleep(500 * time.Millisecond)
			if status, err := exec.Command("pfshaper", "status", "--iface", iface).CombinedOutput(); err != nil || mainPID(iface) == oldPID {
				return fmt.Errorf("no new daemon shapes %s: %v\n%s", iface, err, status)
			}
			return nil
		})
		labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	}

	var outer netlab.Frames
	frames := wireAt(t, far, func() {
		defer plain.Stream(5, 100)()
		onMachine(t, `ip address add 192.0.2.1/24 dev eth0; ip link set eth0 up
			ip address add 203.0.113.1/24 dev eth1; ip link set eth1 up
			ip link add wg-home type wireguard
			echo %s | wg set wg-home private-key /dev/stdin peer %s endpoint 203.0.113.2:%d allowed-ips 198.51.100.2/32
			ip address add 198.51.100.1/24 dev wg-home; ip link set wg-home up`, key, peer.key.PublicKey(), peer.port)
		awaitShaping("eth0", "", plain)
		awaitShaping("wg-home", "", tunnelled)

		outer = labtest.Record(t, far, netlab.Tap{Iface: "eth1"}, func() {
			defer tunnelled.Stream(5, 100)()
			onMachine(t, "systemctl reload pfshaperd@eth0 pfshaperd@wg-home")
			for _, event := range []string{
				"systemctl restart pfshaperd@eth0 pfshaperd@wg-home",
				"systemctl kill -s KILL pfshaperd@eth0 pfshaperd@wg-home",
				"systemctl kill -s STOP pfshaperd@eth0 pfshaperd@wg-home", // for the watchdog
				`dpkg --install "$PFSHAPER_GUEST_DEB"`,
			} {
				t.Log(event)
				ethernet, tunnel := mainPID("eth0"), mainPID("wg-home")
				onMachine(t, "%s", event)
				awaitShaping("eth0", ethernet, plain)
				awaitShaping("wg-home", tunnel, tunnelled)
			}
		}).Traffic()
	})
	expectConstant(t, "Ethernet", frames, 1514, tunnelSlots())
	expectConstant(t, "WireGuard", withoutHandshakes(outer), wgFrameSize(netlab.Far4), tunnelSlots())
	if refused := onMachine(t, "journalctl -o cat -u 'pfshaper*' | grep -Ei 'not permitted|permission denied|read-only' || true"); refused != "" {
		t.Errorf("the sandbox refused something:\n%s", refused)
	}

	onMachine(t, "dpkg --purge pfshaper")
	left := onMachine(t, "nft list ruleset; ip -o link; tc filter show dev eth0 egress; tc filter show dev eth1 egress; ps; find /etc/systemd")
	if regexp.MustCompile(`\bpfs`).MatchString(left) {
		t.Errorf("purging the package left something:\n%s", left)
	}
	labtest.Check(t, plain.Reach(t.Context(), tunnelPatience))
	labtest.Check(t, tunnelled.Reach(t.Context(), tunnelPatience))
}
