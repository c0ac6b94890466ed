package selftest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/cli"
)

// defaultRate is the daemon's on Ethernet. On a tunnel it has none, but here cover costs nothing.
const defaultRate = "20mbit"

// A rig is a sender, its daemon, the far end, and an eavesdropper.
type rig struct {
	Options
	pair      netlab.Pair
	tunnel    netlab.Tunnel // if WireGuard makes it
	tap       netlab.End    // where the eavesdropper sees what arrives from the sender
	daemon    *netlab.Daemon
	farDaemon *netlab.Daemon // nil unless the ends are paired
	plan      netlab.Status

	conn            *net.UDPConn
	targets         []target
	framesPerSecond float64 // of all private flows
	sentBytes       int     // of all the watermarks' packets
}

// A target is the way into one private flow.
type target struct {
	dst  netip.AddrPort
	upTo float64 // the frames a second of this flow and all before it
}

func newRig(ctx context.Context, lab *netlab.Lab, o Options) (r *rig, err error) {
	r = &rig{Options: o}
	if err := r.connect(lab); err != nil {
		return nil, err
	}
	shaper, far := netlab.Shaper{Binaries: o.Binaries, Host: r.pair.Near, Iface: netlab.Eth, Config: o.Config.text}, netlab.Far4
	if o.Tunnel {
		far = netlab.FarInner4
		if err := r.openTunnel(ctx, &shaper); err != nil {
			return nil, err
		}
	}
	if o.Rate != "" {
		shaper.Args = []string{"--rate", o.Rate}
	} else if !o.Config.hasRate {
		shaper.Args = []string{"--rate", defaultRate}
	}
	if o.Batched {
		shaper.Args = append(shaper.Args, "--batched")
	}
	if o.Host != "" {
		shaper.Args = append(shaper.Args, "--host", o.Host)
	}
	if r.daemon, err = shaper.Start(ctx); err != nil {
		return nil, r.refusal(err)
	}
	if o.TLS {
		if err := r.tunnel.UseTLS(ctx, r.daemon); err != nil {
			return nil, err
		}
	}
	if err := r.awaitPair(ctx); err != nil {
		return nil, err
	}
	if r.plan, err = r.daemon.Status(); err != nil {
		return nil, err
	}
	if (o.Standby || o.TLS) && len(r.plan.Peers) == 1 {
		r.plan.FrameSize = r.plan.Peers[0].FrameSize
	}
	r.plan.SlotNS = float64(r.plan.FrameSize) * 8e9 / r.plan.RateBPS // unrounded, or the grid would drift
	if err := r.aim(far); err != nil {
		return nil, err
	}
	if r.conn, err = r.pair.Near.UDP(netlab.At("0.0.0.0", 0)); err != nil {
		return nil, err
	}
	if o.Inline || o.Pair {
		return r, nil
	}
	return r, dropAtIngress(r.pair.Far, netlab.Eth)
}

// openTunnel makes the tunnel and its far end, and fits the sender's shaper to them.
func (r *rig) openTunnel(ctx context.Context, near *netlab.Shaper) (err error) {
	far := netlab.Shaper{Binaries: r.Binaries, Host: r.pair.Far}
	if r.VPN != nil {
		near.Iface = r.VPN(r.pair)
		far.Iface = near.Iface
	} else {
		if r.tunnel, err = r.pair.Tunnel(ctx); err != nil {
			return err
		}
		near.Iface, far.Iface = r.tunnel.Near.Name, r.tunnel.Far.Name
	}
	if r.TLS {
		near.Env, far.Env = netlab.CarrierEnv(netlab.Far4)
	}
	if r.Pair {
		near.Config, err = r.startFarDaemon(ctx, far)
	}
	return err
}

// refusal passes on a daemon's complaint about its flags or its configuration, under the user's name for the file.
func (r *rig) refusal(err error) error {
	if r.daemon == nil || r.daemon.Process == nil || !r.daemon.Exited() {
		return err
	}
	if result, _ := r.daemon.Wait(time.Second); result.Code == cli.ExitUsage {
		message := strings.TrimPrefix(strings.TrimSpace(result.Err), "pfshaperd: ")
		if !r.Tunnel && r.Config.forTunnel {
			message += " (selftest shapes one with --tunnel)"
		}
		// The lines are those of the fitted copy, not the user's.
		place := regexp.MustCompile(regexp.QuoteMeta(r.daemon.ConfigFile) + `(, line \d+)?`)
		return cli.Usage(errors.New(place.ReplaceAllLiteralString(message, r.Config.name())))
	}
	return err
}

// aim finds the private flows that run on this host.
func (r *rig) aim(far string) error {
	listening := map[uint16]bool{}
	for _, flow := range r.plan.Flows {
		port := r.Config.port(flow.Name)
		if flow.Mode != "private" || flow.G == 0 || flow.Elsewhere {
			continue
		}
		r.framesPerSecond += float64(flow.G) / float64(flow.Tau) * 1e9 / r.plan.SlotNS
		dst := netlab.At(far, port)
		r.targets = append(r.targets, target{dst, r.framesPerSecond})
		if listening[port] {
			continue
		}
		listening[port] = true
		// Nobody reads this socket. It keeps the far end from answering with ICMP.
		if _, err := r.pair.Far.UDP(dst); err != nil {
			return err
		}
	}
	if len(r.targets) == 0 {
		return cli.Usagef("%s has no private flow for this host, so there is nothing to hide and nothing to test", r.Config.name())
	}
	if leastPerSecond := 2 / r.window().Seconds(); r.framesPerSecond < leastPerSecond {
		remedy := "give a higher --rate"
		if r.Standby {
			remedy = "set standby higher"
		} else if r.BottleneckBPS > 0 {
			remedy = "give a higher --bottleneck"
		}
		return cli.Usagef("the private flows send %.0f frames a second, and the watermark needs %.0f; %s", r.framesPerSecond, leastPerSecond, remedy)
	}
	return nil
}

// A sample is the daemon's counters at one instant.
type sample struct {
	at            time.Time
	cpu           time.Duration
	real, missed  uint64
	steppedDownTo float64           // bit/s, or 0
	peer          netlab.PeerStatus // if the ends are paired
	arrivedBytes  uint64            // likewise: of the packets that the far end has unpacked
}

func (r *rig) sample() (sample, error) {
	status, err := r.daemon.Status()
	if err != nil {
		return sample{}, err
	}
	usage, err := r.daemon.Usage()
	if err != nil || status.State != "shaping" && !status.SteppedDown() {
		return sample{}, fmt.Errorf("the daemon stopped shaping during the test (state %s):\n%s", status.State, r.daemon.Log())
	}
	s := sample{at: time.Now(), cpu: usage.CPU, missed: status.MissedSlots}
	for _, flow := range status.Flows {
		s.real += flow.Real
	}
	if status.SteppedDown() {
		s.steppedDownTo = status.RateBPS
		if len(status.Peers) == 1 {
			s.steppedDownTo = status.Peers[0].RateOutBPS
		}
	}
	if !r.Pair {
		return s, nil
	}
	if len(status.Peers) != 1 || !status.Peers[0].Paired {
		return sample{}, fmt.Errorf("the ends did not stay paired during the test:\n%s", r.daemon.Log())
	}
	far, err := r.farDaemon.Status()
	s.peer, s.arrivedBytes = status.Peers[0], far.RealBytesIn
	return s, err
}
