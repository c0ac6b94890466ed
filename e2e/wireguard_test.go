package e2e

import (
	"encoding/binary"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// inGuest is true under "make test-kernels". There the tunnel tests use the kernel's WireGuard in place of
// wireguard-go, and a lower rate, since the CPU is emulated.
var inGuest = os.Getenv("PFSHAPER_GUEST_DEB") != ""

const (
	tunnelMTU      = 1420
	tunnelPatience = 20 * time.Second
)

// tunnelSlots is the number of slots a second that the tunnel tests shape at.
func tunnelSlots() float64 {
	if inGuest {
		return 60
	}
	return 400
}

// tunnelRate is the setting that gives tunnelSlots frames of a size.
func tunnelRate(frameSize int) string {
	return fmt.Sprintf("rate = \"%.0fbit\"\n", tunnelSlots()*float64(frameSize)*8)
}

// tunnelConfig leaves the deadline so long that a busy machine drops nothing.
func tunnelConfig(frameSize int) string { return tunnelRate(frameSize) + "max_delay = \"1s\"\n" }

// A wgDevice is a stock WireGuard device.
type wgDevice struct {
	host *netlab.Host
	name string
	port uint16
	key  wgtypes.Key // the private one
}

func newWGDevice(t *testing.T, h *netlab.Host, port uint16, addrs ...string) wgDevice {
	t.Helper()
	w := wgDevice{h, fmt.Sprint("wg", port), port, labtest.Must(wgtypes.GeneratePrivateKey())(t)}
	if inGuest {
		labtest.Check(t, h.Netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: netlink.LinkAttrs{Name: w.name, MTU: tunnelMTU}}))
		labtest.Check(t, h.AddAddrs(w.name, addrs...))
	} else {
		w.name = labtest.Must(h.WireGuard(port, addrs...))(t).Name
	}
	w.configure(t, wgtypes.Config{PrivateKey: &w.key, ListenPort: new(int(port))})
	labtest.Check(t, h.SetUp(w.name, true))
	return w
}

func (w wgDevice) configure(t *testing.T, config wgtypes.Config) {
	t.Helper()
	labtest.Check(t, w.host.Do(func() error {
		client, err := wgctrl.New()
		if err != nil {
			return err
		}
		defer client.Close()
		return client.ConfigureDevice(w.name, config)
	}))
}

// setPeer adds or updates a peer. With no address ("") its endpoint is left as it is.
func (w wgDevice) setPeer(t *testing.T, peer wgDevice, address string, allowed ...string) {
	t.Helper()
	config := wgtypes.PeerConfig{PublicKey: peer.key.PublicKey()}
	if address != "" {
		config.Endpoint = net.UDPAddrFromAddrPort(netlab.At(address, peer.port))
	}
	for _, text := range allowed {
		_, prefix, err := net.ParseCIDR(text)
		labtest.Check(t, err)
		config.AllowedIPs = append(config.AllowedIPs, *prefix)
	}
	w.configure(t, wgtypes.Config{Peers: []wgtypes.PeerConfig{config}})
}

// expireSessions makes the device's next packet start a handshake, as two minutes of use would.
// Its present sessions still receive.
func (w wgDevice) expireSessions(t *testing.T) {
	t.Helper()
	w.configure(t, wgtypes.Config{PrivateKey: new(labtest.Must(wgtypes.GeneratePrivateKey())(t))})
	w.configure(t, wgtypes.Config{PrivateKey: &w.key})
}

// A wgTunnel joins a pair of hosts, and has had its handshake.
type wgTunnel struct {
	netlab.Pair
	near, far wgDevice
	up, down  *netlab.Probe // through the tunnel, from Near and from Far
}

// newWGTunnel makes a tunnel to one of Far's addresses. Inside it has IPv4, IPv6 or both.
func newWGTunnel(t *testing.T, outer string, inside4, inside6 bool) wgTunnel {
	t.Helper()
	w := wgTunnel{Pair: labtest.Pair(t)}
	var nearAddrs, farAddrs, nearOnly, farOnly []string
	var near, far string
	add := func(n, f, subnet, single string) {
		near, far = n, f
		nearAddrs, farAddrs = append(nearAddrs, n+subnet), append(farAddrs, f+subnet)
		nearOnly, farOnly = append(nearOnly, n+single), append(farOnly, f+single)
	}
	if inside6 {
		add(netlab.NearInner6, netlab.FarInner6, "/64", "/128")
	}
	if inside4 {
		add(netlab.NearInner4, netlab.FarInner4, "/24", "/32")
	}
	labtest.Check(t, w.Near.Segment(netlab.Eth))
	labtest.Check(t, w.Far.Segment(netlab.Eth))
	w.near, w.far = newWGDevice(t, w.Near, 51821, nearAddrs...), newWGDevice(t, w.Far, 51822, farAddrs...)
	w.far.setPeer(t, w.near, "", nearOnly...)
	w.near.setPeer(t, w.far, outer, farOnly...)
	w.up, w.down = reachingProbe(t, w.Near, w.Far, netlab.At(far, 4000)), reachingProbe(t, w.Far, w.Near, netlab.At(near, 4000))
	return w
}

// reachingProbe returns a probe that has got a datagram through.
func reachingProbe(t *testing.T, from, to *netlab.Host, dst netip.AddrPort, options ...netlab.SocketOption) *netlab.Probe {
	t.Helper()
	probe := labtest.Must(netlab.NewProbe(from, to, dst, options...))(t)
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	return probe
}

// expectCarried runs a light stream through a probe during a call, and checks that all of it arrives in order.
func expectCarried(t *testing.T, probe *netlab.Probe, during func()) {
	t.Helper()
	before := probe.Settle(300 * time.Millisecond)
	stop := probe.Stream(tunnelSlots()/10, 200)
	during()
	stop()
	labtest.Eventually(t, 5*time.Second, func() error {
		if now := probe.Tally(); now.Sent == before.Sent || now.Lost() > before.Lost() || now.Reordered > before.Reordered || now.Damaged > 0 {
			return fmt.Errorf("the stream was not carried whole: before it %+v, after it %+v", before, now)
		}
		return nil
	})
}

// aWhile is long enough for expectConstant to judge.
func aWhile() {
	if inGuest {
		time.Sleep(1500 * time.Millisecond)
	}
	time.Sleep(1200 * time.Millisecond)
}

// wireAt returns what arrives on a host's Ethernet device during a call, without the link's upkeep.
func wireAt(t *testing.T, h *netlab.Host, during func()) netlab.Frames {
	t.Helper()
	return labtest.Record(t, h, netlab.Tap{Iface: netlab.Eth}, during).Traffic()
}

// withoutHandshakes leaves out WireGuard's handshakes and keepalives, which no shaper can see.
func withoutHandshakes(frames netlab.Frames) netlab.Frames {
	sizes := map[byte]int{1: 148, 2: 92, 4: 32} // by the message's type
	return frames.Where(func(f netlab.Frame) bool {
		h := f.Headers()
		if h.SrcPort == 0 || len(h.Payload) == 0 {
			return true
		}
		return sizes[h.Payload[0]] != f.Len-(len(f.Data)-len(h.Payload))
	})
}

// expectConstant checks for one size and a rate. It takes a median, which a stall of the machine does not move.
func expectConstant(t *testing.T, what string, frames netlab.Frames, size int, perSecond float64) {
	t.Helper()
	if sizes := frames.Sizes(); len(sizes) != 1 || sizes[size] == 0 {
		t.Errorf("%s: frames by size %v, want only %d", what, sizes, size)
	}
	const run = 20 // frames whose time is one sample
	var rates []float64
	for i := run; i < len(frames); i++ {
		rates = append(rates, run/frames[i].At.Sub(frames[i-run].At).Seconds())
	}
	if len(rates) == 0 {
		t.Fatalf("%s: only %d frames, want %.0f a second", what, len(frames), perSecond)
	}
	slices.Sort(rates)
	tolerance := 0.1
	if inGuest {
		tolerance = 0.3
	}
	if got := rates[len(rates)/2]; math.Abs(got/perSecond-1) > tolerance {
		t.Errorf("%s: %.0f frames a second, want %.0f", what, got, perSecond)
	}
}

// wgFrameSize is the length of the Ethernet frame that carries a full packet to an outer address.
func wgFrameSize(outer string) int {
	const ethernet, udp, wireGuard = 14, 8, 32
	if netip.MustParseAddr(outer).Is4() {
		return ethernet + 20 + udp + wireGuard + tunnelMTU
	}
	return ethernet + 40 + udp + wireGuard + tunnelMTU
}

// wgSessions returns the receivers' indices in the data messages, of which each session has its own.
func wgSessions(frames netlab.Frames) map[uint32]bool {
	sessions := map[uint32]bool{}
	for _, f := range frames.Where(netlab.Frame.Ciphertext) {
		sessions[binary.LittleEndian.Uint32(f.Headers().Payload[4:])] = true
	}
	return sessions
}

// awaitWarning waits until status has a warning with the given words, or no longer has one.
func awaitWarning(t *testing.T, d *netlab.Daemon, words string, want bool) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		status, err := d.Status()
		if err == nil && strings.Contains(strings.Join(status.Warnings, "\n"), words) != want {
			time.Sleep(200 * time.Millisecond)
			err = fmt.Errorf("a warning with %q is wanted: %v; the warnings are %q", words, want, status.Warnings)
		}
		return err
	})
}

// script runs shell commands on a host, and returns what they print.
func script(t *testing.T, h *netlab.Host, format string, args ...any) string {
	t.Helper()
	text := fmt.Sprintf(format, args...)
	result := labtest.Must(h.Run("sh", "-ec", text))(t)
	if result.Code != 0 {
		t.Fatalf("exit code %d from:\n%s\n%s%s", result.Code, text, result.Out, result.Err)
	}
	return result.Out
}
