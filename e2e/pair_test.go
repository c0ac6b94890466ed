package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
	"pfshaper/internal/study/sim/path"
)

// A journey is a laptop (Near) and its server (Far), with a tunnel between them over a path.
type journey struct {
	*testing.T
	*netlab.Path
	tunnel   netlab.Tunnel
	up, down *netlab.Probe
}

// The laptop sends 100 full frames a second and asks for 300. The server could send 1000.
const (
	pairedBase              = "pair = true\nmax_delay = '300ms'\nretime_lag = '30ms'\n"
	pairedLaptop            = pairedBase + "rate = '1136kbit'\nrate_in = '3408kbit'\n"
	pairedServer            = pairedBase + "rate = '11360kbit'\n"
	awayFrame, standbyFrame = 256 + 74, 496 + 74 // on the wire
	standbyFrames           = 128e3 / 8 / 496.0
)

func newJourney(t *testing.T) *journey {
	t.Helper()
	oneWay := path.Config{Delay: 10 * time.Millisecond}
	j := &journey{T: t, Path: labtest.Must(labtest.New(t).Path(oneWay, oneWay))(t)}
	j.tunnel = labtest.Tunnel(t, j.Pair)
	j.up, j.down = reachingProbe(t, j.Near, j.Far, netlab.At(netlab.FarInner4, 4000)), reachingProbe(t, j.Far, j.Near, netlab.At(netlab.NearInner4, 4000))
	return j
}

func (j *journey) laptop(config string) *netlab.Daemon {
	return labtest.Shape(j, j.Near, j.tunnel.Near.Name, config)
}

func (j *journey) server(config string) netlab.Shaper {
	return labtest.Shaper(j, j.Far, j.tunnel.Far.Name, config)
}

// awaitStream waits until what enters one direction of the path has one size and about a rate.
func (j *journey) awaitStream(what string, d *netlab.Direction, size int, perSecond float64) {
	j.Helper()
	labtest.Eventually(j, tunnelPatience, func() error {
		began := time.Now()
		entered, _ := d.Record(func() { time.Sleep(time.Second) })
		frames, want := withoutHandshakes(entered.Traffic()), perSecond*time.Since(began).Seconds()
		if sizes := frames.Sizes(); len(sizes) != 1 || math.Abs(float64(sizes[size])-want) > 0.05*want+1 {
			return fmt.Errorf("%s: frames by size are %v, want %.0f of %d bytes", what, sizes, want, size)
		}
		return nil
	})
}

// awaitPeer waits until status says of the one peer what accept wants.
func (j *journey) awaitPeer(what string, d *netlab.Daemon, accept func(status.Peer) bool) {
	j.Helper()
	labtest.Eventually(j, tunnelPatience, func() error {
		var r status.Report
		seen, err := d.Status()
		if err == nil {
			err = json.Unmarshal(seen.JSON, &r)
		}
		if err == nil && (r.State != status.Shaping || len(r.Peers) != 1 || !accept(r.Peers[0])) {
			time.Sleep(100 * time.Millisecond)
			err = fmt.Errorf("%s: the state is %s, the peers are %+v, and the warnings %q", what, r.State, r.Peers, r.Warnings)
		}
		return err
	})
}

func (j *journey) carries() {
	j.Helper()
	labtest.Check(j, j.up.Reach(j.Context(), tunnelPatience))
	labtest.Check(j, j.down.Reach(j.Context(), tunnelPatience))
}

func TestPairedLaptopSetsBothRates(t *testing.T) {
	j, full := newJourney(t), wgFrameSize(netlab.Far4)
	server, laptop := labtest.Start(t, j.server(pairedServer)), j.laptop(pairedLaptop)
	j.awaitStream("up", j.Up, full, 100)
	j.awaitStream("down", j.Down, full, 300)
	j.awaitPeer("the server", server, func(p status.Peer) bool {
		return p.Paired && p.LimitedBy == status.ByPeer && p.RateOutBPS == 3408e3 && p.RTTNS >= 20e6
	})
	expectCarried(t, j.down, func() {
		labtest.Check(t, os.WriteFile(laptop.ConfigFile, []byte(pairedBase+"rate = '1136kbit'\nrate_in = '1704kbit'\n"), 0o600))
		laptop.Signal(syscall.SIGHUP)
		j.awaitStream("down, after a reload of the laptop", j.Down, full, 150)
	})
}

func TestPairedEndFallsBackToStandbyAndReturns(t *testing.T) {
	j, full := newJourney(t), wgFrameSize(netlab.Far4)
	laptop := j.laptop(pairedLaptop)
	paired := func(p status.Peer) bool { return p.Paired }
	for _, next := range []string{"a stock VPN", "a daemon that does not pair"} {
		server := labtest.Start(t, j.server(pairedServer))
		j.awaitPeer("before "+next, laptop, paired)
		j.carries()
		server.Stop(syscall.SIGTERM)
		if next == "a daemon that does not pair" {
			labtest.Start(t, j.server("rate = '1136kbit'\nmax_delay = '300ms'\npack = true\n"))
		}
		stop := j.down.Stream(20, 100)
		j.awaitPeer("beside "+next, laptop, func(p status.Peer) bool { return !p.Paired && p.Unpaired != "" && p.Online })
		stop()
		j.carries()
		j.awaitStream("beside "+next, j.Up, full, 128e3/8/tunnelMTU)
	}
	labtest.Check(t, os.WriteFile(laptop.ConfigFile, []byte(strings.Replace(pairedLaptop, "pair = true", "pair = 'optional'", 1)), 0o600))
	laptop.Signal(syscall.SIGHUP)
	j.awaitStream("once pairing is optional", j.Up, full, 100)
}

func TestPairedFramesShrinkToFitThePath(t *testing.T) {
	j := newJourney(t)
	j.Change(func(c *path.Config) { c.MTU = 1280 })
	labtest.Start(t, j.server(pairedServer))
	j.laptop(pairedLaptop)
	conn := labtest.Must(netlab.Dial(labtest.Context(t, tunnelPatience), j.Near, j.Far, netlab.At(netlab.FarInner4, 5000)))(t)
	defer conn.Close()
	labtest.Check(t, conn.Download(labtest.Context(t, tunnelPatience), 200_000))
	labtest.Check(t, conn.Upload(labtest.Context(t, tunnelPatience), 50_000))
}

func TestEndsPairThoughTheirFirstSmallFramesAreLost(t *testing.T) {
	j := newJourney(t)
	j.Change(func(c *path.Config) { c.MTU = 250 }) // Only handshakes pass.
	labtest.Start(t, j.server(pairedServer))
	j.laptop(pairedLaptop)
	time.Sleep(20 * time.Second) // until the tunnel has shaken hands again
	j.Change(func(c *path.Config) { c.MTU = 1280 })
	labtest.Check(t, j.up.Reach(j.Context(), 3*tunnelPatience))
	j.carries()
}

func TestServerSendsASleepingLaptopAFrameASecond(t *testing.T) {
	j := newJourney(t)
	server := labtest.Start(t, j.server(pairedServer))
	j.laptop(pairedLaptop)
	j.awaitPeer("at first", server, func(p status.Peer) bool { return p.Paired })
	// A server's next hop is a router, which stays when the laptop goes.
	script(t, j.Far, "%s neigh change %s dev %s nud permanent", labtest.Program(t, "ip"), netlab.Near4, netlab.Eth)
	j.Change(func(c *path.Config) { c.Loss = 1 })
	j.awaitPeer("asleep", server, func(p status.Peer) bool { return p.Presence == status.Away && !p.Online })
	awaitWarning(t, server, "not shaped", false)
	j.awaitStream("asleep", j.Down, awayFrame, 1)
	j.Change(func(c *path.Config) { c.Loss = 0 })
	j.carries()
	j.awaitStream("awake", j.Down, wgFrameSize(netlab.Far4), 300)
}

func TestCoverOnDemandHoldsBothWays(t *testing.T) {
	j, full := newJourney(t), wgFrameSize(netlab.Far4)
	server := labtest.Start(t, j.server(pairedServer+"cover = 'as-asked'\n"))
	laptop := j.laptop(pairedLaptop + "cover = 'on-demand'\nhold = '4s'\n")
	levels := func(what string, size int, up, down float64) {
		t.Helper()
		j.awaitStream(what+", up", j.Up, size, up)
		j.awaitStream(what+", down", j.Down, size, down)
	}
	stop := j.up.Stream(3, 100)
	levels("standby with chatter", standbyFrame, standbyFrames, standbyFrames)
	stop()
	if tally := j.up.Settle(5 * time.Second); tally.Sent < 3 || tally.Damaged > 0 {
		t.Errorf("chatter: %+v", tally)
	}

	stop = j.down.Stream(50, 1000)
	levels("a download", full, 100, 300)
	stop()
	levels("after it", standbyFrame, standbyFrames, standbyFrames)
	if shown := labtest.Must(laptop.Control("status"))(t).Out; !strings.Contains(shown, "begun by udp "+netlab.FarInner4) {
		t.Errorf("status does not name the download:\n%s", shown)
	}

	if result := labtest.Must(laptop.Control("quiet"))(t); result.Code != 0 {
		t.Fatalf("quiet: %+v", result)
	}
	j.awaitPeer("quiet", server, func(p status.Peer) bool { return p.Quiet })
	stop = j.down.Stream(50, 1000)
	time.Sleep(1500 * time.Millisecond)
	levels("a download while quiet", standbyFrame, standbyFrames, standbyFrames)
	stop()

	if result := labtest.Must(laptop.Control("hold", "1m"))(t); result.Code != 0 {
		t.Fatalf("hold: %+v", result)
	}
	levels("pfshaper hold", full, 100, 300)
}

// At 13,000 a second the frames go through the tunnel as UDP, in batches.
func TestPairedBatchesCarryTCPAndShowOneSize(t *testing.T) {
	if inGuest {
		t.Skip("an emulated CPU does not hold the rate")
	}
	w := newWGTunnel(t, netlab.Far4, true, true)
	const config = pairedBase + "follow = false\nrate = '43264kbit'\nframe_size = 416\nbatched = true\n"
	labtest.Shape(t, w.Far, w.far.name, pairedBase+"follow = false\nrate = '3408kbit'\n")
	labtest.Shape(t, w.Near, w.near.name, config)
	labtest.Eventually(t, tunnelPatience, func() error {
		inside := labtest.Record(t, w.Far, netlab.Tap{Iface: w.far.name}, func() { time.Sleep(100 * time.Millisecond) })
		if len(inside.ToPort(9)) == 0 {
			return fmt.Errorf("none of %d packets in the tunnel is a batch", len(inside))
		}
		return nil
	})
	frames := wireAt(t, w.Far, func() {
		for _, far := range []string{netlab.FarInner4, netlab.FarInner6} {
			labtest.Must(netlab.Transfer(labtest.Context(t, tunnelPatience), w.Near, w.Far, netlab.At(far, 5000), 3<<20))(t)
		}
	})
	if sizes := withoutHandshakes(frames).Sizes(); len(sizes) != 1 || sizes[416+74] == 0 {
		t.Errorf("frames by size are %v", sizes)
	}
	if unanswered := script(t, w.Far, "awk '/^Udp: [0-9]/ { print $3 }' /proc/net/snmp"); unanswered != "0\n" {
		t.Errorf("%s batches reached the far end's UDP", unanswered)
	}
}
