//go:build vm

package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/host"
)

// needGuest keeps a test that changes the whole machine off any but the one that "make test-kernels" boots.
func needGuest(t *testing.T) {
	t.Helper()
	if !inGuest {
		t.Skip("runs only in the guest of 'make test-kernels'")
	}
}

// onMachine runs shell commands in the guest's own namespace, and returns what they print.
func onMachine(t *testing.T, format string, args ...any) string {
	t.Helper()
	text := fmt.Sprintf(format, args...)
	out, err := exec.Command("sh", "-ec", text).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", text, err, out)
	}
	return strings.TrimSpace(string(out))
}

// pidIn returns a process on the host, by which other programs can name its namespace.
func pidIn(t *testing.T, h *netlab.Host) int {
	t.Helper()
	return labtest.Must(h.Start(exec.Command("sleep", "3600")))(t).PID()
}

// idleThenBusy leaves a link idle, and then sends datagrams and a TCP stream over it.
func idleThenBusy(t *testing.T, from, to *netlab.Host, address string) func() {
	return func() {
		aWhile()
		expectCarried(t, reachingProbe(t, from, to, netlab.At(address, 4000)), func() {
			labtest.Must(netlab.Transfer(labtest.Context(t, tunnelPatience), from, to, netlab.At(address, 4001), 100_000))(t)
		})
	}
}

func TestVMEthernet(t *testing.T) {
	needGuest(t)
	p := labtest.Pair(t)
	labtest.Shape(t, p.Near, netlab.Eth, tunnelConfig(1514))
	expectConstant(t, "Ethernet", wireAt(t, p.Far, idleThenBusy(t, p.Near, p.Far, netlab.Far6)), 1514, tunnelSlots())
}

func TestVMHookFitsTheKernel(t *testing.T) {
	needGuest(t)
	p := labtest.Pair(t)
	labtest.Shape(t, p.Near, netlab.Eth, tunnelConfig(1514))
	filters := script(t, p.Near, "tc filter show dev eth0 egress")
	if lacksTCX := strings.HasPrefix(onMachine(t, "uname -r"), "6.1."); lacksTCX != (filters != "") {
		t.Errorf("clsact is for kernels without tcx, and only those; the filters are %q", filters)
	}
}

func TestVMVLANTrunk(t *testing.T) {
	needGuest(t)
	p := labtest.Pair(t)
	for n, h := range []*netlab.Host{p.Near, p.Far} {
		script(t, h, "ip link add link eth0 vlan7 type vlan id 7; ip address add 198.51.100.%d/24 dev vlan7; ip link set vlan7 up", n+1)
	}
	labtest.Shape(t, p.Near, netlab.Eth, tunnelConfig(1518))
	frames := wireAt(t, p.Far, func() {
		idleThenBusy(t, p.Near, p.Far, netlab.FarInner4)()
		idleThenBusy(t, p.Near, p.Far, netlab.Far4)()
	})
	expectConstant(t, "tagged and untagged", frames, 1518, tunnelSlots())
}

func TestVMDevicesThatSpoilDummies(t *testing.T) {
	needGuest(t)
	s := newSite(t)
	script(t, s.Near, `ip link add link eth0 ipvlan0 type ipvlan mode l3; ip link set ipvlan0 up
		ip tunnel add gre1 mode gre local %s remote %s; ip address add 198.51.100.1/24 dev gre1; ip link set gre1 up`, netlab.Near4, netlab.Far4)
	s.wantRefusal(labtest.Shaper(t, s.Near, "ipvlan0", ""), 2, "mode l2")

	s.wantRefusal(labtest.Shaper(t, s.Near, "gre1", tunnelConfig(1476)), 2, "ttl 64")
	script(t, s.Near, "ip tunnel change gre1 ttl 64")
	labtest.Shape(t, s.Near, "gre1", tunnelConfig(1476))
	isGRE := func(f netlab.Frame) bool { return f.Headers().Proto == unix.IPPROTO_GRE }
	if ttl := s.catch(1, isGRE, func() {})[0].Data[22]; ttl != 64 {
		t.Errorf("after the advice, dummies have a TTL of %d outside", ttl)
	}
}

func TestVMMACsec(t *testing.T) {
	needGuest(t)
	p := labtest.Pair(t)
	for n, h := range []*netlab.Host{p.Near, p.Far} {
		script(t, h, `ip link add link eth0 macsec0 type macsec sci %[1]d encrypt on
			ip macsec add macsec0 tx sa 0 pn 1 on key 0%[1]d %032[1]d
			ip macsec add macsec0 rx sci %[2]d
			ip macsec add macsec0 rx sci %[2]d sa 0 pn 1 on key 0%[2]d %032[2]d
			echo 1 >/proc/sys/net/ipv6/conf/macsec0/disable_ipv6
			ip address add 198.51.100.%[1]d/24 dev macsec0
			ip link set macsec0 up`, n+1, 2-n)
	}
	labtest.Check(t, p.Near.Route("0.0.0.0/0", netlab.FarInner4, "macsec0"))
	reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4009))
	labtest.Shape(t, p.Near, "macsec0", tunnelConfig(1514-32))

	const encryptedARP = 42 + 32
	frames := wireAt(t, p.Far, idleThenBusy(t, p.Near, p.Far, netlab.FarInner4)).Where(func(f netlab.Frame) bool { return f.Len != encryptedARP })
	expectConstant(t, "MACsec", frames, 1514, tunnelSlots())
	if clear := frames.Where(func(f netlab.Frame) bool { return f.Headers().EtherType != 0x88e5 }); len(clear) > 0 {
		t.Errorf("%d frames were not encrypted", len(clear))
	}
}

func TestVMWiFi(t *testing.T) {
	needGuest(t)
	lab, dir := labtest.New(t), t.TempDir()
	station, ap, air := labtest.Must(lab.Host())(t), labtest.Must(lab.Host())(t), labtest.Must(lab.Host())(t)
	onMachine(t, "modprobe mac80211_hwsim radios=2; iw phy phy0 set netns %d; iw phy phy1 set netns %d; ip link set hwsim0 netns %d",
		pidIn(t, station), pidIn(t, ap), pidIn(t, air))
	labtest.Check(t, air.SetUp("hwsim0", true))
	run := func(h *netlab.Host, config string, command ...string) {
		path := filepath.Join(dir, command[0])
		labtest.Check(t, os.WriteFile(path, []byte(config), 0o600))
		labtest.Must(h.Start(exec.Command(command[0], append(command[1:], path)...)))(t)
	}
	labtest.Check(t, station.Sysctl("net/ipv6/conf/wlan0/disable_ipv6", "1"))
	psk := strings.Repeat("5a", 32)
	run(ap, "interface=wlan1\nssid=test\nhw_mode=g\nchannel=1\nwmm_enabled=1\nwpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_psk="+psk+"\n", "hostapd")
	run(station, "network={\nssid=\"test\"\nscan_freq=2412\npsk="+psk+"\n}\n", "wpa_supplicant", "-i", "wlan0", "-c")
	labtest.Check(t, ap.AddAddrs("wlan1", netlab.Far4+"/24"))
	labtest.Check(t, station.AddAddrs("wlan0", netlab.Near4+"/24"))
	probe := labtest.Must(netlab.NewProbe(station, ap, netlab.At(netlab.Far4, 4009)))(t)
	labtest.Check(t, probe.Reach(t.Context(), 3*tunnelPatience))
	labtest.Check(t, station.Do(func() error {
		device, err := host.Gather("wlan0", "", nil)
		want := labtest.Must(ap.Netlink.LinkByName("wlan1"))(t).Attrs().HardwareAddr
		if got := host.DummyDestination(device); err == nil && got != [6]byte(want) {
			t.Errorf("with no gateway dummies go to %x, want the access point, %v", got, want)
		}
		return err
	}))
	labtest.Check(t, station.Route("0.0.0.0/0", netlab.Far4, "wlan0"))
	labtest.Shape(t, station, "wlan0", tunnelConfig(1514))

	// Left alone, a voice DSCP would choose another traffic class, which is readable on the air.
	voice := reachingProbe(t, station, ap, netlab.At(netlab.Far4, 4008), netlab.IntOption(unix.IPPROTO_IP, unix.IP_TOS, 0xb8))
	heard := labtest.Record(t, air, netlab.Tap{Iface: "hwsim0"}, func() {
		expectCarried(t, voice, idleThenBusy(t, station, ap, netlab.Far4))
	})
	const qosData, toAP, protected, overhead, arp = 0x88, 0x01, 0x40, 26 + 8 + 8 + 8, 28 // headers: 802.11, CCMP, LLC, MIC
	var data netlab.Frames
	visible := map[string]int{}
	for _, f := range heard {
		radiotap := int(binary.LittleEndian.Uint16(f.Data[2:]))
		head := f.Data[radiotap:]
		if f.Len -= radiotap; head[0] == qosData && head[1]&toAP != 0 && f.Len != overhead+arp {
			data = append(data, f)
			visible[fmt.Sprintf("protected %v, addresses %x, class %d", head[1]&protected != 0, head[4:22], head[24]&15)]++
		}
	}
	expectConstant(t, "on the air", data, overhead+1500, tunnelSlots())
	if len(visible) != 1 || !strings.Contains(fmt.Sprint(visible), "protected true") {
		t.Errorf("the frames' readable headers must be alike and say protected: %v", visible)
	}
}
