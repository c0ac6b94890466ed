//go:build tailscale

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/loader"
)

const (
	tailscaleDevice = "tailscale0"
	tailscaleMTU    = 1280
	tailscaleFrame  = 14 + 20 + 8 + 32 + tailscaleMTU
	controlAddress  = starCentre + ":8080"
)

// A tailnet is three real nodes, on direct paths. The centre also runs the coordination server.
type tailnet struct {
	star
	near, far, third tailscaleNode // on the centre and the two leaves
}

type tailscaleNode struct {
	*netlab.Host
	socket       string
	addr4, addr6 string
}

// tailscaleProgram returns the path of one of the programs that "make test-tailscale" builds.
func tailscaleProgram(t *testing.T, name string) string {
	t.Helper()
	dir := os.Getenv("PFSHAPER_TAILSCALE_BIN")
	if dir == "" {
		t.Fatal("PFSHAPER_TAILSCALE_BIN is not set: run 'make test-tailscale'")
	}
	return filepath.Join(dir, name)
}

// newTailnet passes some options to "tailscale up" on the far node.
func newTailnet(t *testing.T, farOptions ...string) tailnet {
	t.Helper()
	n := tailnet{star: newStar(t, 2)}
	startUntil(t, n.centre, exec.Command(tailscaleProgram(t, "control"), controlAddress), "ready")
	n.near, n.far, n.third = joinTailnet(t, n.centre), joinTailnet(t, n.leaves[0], farOptions...), joinTailnet(t, n.leaves[1])
	for _, other := range []tailscaleNode{n.far, n.third} {
		n.near.run(t, "ping", "--until-direct", "-c", "30", other.addr4)
		other.run(t, "ping", "--until-direct", "-c", "30", n.near.addr4)
	}
	return n
}

// joinTailnet starts a tailscaled, which sees an empty /etc and /var/lib, and so cannot change this machine's resolver.
func joinTailnet(t *testing.T, h *netlab.Host, options ...string) tailscaleNode {
	t.Helper()
	dir := labtest.Must(os.MkdirTemp("", "ts"))(t) // a socket's path must be short
	t.Cleanup(func() { os.RemoveAll(dir) })
	node := tailscaleNode{Host: h, socket: filepath.Join(dir, "tailscaled.sock")}
	cmd := exec.Command(labtest.Program(t, "unshare"), "--mount", "sh", "-ec", `mount -t tmpfs none /var/lib; mount -t tmpfs none /etc; exec "$@"`, "sh",
		tailscaleProgram(t, "tailscaled"), "--no-logs-no-support", "--state=mem:", "--statedir="+dir, "--socket="+node.socket, "--tun="+tailscaleDevice)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir}
	startUntil(t, h, cmd, "NeedsLogin")
	node.run(t, append([]string{"up", "--login-server=http://" + controlAddress, "--netfilter-mode=off", "--accept-dns=false", "--accept-routes"}, options...)...)
	node.addr4, node.addr6 = node.run(t, "ip", "-4"), node.run(t, "ip", "-6")
	return node
}

// run runs the tailscale command on the node until it succeeds, since news of the other nodes takes a moment.
func (n tailscaleNode) run(t *testing.T, args ...string) (out string) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		result, err := n.Run(tailscaleProgram(t, "tailscale"), append([]string{"--socket=" + n.socket}, args...)...)
		if out = strings.TrimSpace(result.Out); err == nil && result.Code != 0 {
			err = fmt.Errorf("tailscale %s: %+v", args, result)
		}
		return err
	})
	return out
}

// shape starts a daemon with the unit's capabilities, which must be enough to ask tailscaled.
func (n tailscaleNode) shape(t *testing.T, config string) *netlab.Daemon {
	t.Helper()
	shaper := labtest.Shaper(t, n.Host, tailscaleDevice, config)
	shaper.Binaries = asUnit(t, "pfshaperd@.service")
	return labtest.Launch(t, shaper)
}

// isScout reports whether a frame is one of the dummies by which the re-timer finds a node. Each follows a search, and no traffic.
func isScout(f netlab.Frame) bool {
	inner := f.Len - (tailscaleFrame - tailscaleMTU)
	return inner <= loader.LongestScout && inner%16 == 0
}

// tailscaleData reports whether a frame carries a packet, and is none of Tailscale's path probes.
func tailscaleData(f netlab.Frame) bool { return f.Ciphertext() }

func TestTailscaleCoversEachNodeOrBlocksIt(t *testing.T) {
	n := newTailnet(t, "--advertise-routes=10.3.0.0/24")
	labtest.Check(t, n.far.AddAddrs("lo", "10.3.0.9/32"))
	toSubnet := reachingProbe(t, n.centre, n.far.Host, netlab.At("10.3.0.9", 4002))
	toFar, toFar6 := reachingProbe(t, n.centre, n.far.Host, netlab.At(n.far.addr4, 4000)), reachingProbe(t, n.centre, n.far.Host, netlab.At(n.far.addr6, 4001))
	toThird := reachingProbe(t, n.centre, n.third.Host, netlab.At(n.third.addr4, 4000))

	d := n.near.shape(t, tunnelConfig(tailscaleMTU))
	expectShut(t, d, "each node needs cover of its own", toFar, n.far.Host, tailscaleData)

	// A node's IPv4 address brings its IPv6 one and its subnet along. Packets for MagicDNS must take no slot.
	reconfigure(t, d, vpnRecipe(t, "one node", tailscaleMTU, "100.64.0.2", n.far.addr4))
	labtest.Check(t, d.AwaitShaping(t.Context()))
	labtest.Check(t, toFar.Reach(t.Context(), tunnelPatience)) // the re-timer's scouts go first
	lookUps := labtest.Must(n.centre.UDP(netlab.At(n.near.addr4, 0)))(t)
	for what, during := range map[string]func(){
		"idle": aWhile,
		"busy": func() {
			expectWithheld(t, toThird, func() {
				expectCarried(t, toFar, func() { expectCarried(t, toFar6, func() { expectCarried(t, toSubnet, aWhile) }) })
			})
		},
		"with packets for MagicDNS": func() {
			for range 300 {
				labtest.Must(lookUps.WriteToUDPAddrPort([]byte("?"), netlab.At("100.100.100.100", 53)))(t)
				time.Sleep(5 * time.Millisecond)
			}
		},
	} {
		wire := n.wire(t, tailscaleData, during)
		expectConstant(t, what, wire[0], tailscaleFrame, tunnelSlots())
		if len(wire[1]) > 0 {
			t.Errorf("%s: the third node has no cover, and gets frames by size %v", what, wire[1].Sizes())
		}
	}

	n.near.run(t, "serve", "--bg", "--tcp=8000", "tcp://127.0.0.1:8000")
	awaitWarning(t, d, "would leave unshaped", true)
	labtest.Check(t, d.AwaitState(t.Context(), "blocked"))
}

// useExit makes near use far, which offers to be an exit node, and returns a probe to an address beyond it.
func (n tailnet) useExit(t *testing.T) *netlab.Probe {
	t.Helper()
	const beyond = "203.0.113.9"
	labtest.Check(t, errors.Join(n.far.AddAddrs("lo", beyond+"/32"), n.far.Forward()))
	n.near.run(t, "set", "--exit-node="+n.far.addr4, "--exit-node-allow-lan-access")
	return reachingProbe(t, n.centre, n.far.Host, netlab.At(beyond, 4005))
}

func TestTailscaleExitNode(t *testing.T) {
	n := newTailnet(t, "--advertise-exit-node")
	out := n.useExit(t)
	toExit := reachingProbe(t, n.centre, n.far.Host, netlab.At(n.far.addr4, 4000))
	toThird := reachingProbe(t, n.centre, n.third.Host, netlab.At(n.third.addr4, 4000))

	d := n.near.shape(t, tunnelConfig(tailscaleMTU))
	labtest.Check(t, d.AwaitShaping(t.Context()))
	wire := n.wire(t, tailscaleData, func() {
		expectWithheld(t, toThird, func() { expectCarried(t, out, func() { expectCarried(t, toExit, aWhile) }) })
	})
	expectConstant(t, "to the exit node", wire[0], tailscaleFrame, tunnelSlots())
	if len(wire[1]) > 0 {
		t.Errorf("the third node has no cover, and gets frames by size %v", wire[1].Sizes())
	}

	// Without the exit node the dummies would go nowhere, so its own address is no longer covered.
	n.near.run(t, "set", "--exit-node=")
	expectShut(t, d, "all private traffic is blocked", toExit, n.far.Host, tailscaleData)
}

func TestTailscaleAccessRulesHoldAgainstPacking(t *testing.T) {
	n := newTailnet(t)
	packTo := func(other tailscaleNode) string {
		return "pack = true\n" + vpnRecipe(t, "one node", tailscaleMTU, "100.64.0.2", other.addr4)
	}
	toFar := reachingProbe(t, n.centre, n.far.Host, netlab.At(n.far.addr4, 4000))
	n.near.shape(t, packTo(n.far))
	far := n.far.shape(t, packTo(n.near))
	awaitPacked(t, toFar, n.far.Host, tailscaleDevice)

	n.far.run(t, "set", "--shields-up")
	awaitWarning(t, far, "packing and pairing are off", true)
	fresh := labtest.Must(netlab.NewProbe(n.centre, n.far.Host, netlab.At(n.far.addr4, 4001)))(t)
	wire := n.wire(t, tailscaleData, func() { expectWithheld(t, fresh, aWhile) })
	expectConstant(t, "to the node with its shields up", wire[0], tailscaleFrame, tunnelSlots())

	// What the rules allow still passes, a packet a slot.
	reachingProbe(t, n.far.Host, n.centre, netlab.At(n.near.addr4, 4002))
}

// The laptop names nobody but its exit node, and that finds the laptop from its frames.
func TestTailscalePairsWithItsExitNode(t *testing.T) {
	n := newTailnet(t, "--advertise-exit-node")
	out := n.useExit(t)
	back := reachingProbe(t, n.far.Host, n.centre, netlab.At(n.near.addr4, 4000))
	exit := n.far.shape(t, asksFor(0.5, tailscaleMTU)+tunnelConfig(tailscaleMTU))
	laptop := n.near.shape(t, asksFor(0.25, tailscaleMTU)+tunnelConfig(tailscaleMTU))
	awaitPaired(t, exit, n.near.addr4)
	awaitPaired(t, laptop, n.far.addr4)
	awaitPacked(t, out, n.far.Host, tailscaleDevice)
	awaitPacked(t, back, n.centre, tailscaleDevice)

	var up netlab.Frames
	down := framesFrom(t, n.centre, starLeaf(0), tailscaleData, func() {
		up = n.wire(t, tailscaleData, func() { expectCarried(t, out, func() { expectCarried(t, back, aWhile) }) })[0]
	})
	expectConstant(t, "to the exit node", up, tailscaleFrame, tunnelSlots()/2)
	expectConstant(t, "from the exit node", down, tailscaleFrame, tunnelSlots()/4)

	// An exit node keeps private networks from its users, and must do so for packed packets too.
	labtest.Check(t, n.far.AddAddrs("lo", "10.1.2.3/32"))
	expectWithheld(t, labtest.Must(netlab.NewProbe(n.centre, n.far.Host, netlab.At("10.1.2.3", 4001)))(t), aWhile)
}

// Whatever goes to a node between a change and the daemon's next look must be a constant stream.
func TestTailscaleCoverFollowsAChangeOfExitNode(t *testing.T) {
	n := newTailnet(t, "--advertise-exit-node")
	n.third.run(t, "set", "--advertise-exit-node")
	n.near.run(t, "set", "--exit-node="+n.third.addr4, "--exit-node-allow-lan-access")
	out := n.useExit(t)
	toOld := reachingProbe(t, n.centre, n.far.Host, netlab.At(n.far.addr4, 4000))
	d := n.near.shape(t, tunnelConfig(tailscaleMTU))
	labtest.Check(t, d.AwaitShaping(t.Context()))
	defer out.Stream(tunnelSlots()/4, 200)()
	defer toOld.Stream(tunnelSlots()/2, 200)()

	n.near.run(t, "set", "--exit-node="+n.third.addr4)
	began := time.Now()
	noScout := func(f netlab.Frame) bool { return tailscaleData(f) && !isScout(f) }
	wire := n.wire(t, noScout, aWhile)
	if most := int(tunnelSlots()/8*time.Since(began).Seconds()) + 3; len(wire[0]) > most {
		t.Errorf("the old exit node got %d frames, and its own stream has %d slots at most", len(wire[0]), most)
	}
	if len(wire[1]) == 0 || len(wire[1].Sizes()) != 1 {
		t.Errorf("the new exit node got frames by size %v", wire[1].Sizes())
	}
}
