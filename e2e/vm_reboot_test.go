//go:build vm

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// The addresses that scripts/vm/run.sh gives to the guest's two network cards.
const laptopsMAC, hotelsMAC = "02:00:00:00:00:01", "02:00:00:00:00:02"

// laptopFiles make the guest a laptop under systemd-networkd. It knows its router's address from the start, so that
// a leak reaches the cable even while nothing is at the other end.
var laptopFiles = map[string]string{
	"/etc/resolv.conf":                    "nameserver " + natAddress + "\n",
	"/etc/systemd/system/chatter.service": chatterUnit,
	"/etc/systemd/network/eth0.network": "[Match]\nMACAddress=" + laptopsMAC + "\n[Network]\nAddress=192.0.2.2/25\nGateway=" + natAddress +
		"\n[Neighbor]\nAddress=" + natAddress + "\nLinkLayerAddress=" + hotelsMAC + "\n",
	// The guest has no udev. Where /sys is read-only, networkd does not wait for it.
	"/etc/systemd/system/systemd-networkd.service.d/guest.conf": "[Service]\nReadOnlyPaths=/sys\n",
	"/etc/systemd/system/cards.service": "[Unit]\nDefaultDependencies=no\n[Service]\nType=oneshot\n" +
		"ExecStart=/usr/bin/modprobe -a virtio_pci virtio_net\n[Install]\nWantedBy=sysinit.target\n",
}

// The guest itself is the laptop, and talks all through its boots and shutdowns. QEMU records its cable from outside.
// Each run of the test is one boot, and judges the record of the one before.
func TestKernelReboots(t *testing.T) {
	needGuest(t)
	const counter, record = "/var/lib/boots", "/var/lib/pfshaper/setup/cover0.json"
	text, _ := os.ReadFile(counter)
	boot, _ := strconv.Atoi(string(text))
	defer func() {
		if t.Failed() {
			t.Log(onMachine(t, "ip route; systemctl list-units --failed; journalctl --no-pager -o short-monotonic -u 'pfshaper*' -u systemd-networkd | cut -c -250 | tail -60"))
		}
	}()
	if boot == 0 {
		for name, text := range laptopFiles {
			onMachine(t, "mkdir -p $(dirname %s)", name)
			labtest.Check(t, os.WriteFile(name, []byte(text), 0o644))
		}
		onMachine(t, "systemctl enable --now cards; systemctl add-wants multi-user.target systemd-networkd; systemctl start systemd-networkd")
	}
	k, server := plugGuestIn(t)

	switch boot {
	case 0:
		onMachine(t, "for try in $(seq 50); do echo control >/dev/udp/%s/4001 && exit; sleep 0.2; done; false", web4)
		server.run("%s", setupCommand()+serverAddress)
		labtest.Check(t, os.WriteFile("/run/invite", []byte(server.run("pfshaper invite laptop")), 0o600))
		onMachine(t, "pfshaper join /run/invite --cover always --timeout 1m; systemctl enable --now chatter")
		wantGuestCovered(t, k)
	case 1:
		if sent := lastBoot(t); len(sent.ToPort(4001)) == 0 || len(inClear(sent)) > 0 {
			t.Errorf("the cable carried %d packets in clear before join, and %d after it", len(sent.ToPort(4001)), len(inClear(sent)))
		}
		wantGuestCovered(t, k)
		onMachine(t, "cp -p %[1]s /var/lib/backup; truncate -s 100 %[1]s", record)
	case 2:
		if sent := wantOnlyTunnel(t, "in a sound boot"); len(sent) == 0 {
			t.Error("the record of the cable lacks the tunnel")
		}
		time.Sleep(15 * time.Second) // for the units to try again
		wantText(t, "the journal", onMachine(t, "systemctl is-active chatter; %s", journal), "is damaged")
		onMachine(t, "cp -p /var/lib/backup %s", record)
	default:
		wantOnlyTunnel(t, "with a damaged record")
		wantGuestCovered(t, k)
		return
	}
	server.powerOff()
	onMachine(t, "mkdir -p %[2]s; cp -a %[1]s/etc %[1]s/lib %[2]s", server.disk, keptServer)
	labtest.Check(t, errors.Join(os.WriteFile(counter, []byte(strconv.Itoa(boot+1)), 0o600), os.WriteFile("/run/reboot-wanted", nil, 0o600)))
}

// keptServer holds the server's files while the guest reboots.
const keptServer = "/var/lib/test-server"

// plugGuestIn puts the guest in the place of a kitchen's client, and boots the server.
func plugGuestIn(t *testing.T) (kitchen, *machine) {
	t.Helper()
	k := newKitchen(t)
	script(t, k.nat, "ip link delete eth0")
	onMachine(t, "ip link set eth1 netns %d name eth0", pidIn(t, k.nat))
	labtest.Check(t, errors.Join(k.nat.SetUp(netlab.Eth, true), k.nat.AddAddrs(netlab.Eth, natAddress+"/25")))
	newNameServer(t, k.web, web4)
	server := newSystemdMachine(t, web4)
	onMachine(t, "[ ! -d %[1]s ] || cp -a %[1]s/. %[2]s; rm -rf %[1]s", keptServer, server.disk)
	server.bootSystemd(k.server)
	return k, server
}

func wantGuestCovered(t *testing.T, k kitchen) {
	t.Helper()
	onMachine(t, "for try in $(seq 60); do %s && exit; sleep 1; done; false", paired)
	var up netlab.Frames
	arrived := wireAt(t, k.web, func() { up, _ = k.watch(t, func() { time.Sleep(5 * time.Second) }) })
	expectConstant(t, "the guest's cable", up, wgFrameSize(serverAddress), tunnelSlots())
	if len(arrived.ToPort(4000)) == 0 {
		t.Error("nothing came through the tunnel")
	}
}

// lastBoot returns what the laptop sent from its last power-on to its reset.
func lastBoot(t *testing.T) (sent netlab.Frames) {
	t.Helper()
	file := labtest.Must(os.ReadFile("/tests/last-boot.pcap"))(t)
	reader, laptop := labtest.Must(pcapgo.NewReader(bytes.NewReader(file)))(t), labtest.Must(net.ParseMAC(laptopsMAC))(t)
	for {
		data, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return sent
		}
		labtest.Check(t, err)
		if bytes.Equal(data[6:12], laptop) {
			sent = append(sent, netlab.Frame{At: info.Timestamp, Len: info.Length, Data: data})
		}
	}
}

// wantOnlyTunnel allows the last boot the link's upkeep, handshakes and frames for the server. It returns those frames.
func wantOnlyTunnel(t *testing.T, when string) netlab.Frames {
	t.Helper()
	sent := withoutHandshakes(lastBoot(t).Traffic())
	others := map[string]int{}
	for _, f := range sent {
		if h := f.Headers(); !f.Ciphertext() || h.Dst.String() != serverAddress || unshaped(f) {
			others[fmt.Sprintf("%d bytes of protocol %d to %v port %d", f.Len, h.Proto, h.Dst, h.DstPort)]++
		}
	}
	if len(others) > 0 {
		t.Errorf("%s, the laptop sent %v", when, others)
	}
	t.Logf("%s, the laptop sent %d frames", when, len(sent))
	return sent
}
