package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// These tests are for the moments in which the host has changed and the daemon has not yet seen it.

func TestARecreatedDeviceLeaksNothingByDefault(t *testing.T) {
	s := newSite(t)
	private, private6 := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far6, privatePort)
	s.chatter(private)
	s.chatter(private6)
	s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
	d := labtest.Launch(t, s.shaper(slotEachMS, "--wait"))
	s.awaitState("waiting")
	s.wantSize("from the first device to the third", s.record(func() {
		s.check(s.Plug())
		s.reach(private, private6)
		s.replug()
		s.reach(private, private6)
		s.stop(d, syscall.SIGKILL)
		s.replug()
		s.wantSilence("a new device and no daemon")
		s.awaitState("blocked")
	}), fullFrame)

	// Nobody is locked out.
	for _, addr := range []string{netlab.Near4, netlab.Near6} {
		labtest.Must(netlab.Transfer(s.deadline(), s.Far, s.Near, netlab.At(addr, 22), 1000))(t)
	}
	s.stop(s.shape(slotEachMS), syscall.SIGINT)
	s.wantBare("after Ctrl-C", private)
	if tables := s.firewallTables(); len(tables) > 0 {
		t.Errorf("Ctrl-C left the tables %q", tables)
	}
}

func TestANamedDeviceThatIsRecreatedStaysPrivate(t *testing.T) {
	s := newSite(t)
	s.check(s.Near.Forward())
	lan := func(name, subnet string) (send func()) {
		h := labtest.Must(s.lab.Host())(t)
		s.check(netlab.Connect(
			netlab.End{Host: h, Name: netlab.Eth, Addrs: []string{subnet + ".2/24"}},
			netlab.End{Host: s.Near, Name: name, Addrs: []string{subnet + ".1/24"}}))
		s.check(h.Route("0.0.0.0/0", subnet+".1", netlab.Eth))
		return s.datagram(h, netip.AddrPort{}, netlab.At(netlab.Far4, 7), 100)
	}
	lan("lan0", "198.51.100")
	d := s.shape("[[flow]]\nname = 'family'\nin_iface = 'lan0'\n[[flow]]\nname = 'rest'\nmode = 'bypass'\n")
	s.check(s.Near.OnLink("lan0", s.Near.Netlink.LinkDel))

	// A daemon that is stopped never sees the new devices.
	d.Signal(syscall.SIGSTOP)
	family, guests := lan("lan0", "198.51.100"), lan("lan1", "203.0.113")
	if frames := s.record(func() { family(); time.Sleep(200 * time.Millisecond) }).Where(isReal); len(frames) > 0 {
		t.Errorf("from the new lan0, frames by size %v have left", frames.Sizes())
	}
	d.Signal(syscall.SIGCONT)
	s.awaitState("shaping")
	s.wantSize("from lan0", s.catch(1, isReal, family), fullFrame)
	s.eventually(func() error {
		if frames := s.catch(1, isReal, guests); frames[len(frames)-1].Len == fullFrame {
			return errors.New("what comes from lan1 is still private")
		}
		return nil
	})
}

// hooksOutliveDevices reports whether the kernel keeps a firewall hook for a device that does not exist.
func hooksOutliveDevices(t *testing.T, h *netlab.Host) bool {
	const probe = `add table netdev probe; add chain netdev probe c { type filter hook egress device "absent" priority 0; }`
	return labtest.Must(h.Run(labtest.Program(t, "nft"), "--check", probe))(t).Code == 0
}

func TestARecreatedDeviceLetsOutNoRawOrBridgedFrame(t *testing.T) {
	s := newSite(t)
	s.check(s.Near.Bridge("br0"))
	send := func(iface string) {
		s.check(s.Near.Do(func() error {
			fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				return err
			}
			defer unix.Close(fd)
			link, err := s.Near.Netlink.LinkByName(iface)
			if err != nil {
				return err
			}
			frame := append([]byte{255, 255, 255, 255, 255, 255, 2, 0, 0, 0, 0, 9, 0x88, 0xb6}, make([]byte, 86)...)
			err = unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index})
			if errors.Is(err, unix.ENOBUFS) { // it was dropped
				return nil
			}
			return err
		}))
	}
	arrivals := func(iface string) int {
		return s.record(func() { send(iface); time.Sleep(100 * time.Millisecond) }).Sizes()[100]
	}
	s.stop(s.shape(""), syscall.SIGKILL)
	s.replug()
	script(t, s.Near, "%s link set eth0 master br0", labtest.Program(t, "ip"))
	devices := []string{"br0"}
	if hooksOutliveDevices(t, s.Near) {
		devices = append(devices, netlab.Eth)
	}
	for _, iface := range devices {
		if arrivals(iface) > 0 {
			t.Errorf("a frame that was sent on %s has left", iface)
		}
	}
	s.control("unload")
	for _, iface := range devices {
		s.eventually(func() error {
			if arrivals(iface) == 0 {
				return fmt.Errorf("the control, a frame on %s after unload, does not arrive", iface)
			}
			return nil
		})
	}
}

func TestAddressesThatMoveToAnotherPeerGetNoBarePacket(t *testing.T) {
	const behind = "203.0.113.9"
	g := newWGGateway(t)
	first, added := g.client(t, 2), g.client(t, 3)
	labtest.Check(t, errors.Join(first.host.AddAddrs("lo", behind+"/32"), added.host.AddAddrs("lo", behind+"/32")))
	labtest.Check(t, g.host.Route("203.0.113.0/24", "", g.name))
	g.setPeer(t, first.wgDevice, "", first.inner+"/32", "203.0.113.0/24")
	g.connect(t, first)
	probe := reachingProbe(t, g.host, first.host, netlab.At(behind, 4001))
	// The new peer's stream is slower than the probe's, so any packet outside it shows.
	const slow = 20
	d := labtest.Shape(t, g.host, g.name, tunnelConfig(tunnelMTU)+
		fmt.Sprintf("[[flow]]\nname = 'slow'\npeer = %q\nmax_rate = '%dbit'\n", added.key.PublicKey(), slow*tunnelMTU*8))
	defer probe.Stream(tunnelSlots()/2, 200)()

	expectOnlySlots := func(what string, change func()) {
		began := time.Now()
		frames := withoutHandshakes(wireAt(t, g.bridge, func() { change(); aWhile() })).ToPort(added.port)
		if most := int(slow*time.Since(began).Seconds()) + 3; len(frames) == 0 || len(frames) > most {
			t.Errorf("%s: it got %d frames, and has %d slots at most", what, len(frames), most)
		}
	}
	// Each change comes just after a look, which is as long before the next as it can be.
	expectOnlySlots("a peer added inside another's addresses", func() {
		labtest.Must(d.Status())(t)
		g.setPeer(t, added.wgDevice, "192.0.2.3", added.inner+"/32", behind+"/32")
	})
	g.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{{PublicKey: added.key.PublicKey(), ReplaceAllowedIPs: true}}})
	g.setPeer(t, added.wgDevice, "", added.inner+"/32")
	expectOnlySlots("addresses moved to a known peer", func() {
		labtest.Must(d.Status())(t)
		g.setPeer(t, added.wgDevice, "", "203.0.113.0/24")
	})
}

// An OpenVPN under another name is a program that the daemon does not know.
func TestAnUnknownVPNCarriesOnlyWhatHasCover(t *testing.T) {
	const beyond = "203.0.113.9"
	for name, known := range map[string]bool{"openvpn": true, "mesh": false} {
		t.Run(name, func(t *testing.T) {
			p := labtest.Pair(t)
			o := newOpenVPN(t, p.Near)
			o.start(t, p.Far, "--server 10.8.0.0 255.255.255.0 --topology subnet --dh none", openVPNReady)
			link := o.dir + "/" + name
			labtest.Check(t, errors.Join(unix.Symlink(o.program, link), p.Far.AddAddrs("lo", beyond+"/32")))
			o.program = link
			o.start(t, p.Near, "--client --nobind --redirect-gateway def1 --remote "+netlab.Far4, openVPNReady)
			toServer := reachingProbe(t, p.Near, p.Far, netlab.At("10.8.0.1", 4000))
			out := reachingProbe(t, p.Near, p.Far, netlab.At(beyond, 4001))

			// With the unit's capabilities, the daemon cannot see which process holds the device.
			shaper := labtest.Shaper(t, p.Near, "tun0", tunnelConfig(openVPNMTU))
			shaper.Binaries = asUnit(t, "pfshaperd@.service")
			d := labtest.Start(t, shaper)
			awaitWarning(t, d, `far_ends = "one"`, !known)
			expect := expectWithheld
			if known {
				expect = expectCarried
			}
			frames := wireAt(t, p.Far, func() { expectCarried(t, toServer, func() { expect(t, out, aWhile) }) })
			expectConstant(t, "to the server", frames.Where(openVPNData), openVPNFrame, tunnelSlots())
		})
	}
}

func TestOpenVPNsOptionsShowNothingOrAreRefused(t *testing.T) {
	p := labtest.Pair(t)
	o := newOpenVPN(t, p.Near)
	const options = "--passtos --fragment 1000 "
	o.start(t, p.Far, options+"--tls-server --dh none --ifconfig "+netlab.FarInner4+" "+netlab.NearInner4, "link local")
	client := options + "--tls-client --remote " + netlab.Far4 + " --ifconfig " + netlab.NearInner4 + " " + netlab.FarInner4
	first := o.start(t, p.Near, client, openVPNReady)
	marked := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000), netlab.IntOption(unix.IPPROTO_IP, unix.IP_TOS, 0xb8))
	d := labtest.Shape(t, p.Near, "tun0", tunnelConfig(openVPNMTU))
	idle := wireAt(t, p.Far, func() { time.Sleep(300 * time.Millisecond) }).Where(openVPNData)
	busy := wireAt(t, p.Far, func() { expectCarried(t, marked, aWhile) }).Where(openVPNData)
	both := append(idle, busy...)
	if len(idle) == 0 || len(both.Sizes()) != len(idle.Sizes()) || len(outerMarks(both)) != 1 {
		t.Errorf("by size, idle %v and busy %v; the outer marks are %x", idle.Sizes(), busy.Sizes(), outerMarks(both))
	}

	first.Stop(syscall.SIGTERM)
	args := strings.Fields("--dev tun0 --allow-compression yes --compress lz4 --verb 3 --log /dev/stderr --ifconfig 10.8.0.2 10.8.0.1")
	startUntil(t, p.Near, exec.Command(o.program, args...), "link local")
	awaitWarning(t, d, "the VPN compresses", true)
	labtest.Check(t, d.AwaitState(t.Context(), "blocked"))
}
