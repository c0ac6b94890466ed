package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

const onDemand = tunnelRate + "pair = true\ncover = 'on-demand'\n"

// setCapacity lets the host send so many frames a second, or with 0 any number.
func (w *world) setCapacity(frames float64) {
	w.do(func() { w.engine.advance(); w.capacity = frames })
}

// beLate makes a tenth of 1000 slots a second find no ciphertext, for a peer.
func (w *world) beLate(peer int, d time.Duration) {
	for range d / (100 * time.Millisecond) {
		w.do(func() { w.engine.policy.Ends[peer].Lane.Empty.Add(11) })
		time.Sleep(100 * time.Millisecond)
	}
}

func (w *world) rates() (r engine.Rates) {
	w.do(func() { r = w.engine.rates })
	return r
}

func (w *world) hold(d string) admin.Answer { return w.ask(admin.Request{Op: admin.Hold, Hold: d}) }

// restart ends the daemon, and starts another on the same host.
func (w *world) restart(sig syscall.Signal) {
	w.stop(sig)
	w.run()
}

func TestAnOverloadStepsDownAndOnlyTheTimetableEndsThat(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.setCapacity(100)
		time.Sleep(900 * time.Millisecond)
		w.setCapacity(0)
		time.Sleep(5 * time.Second)
		w.want(status.Shaping, "!stepped down")

		for _, wait := range []time.Duration{time.Minute, 2 * time.Minute, 4 * time.Minute} {
			w.setCapacity(600)
			time.Sleep(2600 * time.Millisecond)
			if w.want(status.Blocked, "private packets wait"); !w.rates().Withheld || !w.gateIsAlive() {
				t.Error("during the trial packets leave, or are dropped")
			}
			time.Sleep(2 * time.Second)
			w.setCapacity(0)
			time.Sleep(wait - 5*time.Second)
			r := w.want(status.Shaping, "stepped down")
			if !near(r.RateBPS, 0.75*0.6*11360e3) || r.ConfiguredRateBPS != 11360e3 || w.loads != 1 || w.rates().Withheld {
				t.Errorf("%v of %v bit/s after %d gates, want three quarters of what held, and one gate", r.RateBPS, r.ConfiguredRateBPS, w.loads)
			}
			if p := r.Peers[0]; p.LimitedBy != status.ByHost || len(p.Limits) != 2 || p.Limits[0].RateBPS != 11360e3 || p.Limits[1].LeftNS == 0 {
				t.Errorf("the peer is limited by %s, of %+v", p.LimitedBy, p.Limits)
			}
			time.Sleep(5 * time.Second)
			w.want(status.Shaping, "!stepped down")
		}
	})
}

func TestAHostThatHoldsNoRateIsBlockedUntilItDoes(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.setCapacity(5)
		for range 60 {
			time.Sleep(500 * time.Millisecond)
			if r := w.status(); r.RateBPS < 11360e3 && r.State != status.Blocked {
				t.Fatalf("at %v bit/s, which does not hold either, the state is %s", r.RateBPS, r.State)
			}
		}
		if w.want(status.Blocked, "does not hold even"); w.gateIsAlive() {
			t.Error("the rescue ports are shut")
		}
		w.setCapacity(0)
		time.Sleep(3 * time.Second)
		w.want(status.Shaping, "stepped down")
		if r := w.reload(tunnelRate).Report; r.State != status.Shaping || r.RateBPS != 11360e3 {
			t.Errorf("after a reload: %s at %v", r.State, r.RateBPS)
		}
	})
}

func TestAStallAtStandbyLeavesNoLimit(t *testing.T) {
	inWorld(t, policy.WireGuard, onDemand+"standby = '500kbit'", []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.setCapacity(4)
		time.Sleep(10 * time.Second)
		w.want(status.Blocked, "does not hold even")
		w.setCapacity(0)
		time.Sleep(3 * time.Second)
		if r := w.want(status.Shaping, "!stepped down"); r.RateBPS != 11360e3 {
			t.Errorf("the rate is %v", r.RateBPS)
		}
	})
}

func TestALateVPNGetsALongerLagAndThenALowerRate(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.beLate(0, 2200*time.Millisecond)
		if w.want(status.Shaping, "24 ms longer", "missed", "!stepped down"); w.rates().ExtraLag != 24*time.Millisecond {
			t.Errorf("the data path has %v more lag", w.rates().ExtraLag)
		}
		w.beLate(0, 2200*time.Millisecond)
		w.want(status.Blocked, "stepped down for 1 peer", "private packets wait")
		time.Sleep(3 * time.Second)
		if r := w.want(status.Shaping); r.Peers[0].LimitedBy != status.ByTunnel || r.RateBPS != 11360e3 {
			t.Errorf("of %v bit/s: %+v", r.RateBPS, r.Peers[0])
		}
		if w.reload(tunnelRate); w.rates().ExtraLag != 0 || w.status().Peers[0].RateOutBPS != 11360e3 {
			t.Errorf("after a reload it has %v more lag, or a lower rate", w.rates().ExtraLag)
		}
	})
}

func TestOnePeersLatenessCostsOnlyThatPeer(t *testing.T) {
	inWorld(t, policy.WireGuard, "rate = '22720kbit'\n[peers]\nmax_rate = '11360kbit'", []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
		for range 20 {
			w.beLate(0, time.Second)
			r, rates := w.want(status.Shaping), w.rates()
			if other := r.Peers[1]; !near(other.RateOutBPS, 11360e3) || other.Withheld || rates.Ends[1].Withheld || rates.ExtraLag != 0 {
				t.Fatalf("the other peer has %+v, and %v more lag", other, rates.ExtraLag)
			}
		}
		if late := w.want(status.Shaping, "the packets for 1 peer wait").Peers[0]; late.RateOutBPS > 2e6 || !late.Withheld || !w.rates().Ends[0].Withheld {
			t.Errorf("the late peer has %+v", late)
		}
		time.Sleep(62 * time.Second)
		if late := w.want(status.Shaping, "!stepped down", "!wait").Peers[0]; !near(late.RateOutBPS, 11360e3) {
			t.Errorf("a minute later it has %+v", late)
		}
	})
}

func TestAbsentPeersDoNotCountAsLoad(t *testing.T) {
	peers := crowd(100)
	inWorld(t, policy.WireGuard, "rate = '300mbit'\nbatched = true", peers, func(t *testing.T, w *world) {
		w.change(func() {
			for _, p := range peers[1:] {
				w.dead[p.PublicKey] = true
			}
		})
		w.beLate(0, 3200*time.Millisecond)                   // five samples, since a hundred peers make each 600 ms long
		w.want(status.Shaping, "ms longer", "!stepped down") // at the frames of all hundred, no longer lag would fit the tunnel
	})
}

func TestOnlyFramesThatThisHostDropsLowerWhatItAsksFor(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate+"pair = true", []policy.Peer{alice}, func(t *testing.T, w *world) {
		var count uint32
		// Of 1000 frames a second, a fifth are missing.
		receive := func(socketDrops uint64) {
			for range 3200 {
				if count++; count%5 != 0 {
					w.engine.policy.Ends[0].Listener.Hear(engine.Arrival{Header: cover.Header{Version: 2, Count: count}, At: w.now(), Size: 1250})
				} else {
					w.do(func() { w.udpDrops += socketDrops })
				}
				time.Sleep(time.Millisecond)
			}
		}
		receive(0)
		w.want(status.Shaping, "!stepped down")
		receive(1)
		var mbit float64
		warning := w.want(status.Shaping).WarningLines()[0]
		if _, err := fmt.Sscanf(warning, "what this end asks for has stepped down to %f Mbit/s", &mbit); err != nil || mbit < 5.9 || mbit > 6.1 {
			t.Errorf("%q, want three quarters of the 8 Mbit/s that arrived", warning)
		}
		time.Sleep(time.Minute)
		w.want(status.Shaping, "!stepped down")
	})
}

func TestAClockWithoutRealTimePriorityIsRefusedUnlessThatIsAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, policy.Ethernet, "#")
		w.noRealTime = true
		if err := w.launch(); cli.Code(err) != cli.ExitUsage || !strings.Contains(err.Error(), "CAP_SYS_NICE") || w.gate != nil {
			t.Errorf("the start ends with %v", err)
		}
		w.config = "power_save = true"
		w.run().want(status.Shaping, "no real-time priority")
		if a := w.reload("#"); !strings.Contains(a.Error, "power_save") {
			t.Errorf("a reload without power_save: %+v", a)
		}
	})
	inWorld(t, policy.Ethernet, "#", nil, func(t *testing.T, w *world) {
		w.do(func() { w.noRealTime = true })
		time.Sleep(reconcilePeriod + checkPeriod/2)
		if w.want(status.Blocked, "lost its real-time priority"); !w.rates().Withheld {
			t.Error("private packets still leave")
		}
		w.do(func() { w.noRealTime = false })
		time.Sleep(reconcilePeriod)
		w.want(status.Shaping, "!stepped down")
	})
}

func TestHoldsAndTheDataCap(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		if w.hold("1m").Code != cli.ExitUsage || w.hold("0").Error != "" {
			t.Error("with cover always on, a hold was taken or its end refused")
		}
		w.reload(onDemand + "data_cap = '3GB/day'\nstandby = '64kbit'\nhold = '30s'")
		time.Sleep(time.Second)
		a := w.hold("10m")
		if a.Error != "" || a.Report.HoldLeftNS != int64(10*time.Minute) || a.Report.HoldRoomNS == nil || *a.Report.HoldRoomNS > int64(9*time.Minute) {
			t.Errorf("a hold of 10m, for which the cap has no room: %+v", a)
		}
		if w.hold("soon").Code != cli.ExitUsage || w.hold("0").Report.HoldLeftNS != 0 {
			t.Error("a hold of no time was taken, or a hold was not ended")
		}

		// It is midnight, and a day of standby costs 1.55 GB.
		w.change(func() { w.counters.RxBytes += 1.33e9 })
		r := w.want(status.Shaping, "no room for a hold", "not paired")
		if !r.CapSpent || r.BytesToday < 1.33e9 || r.Peers[0].Level != status.LevelStandby || r.Peers[0].RateOutBPS != 64e3 || w.hold("1m").Error == "" {
			t.Errorf("with room for standby alone: %+v, %+v", r.DataUse, r.Peers[0])
		}
		w.change(func() { w.counters.RxBytes += 1e9 })
		if p := w.want(status.Shaping).Peers[0]; p.LimitedBy != status.ByDataCap || p.RateOutBPS > 22e3 || p.RateOutBPS < 18e3 {
			t.Errorf("with 0.57 GB left: %+v", p)
		}
		w.change(func() { w.counters.RxBytes += 1e9 })
		if r := w.want(status.Blocked, "used up"); r.Peers[0].RateOutBPS != 0 || !r.CapUsedUp {
			t.Errorf("with nothing left: %+v", r.Peers[0])
		}
		w.reload(onDemand + "data_cap = '30GB/day'")
		time.Sleep(time.Second)
		w.want(status.Shaping, "!data cap")
	})
}

func TestAHoldAndTodaysDataOutlastARestart(t *testing.T) {
	inWorld(t, policy.WireGuard, onDemand, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.change(func() { w.counters.RxBytes += 1e9 })
		w.hold("10m")
		w.restart(syscall.SIGTERM)
		if r := w.status(); r.HoldLeftNS < int64(590*time.Second) || r.BytesToday < 1e9 || r.BytesToday > 1.1e9 {
			t.Errorf("after a restart %d ns are left, and %d bytes are spent", r.HoldLeftNS, r.BytesToday)
		}
		w.hold("0")
		if w.restart(syscall.SIGUSR2); w.status().HoldLeftNS != 0 {
			t.Error("a hold that was ended is back")
		}
	})
}

func TestAPeerThatHasPairedBeforeIsExpectedToAfterARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, policy.WireGuard, tunnelRate+"pair = true", alice, bob)
		path := filepath.Join(w.stateDir, "dev0"+memory.Suffix)
		if err := memory.Write(path, memory.Record{Paired: map[string]float64{memory.ID(alice.PublicKey): 16e3}}); err != nil {
			t.Fatal(err)
		}
		peers := w.run().want(status.Shaping, "expected to pair").Peers
		if peers[0].RateOutBPS != 16e3 || peers[0].LimitedBy != status.ByUnpaired || peers[1].RateOutBPS < 11e6 {
			t.Errorf("the one that has paired has %+v, and the other %+v", peers[0], peers[1])
		}
		if r := w.reload(tunnelRate + "pair = 'optional'").Report; !near(r.Peers[0].RateOutBPS, 5680e3) {
			t.Errorf("once pairing is optional it has %+v", r.Peers[0])
		}

		w.stop(syscall.SIGTERM)
		if err := os.WriteFile(path, []byte("{"), 0o600); err != nil {
			t.Fatal(err)
		}
		w.restart(syscall.SIGTERM)
		w.want(status.Shaping, "could not be read", ".unread")
	})
}

func (w *world) gateIsAlive() (alive bool) {
	w.do(func() { alive = w.gate.path.alive() })
	return alive
}
