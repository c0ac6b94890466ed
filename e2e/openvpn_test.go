package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

const openVPNMTU = 1400

// An openVPN starts ends that all show one certificate, and know it by its fingerprint.
type openVPN struct{ program, dir, fingerprint string }

func newOpenVPN(t *testing.T, h *netlab.Host) openVPN {
	t.Helper()
	o := openVPN{program: labtest.Program(t, "openvpn"), dir: t.TempDir()}
	o.fingerprint = script(t, h, `cd %q
		%[2]s req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert
		%[2]s x509 -in cert -noout -fingerprint -sha256 | cut -d= -f2`, o.dir, labtest.Program(t, "openssl"))
	return o
}

// start runs OpenVPN on tun0 with some options of its own, until its log has the given words.
func (o openVPN) start(t *testing.T, h *netlab.Host, options, words string) *netlab.Process {
	t.Helper()
	cmd := exec.Command(o.program, strings.Fields(fmt.Sprintf(`--dev tun0 --tun-mtu %d --disable-dco --cert cert --key key
		--peer-fingerprint %s --data-ciphers AES-256-GCM --verb 3 --log /dev/stderr %s`, openVPNMTU, o.fingerprint, options))...)
	cmd.Dir = o.dir
	return startUntil(t, h, cmd, words)
}

// openVPNData reports whether a frame carries a packet. Its first byte holds the opcode, and in its low three bits the key's number.
func openVPNData(f netlab.Frame) bool {
	payload := f.Headers().Payload
	return len(payload) > 0 && (payload[0]>>3 == 6 || payload[0]>>3 == 9)
}

const openVPNReady = "Sequence Completed"

// connectOpenVPN joins a pair by tun0, with the inner addresses of a netlab.Tunnel and some options at both ends.
func connectOpenVPN(t *testing.T, p netlab.Pair, options string) (near *netlab.Process) {
	t.Helper()
	o := newOpenVPN(t, p.Near)
	server := o.start(t, p.Far, options+" --tls-server --dh none --ifconfig "+netlab.FarInner4+" "+netlab.NearInner4, "link local")
	near = o.start(t, p.Near, options+" --tls-client --remote "+netlab.Far4+" --ifconfig "+netlab.NearInner4+" "+netlab.FarInner4, openVPNReady)
	awaitLog(t, server, openVPNReady)
	return near
}

// OpenVPN is held up for less than the lag, again and again. Without the re-timer each time would leave a gap and a burst.
func TestOpenVPNsStallsDoNotShow(t *testing.T) {
	p := labtest.Pair(t)
	vpn := connectOpenVPN(t, p, "")
	d := labtest.Shape(t, p.Near, "tun0", "retime_lag = '100ms'\n"+tunnelConfig(openVPNMTU))
	aWhile()
	frames := wireAt(t, p.Far, func() {
		for range 20 {
			vpn.Signal(syscall.SIGSTOP)
			time.Sleep(50 * time.Millisecond)
			vpn.Signal(syscall.SIGCONT)
			time.Sleep(10 * time.Millisecond)
		}
	}).Where(openVPNData)
	expectConstant(t, "OpenVPN's data", frames, frames[0].Len, tunnelSlots())
	if report := labtest.Must(d.Status())(t); !bytes.Contains(report.JSON, []byte("on "+netlab.Eth)) {
		t.Errorf("status does not say where the re-timer runs: %s", report.JSON)
	}
}

// A restart gives the client another port, and nothing tells the daemons.
func TestOpenVPNIsFoundAgainAtANewPort(t *testing.T) {
	p := labtest.Pair(t)
	o := newOpenVPN(t, p.Near)
	o.start(t, p.Far, "--server 10.8.0.0 255.255.255.0 --dh none --topology subnet", openVPNReady)
	client := o.start(t, p.Near, "--client --nobind --persist-tun --connect-retry 1 --remote "+netlab.Far4, openVPNReady)
	up, down := reachingProbe(t, p.Near, p.Far, netlab.At("10.8.0.1", 4000)), reachingProbe(t, p.Far, p.Near, netlab.At("10.8.0.2", 4000))
	labtest.Shape(t, p.Far, "tun0", tunnelConfig(openVPNMTU))
	labtest.Shape(t, p.Near, "tun0", tunnelConfig(openVPNMTU))
	before := wireAt(t, p.Near, aWhile).Where(openVPNData)

	client.Signal(syscall.SIGUSR1)
	awaitLog(t, client, "Preserving previous TUN")
	labtest.Check(t, errors.Join(up.Reach(t.Context(), tunnelPatience), down.Reach(t.Context(), tunnelPatience)))
	aWhile()
	after := wireAt(t, p.Near, func() { expectCarried(t, down, func() { expectCarried(t, up, aWhile) }) }).Where(openVPNData)
	expectConstant(t, "to the new port", after, openVPNFrame, tunnelSlots())
	if port := before[0].Headers().DstPort; after[0].Headers().DstPort == port {
		t.Errorf("the client is still at port %d", port)
	}
}

func TestOpenVPNOverTCPIsBlocked(t *testing.T) {
	p := labtest.Pair(t)
	o := newOpenVPN(t, p.Near)
	o.start(t, p.Far, "--proto tcp4-server --tls-server --dh none --ifconfig "+netlab.FarInner4+" "+netlab.NearInner4, "Listening")
	addresses := " --ifconfig " + netlab.NearInner4 + " " + netlab.FarInner4
	o.start(t, p.Near, "--proto tcp4-client --tls-client --remote "+netlab.Far4+addresses, openVPNReady)
	probe := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000))
	d := labtest.Shape(t, p.Near, "tun0", tunnelConfig(openVPNMTU))
	expectWithheld(t, probe, func() { awaitWarning(t, d, "with retime = false it passes", true) })
	labtest.Check(t, d.AwaitState(t.Context(), "blocked"))
	reconfigure(t, d, "retime = false\n"+tunnelConfig(openVPNMTU))
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
}

func TestOpenVPNAcrossRekey(t *testing.T) {
	const mtu = openVPNMTU
	p := labtest.Pair(t)
	connectOpenVPN(t, p, "--reneg-sec 2")
	probe := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000))
	labtest.Shape(t, p.Near, "tun0", tunnelConfig(mtu))

	var frames netlab.Frames
	answers := wireAt(t, p.Near, func() {
		frames = wireAt(t, p.Far, func() {
			aWhile()
			expectCarried(t, probe, func() { time.Sleep(5 * time.Second) })
		}).Where(openVPNData)
	}).Where(openVPNData)

	keys := map[byte]bool{}
	for _, f := range frames {
		keys[f.Headers().Payload[0]&7] = true
	}
	if len(keys) < 2 {
		t.Fatalf("the capture shows %d keys, so there was no rekey", len(keys))
	}
	expectConstant(t, "OpenVPN's data", frames, max(frames[0].Len, mtu), tunnelSlots())
	if len(answers) > 0 {
		t.Errorf("the stock peer answered the dummies: frames by size %v", answers.Sizes())
	}
}

// An openVPNServer has two clients, which are connected.
type openVPNServer struct {
	star
	inner    []string        // the clients' tunnel addresses
	up, down []*netlab.Probe // from each client, and to it
}

func newOpenVPNServer(t *testing.T, topology string) openVPNServer {
	t.Helper()
	s := openVPNServer{star: newStar(t, 2)}
	s.inner = map[string][]string{"subnet": {"10.8.0.2", "10.8.0.3"}, "net30": {"10.8.0.6", "10.8.0.10"}}[topology]
	o := newOpenVPN(t, s.centre)
	o.start(t, s.centre, "--server 10.8.0.0 255.255.255.0 --dh none --duplicate-cn --topology "+topology, openVPNReady)
	for i, client := range s.leaves {
		o.start(t, client, "--client --nobind --remote "+starCentre, openVPNReady)
		s.up = append(s.up, reachingProbe(t, client, s.centre, netlab.At("10.8.0.1", uint16(4000+i))))
		s.down = append(s.down, reachingProbe(t, s.centre, client, netlab.At(s.inner[i], 4000)))
	}
	return s
}

// openVPNFrame is the length of the Ethernet frame that carries a full packet between a server and its client.
const openVPNFrame = 14 + 20 + 8 + 24 + openVPNMTU

func TestOpenVPNServerCoversEachClientOrBlocksIt(t *testing.T) {
	for _, topology := range []string{"subnet", "net30"} {
		t.Run(topology, func(t *testing.T) {
			s := newOpenVPNServer(t, topology)

			// With no flows the first client has all the cover, and the second gets nothing.
			d := labtest.Shape(t, s.centre, "tun0", tunnelConfig(openVPNMTU))
			awaitWarning(t, d, "give each far end a flow", true)
			wire := s.wire(t, openVPNData, func() {
				expectWithheld(t, s.down[1], func() { expectCarried(t, s.down[0], aWhile) })
			})
			expectConstant(t, "to the first client", wire[0], openVPNFrame, tunnelSlots())
			if len(wire[1]) > 0 {
				t.Errorf("the second client has no cover, and gets frames by size %v", wire[1].Sizes())
			}

			// The recipe gives each half the rate, whether or not the other downloads.
			config := vpnRecipe(t, "the OpenVPN server", openVPNMTU, "10.8.0.2", s.inner[0], "10.8.0.3", s.inner[1])
			reconfigure(t, d, config)
			labtest.Check(t, s.down[1].Reach(t.Context(), tunnelPatience)) // the re-timer's scouts go first
			for what, during := range map[string]func(){"idle": aWhile, "while the second downloads": func() {
				ctx, size := labtest.Context(t, tunnelPatience), int64(tunnelSlots()*openVPNMTU/2)
				labtest.Must(netlab.Transfer(ctx, s.centre, s.leaves[1], netlab.At(s.inner[1], 4002), size))(t)
			}} {
				for i, frames := range s.wire(t, openVPNData, during) {
					expectConstant(t, fmt.Sprintf("to client %d, %s", i+1, what), frames, openVPNFrame, tunnelSlots()/2)
				}
			}

			// A client has one far end, and needs no flows.
			client := labtest.Shape(t, s.leaves[1], "tun0", tunnelConfig(openVPNMTU))
			awaitWarning(t, client, inboundWarning, false)
			back := framesFrom(t, s.centre, starLeaf(1), openVPNData, func() { expectCarried(t, s.up[1], aWhile) })
			expectConstant(t, "from the second client", back, openVPNFrame, tunnelSlots())
		})
	}
}

// Each client's packets must be packed into its own frames only.
func TestOpenVPNServerPacksForEachClient(t *testing.T) {
	s := newOpenVPNServer(t, "subnet")
	const pack = "pack = true\n"
	labtest.Shape(t, s.centre, "tun0", pack+vpnRecipe(t, "the OpenVPN server", openVPNMTU))
	labtest.Shape(t, s.leaves[0], "tun0", pack+tunnelConfig(openVPNMTU))
	awaitPacked(t, s.down[0], s.leaves[0], "tun0")
	awaitPacked(t, s.up[0], s.centre, "tun0")

	// The second client is stock, so its packets arrive only if they are not packed.
	strays := labtest.Record(t, s.leaves[0], netlab.Tap{Iface: "tun0", Snap: openVPNMTU}, func() {
		expectCarried(t, s.down[0], func() { expectCarried(t, s.down[1], aWhile) })
	}).Where(func(f netlab.Frame) bool { return bytes.Contains(f.Data, netip.MustParseAddr(s.inner[1]).AsSlice()) })
	if len(strays) > 0 {
		t.Errorf("%d frames for the first client hold the second's address", len(strays))
	}
}

func TestOpenVPNServerFindsClientsThatPair(t *testing.T) {
	for _, topology := range []string{"subnet", "net30"} {
		t.Run(topology, func(t *testing.T) {
			s := newOpenVPNServer(t, topology)
			server := labtest.Shape(t, s.centre, "tun0", "follow = false\n"+vpnRecipe(t, "a server whose clients pair", openVPNMTU))

			// The second client asks for a quarter, and the first, which is stock, gets nothing.
			labtest.Shape(t, s.leaves[1], "tun0", asksFor(0.25, openVPNMTU)+tunnelConfig(openVPNMTU))
			awaitPaired(t, server, s.inner[1])
			awaitPacked(t, s.up[1], s.centre, "tun0")
			awaitPacked(t, s.down[1], s.leaves[1], "tun0")
			wire := s.wire(t, openVPNData, func() { expectWithheld(t, s.down[0], func() { expectCarried(t, s.down[1], aWhile) }) })
			expectConstant(t, "to the client that pairs", wire[1], openVPNFrame, tunnelSlots()/4)
			if len(wire[0]) > 0 {
				t.Errorf("the stock client has no cover, and gets frames by size %v", wire[0].Sizes())
			}

			// Once the first pairs too, it gets what the second leaves.
			labtest.Shape(t, s.leaves[0], "tun0", asksFor(1, openVPNMTU)+tunnelConfig(openVPNMTU))
			awaitPaired(t, server, s.inner...)
			awaitPacked(t, s.down[0], s.leaves[0], "tun0")
			wire = s.wire(t, openVPNData, func() { expectCarried(t, s.down[0], aWhile) })
			expectConstant(t, "to the first client", wire[0], openVPNFrame, tunnelSlots()*3/4)
			expectConstant(t, "to the second client", wire[1], openVPNFrame, tunnelSlots()/4)
		})
	}
}
