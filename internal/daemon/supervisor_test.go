package daemon

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// tunnelRate is 1000 frames a second.
const tunnelRate = "rate = '11360kbit'\n"

var alice, bob = peerAt(1, "10.0.0.2/32"), peerAt(2, "10.0.0.3/32")

func inWorld(t *testing.T, link policy.Link, config string, peers []policy.Peer, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, newWorld(t, link, config, peers...).run()) })
}

func crowd(n int) (peers []policy.Peer) {
	for i := range n {
		peers = append(peers, peerAt(i, fmt.Sprintf("10.1.%d.%d/32", i/250, 1+i%250)))
	}
	return peers
}

func near(got, want float64) bool { return math.Abs(got-want) <= 0.005*want }

func TestExitsLeaveWhatTheyPromise(t *testing.T) {
	for _, c := range []struct {
		config         string
		signal         syscall.Signal
		gate, lockdown bool
	}{
		{"", syscall.SIGTERM, false, false}, {"", syscall.SIGUSR2, true, false}, {"lockdown = true", syscall.SIGINT, true, true},
	} {
		inWorld(t, policy.Ethernet, "#\n"+c.config, nil, func(t *testing.T, w *world) {
			if err := w.stop(c.signal); err != nil || (w.gate != nil) != c.gate || w.lockdown != c.lockdown || w.awake != 0 {
				t.Errorf("%+v: error %v, gate %v, lockdown %v, awake %d", c, err, w.gate != nil, w.lockdown, w.awake)
			}
		})
	}
	inWorld(t, policy.Ethernet, "lockdown = true", nil, func(t *testing.T, w *world) {
		if w.ask(admin.Request{Op: admin.Unload}); w.gate != nil || w.lockdown {
			t.Error("unload left the gate or the rule")
		}
	})
}

func TestAFailedStartLeavesWhatItFound(t *testing.T) {
	for _, found := range []*fakeGate{nil, {}} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, policy.Ethernet, "lockdown = true")
			w.gate, w.failing["guard"] = found, true
			if err := w.launch(); err == nil || (w.gate != nil) != (found != nil) {
				t.Errorf("error %v; a gate before: %v, after: %v", err, found != nil, w.gate != nil)
			}
		})
	}
}

func TestAPeerWithoutAPlanIsBlockedAlone(t *testing.T) {
	config := tunnelRate + "[[flow]]\nname = 'all'\ndummy_dst = '10.0.0.2'"
	inWorld(t, policy.WireGuard, config, []policy.Peer{peerAt(1, "10.0.0.0/24")}, func(t *testing.T, w *world) {
		w.change(func() { w.peers = append(w.peers, bob) })
		w.want(status.Shaping, "dummy_dst")
		senior, _ := w.fate(netip.MustParseAddr("10.0.0.2"))
		if newcomer, _ := w.fate(netip.MustParseAddr("10.0.0.3")); newcomer || !senior {
			t.Errorf("the newcomer passes: %v; the first peer: %v", newcomer, senior)
		}
	})
}

func TestAPassingFailureIsRetried(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.change(func() { w.failing["load"], w.peers = true, append(w.peers, bob) })
		w.want(status.Shaping, "too many open files") // the old gate drops the newcomer's packets
		w.change(func() { w.peers = append(w.peers, peerAt(3, "10.0.0.0/30")) })
		w.want(status.Blocked, "too many open files")
		w.change(func() { clear(w.failing) })
		if r := w.want(status.Shaping, "!too many"); len(r.Flows) != 3 {
			t.Errorf("%d flows, want 3", len(r.Flows))
		}
	})
}

func TestATunnelThatDropsTheDummiesIsBlocked(t *testing.T) {
	inWorld(t, policy.Tunnel, tunnelRate, nil, func(t *testing.T, w *world) {
		w.change(func() { w.vpnDrops = true })
		w.want(status.Blocked, "vanishing", "!stepped down")
		w.change(func() { w.vpnDrops = false })
		w.want(status.Shaping)
	})
}

func TestReloads(t *testing.T) {
	inWorld(t, policy.Ethernet, "rate = '5mbit'\nlockdown = true", nil, func(t *testing.T, w *world) {
		for _, blank := range []string{"", "\n", "\uFEFF", "\x00\x00"} {
			if a := w.reload(blank); a.Code != cli.ExitUsage || !w.lockdown {
				t.Errorf("a reload of %q: %+v, lockdown %v", blank, a, w.lockdown)
			}
		}
		if a := w.reload("# the defaults"); a.Error != "" || a.Report.RateBPS != 20e6 || w.lockdown {
			t.Errorf("a reload of a comment: %+v", a)
		}
		w.want(status.Shaping, "lockdown has ended")

		disk := make(chan struct{})
		defer close(disk)
		w.change(func() { w.hanging = disk })
		w.signals <- syscall.SIGHUP
		w.change(func() { w.index, w.gate = 3, nil })
		w.want(status.Shaping)
		if a := w.reload("lockdown = true"); !strings.Contains(a.Error, "could not be read") {
			t.Errorf("a reload from a disk that hangs: %+v", a)
		}
	})
}

func TestALowerRateChangesOnlyTheShares(t *testing.T) {
	inWorld(t, policy.WireGuard, "budget = '4TB/month'", crowd(20), func(t *testing.T, w *world) {
		plan := w.gate.plan
		r := w.ask(admin.Request{Op: admin.Rate, Rate: "1mbit"}).Report
		if w.gate.plan != plan || w.loads != 1 || r.RateBPS != 1e6 || !near(r.Flows[19].Share, 0.05) || w.gate.shares[19].G == 0 {
			t.Errorf("%d gates were loaded, the rate is %v, and the last peer has %+v", w.loads, r.RateBPS, r.Flows[19])
		}
		w.want(status.Shaping, "stretched", "!overrides")
		if r := w.reload("budget = '4TB/month' # unchanged").Report; r.RateBPS != 1e6 {
			t.Errorf("after a reload the rate is %v", r.RateBPS)
		}
		w.ask(admin.Request{Op: admin.Rate, Rate: "50mbit"})
		w.want(status.Shaping, "overrides the file's budget", "!stretched")
		if r := w.reload("rate = '9mbit'").Report; r.RateBPS != 9e6 {
			t.Errorf("after a reload with a new rate it is %v", r.RateBPS)
		}
	})
}

func TestSharesGoToThoseOnlineWithoutANewGate(t *testing.T) {
	peers := crowd(250)
	inWorld(t, policy.WireGuard, tunnelRate+"[peers]\nshare = 'online'", peers, func(t *testing.T, w *world) {
		for _, online := range []int{5, 0, 2} {
			w.change(func() {
				for i, p := range peers {
					w.dead[p.PublicKey] = i >= online
				}
			})
			r := w.want(status.Shaping, "!no peer has a session")
			for i, p := range r.Peers {
				if want := 11360e3 / float64(max(online, 1)); p.Online != (i < online) || p.Online && !near(p.RateOutBPS, want) || p.Online != (w.gate.shares[i].G > 0) {
					t.Fatalf("with %d online, peer %d is %+v, and the gate has %+v", online, i, p, w.gate.shares[i])
				}
			}
			if (r.BytesPerDay == 0) != (online == 0) || (w.awake == 0) != (online == 0) || w.loads != 1 {
				t.Errorf("with %d online: %d bytes a day, awake %d, %d gates", online, r.BytesPerDay, w.awake, w.loads)
			}
		}
	})
}

func TestTheRetimerNeverMixesTwoStreams(t *testing.T) {
	twin := bob
	twin.Endpoint = alice.Endpoint
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice, twin}, func(t *testing.T, w *world) {
		if w.want(status.Blocked, "one endpoint"); len(w.outlets) != 0 {
			t.Errorf("two live peers at one endpoint have %v", w.outlets)
		}
		w.change(func() { w.dead[alice.PublicKey] = true })
		if w.want(status.Shaping, "!one endpoint"); len(w.outlets) != 1 || w.outlets[0].Lane != w.engine.policy.Ends[1].ID {
			t.Errorf("beside a dead key the live one has %v", w.outlets)
		}
		w.change(func() { w.outerGated = true })
		if w.want(status.Shaping, "!re-timer"); len(w.outlets) != 0 {
			t.Errorf("inside another shaped tunnel it has %v", w.outlets)
		}
	})
}

func TestNamesAreLookedUpAFewAtATime(t *testing.T) {
	config := "[[flow]]\nname = 'lan'\nin_iface = 'lan0'\n[[flow]]\nname = 'many'\ncgroup = ["
	for i := range 1000 {
		config += fmt.Sprintf("'/c%d',", i)
	}
	inWorld(t, policy.Ethernet, config+"]", nil, func(t *testing.T, w *world) {
		w.do(func() { w.lookups, w.cgroups["/c500"] = 0, 42 })
		time.Sleep(5 * time.Second)
		w.do(func() {
			if b := w.gate.binding; b.Cgroups["/c500"] != 42 || b.Ifaces["lan0"] != 7 || w.lookups > 11*namesPerRound {
				t.Errorf("after %d look-ups the binding is %v", w.lookups, b)
			}
		})
		w.want(status.Shaping, `"/c0" does not exist`, "979 more")
	})
}

func TestTheCPUsSleepWhileTheDeviceIsDown(t *testing.T) {
	inWorld(t, policy.Ethernet, "#", nil, func(t *testing.T, w *world) {
		for _, down := range []bool{true, false} {
			w.change(func() { w.down = down })
			if w.status(); (w.awake == 0) != down {
				t.Errorf("down is %v, and the CPUs are held by %d", down, w.awake)
			}
		}
	})
}

func TestALogThatNobodyReadsNeverBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		defer r.Close()
		log := NewLogWriter(w)
		for range 5000 {
			fmt.Fprintln(log, "a line")
		}
		log.Close()
		var warnings warningList
		log.warn(&warnings)
		if len(warnings) != 1 {
			t.Error("status does not say that lines were dropped")
		}
	})
}
