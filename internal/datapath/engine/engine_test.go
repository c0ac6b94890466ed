package engine

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/frametest"
	"pfshaper/policy"
)

// At these rates a slot takes 1 ms.
const (
	ethernetRate = "rate = '12112kbit'\n"
	tunnelRate   = "rate = '11360kbit'\n"
)

func simulate(t *testing.T, layer3 bool, test func(*testing.T, *kernel)) {
	synctest.Test(t, func(t *testing.T) { test(t, newKernel(t, layer3)) })
}

// offer diverts numbered packets to a flow, one in each interval.
func (k *kernel) offer(id uint16, count, size int, interval time.Duration) {
	for n := range count {
		k.Divert(id, frametest.Numbered(n, size))
		time.Sleep(interval)
	}
}

func wantInOrder(t *testing.T, packets [][]byte, count int) {
	t.Helper()
	if len(packets) != count {
		t.Fatalf("%d packets came, want %d", len(packets), count)
	}
	for n, p := range packets {
		if frametest.Number(p) != n {
			t.Fatalf("packet %d came in place of %d", frametest.Number(p), n)
		}
	}
}

func TestOneStreamWhateverIsSent(t *testing.T) {
	simulate(t, false, func(t *testing.T, k *kernel) {
		k.run(ethernetRate, ethernet, nil)
		k.wantStream("idle", k.listen(time.Second), 1514, 1000)
		k.wantStream("in a flood", k.watch(func() { k.offer(0, 5000, 100, 200*time.Microsecond) }), 1514, 1000)
		k.Divert(7, frametest.Numbered(0, 100))
		time.Sleep(10 * time.Millisecond)
		if s, h := k.Stats(0), k.Health(); s.Real < 990 || s.Dropped < 3500 || h.Missed != 0 || k.Drops()["stray"] != 1 || k.Stats(7).Real != 0 {
			t.Errorf("%+v, %+v and the drops %v", s, h, k.Drops())
		}
	})
}

func TestAnOpenFlowGetsItsShareInBytesAndNoDummies(t *testing.T) {
	simulate(t, false, func(t *testing.T, k *kernel) {
		k.run(ethernetRate+"[[flow]]\nname = 'all'\nmode = 'open'", ethernet, nil)
		k.wantStream("idle", k.listen(time.Second), 0, 0)
		k.wantStream("in a flood", k.watch(func() { k.offer(0, 5000, 757, 200*time.Microsecond) }), 757, 2000)
	})
}

func TestChangesOfRateLoseAndReorderNothing(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run("rate = '100mbit'\npair = true\nmax_delay = '200ms'\nretime = false", gateway(250), nil)
		random, done := rand.New(rand.NewPCG(1, 2)), make(chan struct{})
		frames := k.watch(func() {
			go func() { k.offer(0, 60, 1000, 50*time.Millisecond); close(done) }()
			for range 30 {
				c := policy.Conditions{Ends: make([]policy.EndCondition, 250)}
				for i := 1; i < 250; i++ {
					c.Ends[i].Offline = random.IntN(2) == 0
				}
				c.Ends[0] = policy.EndCondition{CapBPS: 3e5 + 4e5*random.Float64(), FrameSize: []int{256, 1420}[random.IntN(2)]}
				k.check(k.SetRates(ratesFor(p, c, Framing{Paired: true, FrameSize: c.Ends[0].FrameSize})))
				time.Sleep(100 * time.Millisecond)
			}
			<-done
			time.Sleep(time.Second)
		})
		wantInOrder(t, packetsIn(frames), 60)
		if h := k.Health(); h.Missed != 0 {
			t.Errorf("%+v", h)
		}
	})
}

func TestEachPeerGetsItsRateInItsFrames(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate+"pair = true\nretime = false", gateway(3), nil)
		c := policy.Conditions{Ends: []policy.EndCondition{{CapBPS: 64e3, FrameSize: 256}, {Offline: true}}}
		k.check(k.SetRates(ratesFor(p, c, Framing{Paired: true, FrameSize: 256, Standby: true})))
		time.Sleep(50 * time.Millisecond)
		byPeer := map[byte][]sent{}
		for _, f := range k.watch(func() { k.offer(1, 4, 100, time.Second) }) {
			byPeer[f.frame[16]+f.frame[19]] = append(byPeer[f.frame[16]+f.frame[19]], f)
		}
		k.wantStream("on standby", byPeer[192+2], 256, 125)
		k.wantStream("offline", byPeer[10+1], 0, 0)
		k.wantStream("the rest", byPeer[10+2], 1420, 3977)

		p.Ends[0].Stamper.Probe(700)
		probes := slices.DeleteFunc(k.listen(time.Second), func(f sent) bool { return len(f.frame) != 700 || cover.Length(f.frame) != 700 })
		if len(probes) != 1 {
			t.Errorf("%d probes left, want one", len(probes))
		}
	})
}

func TestStandbyKeepsABurstForTheHold(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run("rate = '3mbit'\npair = true\nretime = false", gateway(1), nil)
		standby := policy.Conditions{Ends: []policy.EndCondition{{CapBPS: 64e3, FrameSize: 256}}}
		k.check(k.SetRates(ratesFor(p, standby, Framing{Paired: true, FrameSize: 256, Standby: true})))
		var adopted int64
		frames := k.watch(func() {
			k.offer(0, 40, 1400, 10*time.Millisecond)
			k.check(k.SetRates(ratesFor(p, policy.Conditions{}, Framing{Paired: true})))
			adopted = k.Now()
			time.Sleep(time.Second)
		})
		if first := frames[slices.IndexFunc(frames, func(f sent) bool { return f.at > adopted })]; first.at-adopted > 7e6 {
			t.Errorf("the hold's first frame left %d ns after the change", first.at-adopted)
		}
		wantInOrder(t, packetsIn(frames), 40)
		if offered := p.Ends[0].Offered.Load(); offered != 40*1400 {
			t.Errorf("%d bytes count as offered", offered)
		}
	})
}

func TestTheRetimerHidesTheTimeOfEncryption(t *testing.T) {
	var instant []sent // with the same dither, and encryption that takes no time
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate, gateway(1), nil)
		k.encryptIn(func() time.Duration { return 0 })
		p.Ends[0].Lane.Enabled.Store(true)
		time.Sleep(200 * time.Millisecond)
		instant = k.listen(4 * time.Second)
	})
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate, gateway(1), nil)
		random, lose := rand.New(rand.NewPCG(3, 4)), 0
		k.encryptIn(func() time.Duration {
			if lose++; lose == 3000 {
				return -1
			}
			return time.Duration(random.IntN(3e6))
		})
		p.Ends[0].Lane.Enabled.Store(true)
		time.Sleep(200 * time.Millisecond)
		emptyBefore := p.Ends[0].Lane.Empty.Load()
		frames := k.listen(4 * time.Second)
		k.wantStream("with one frame lost in the tunnel", frames, 1420, 4000)
		if !slices.EqualFunc(frames, instant, func(a, b sent) bool { return a.at == b.at }) {
			t.Error("the frames leave at other instants than when encryption takes no time")
		}
		if empty := p.Ends[0].Lane.Empty.Load() - emptyBefore; empty != 0 {
			t.Errorf("%d slots stayed empty", empty)
		}

		// A stall skips slots that were led. Their ciphertext leaves in later ones, not as a burst.
		k.Stall.Store(20e6)
		if frames = k.listen(time.Second); len(frames) < 975 || len(frames) > 985 {
			t.Errorf("%d frames in a second with a stall of 20 ms", len(frames))
		}
		empty := policyFor(tunnelRate, gateway(0), nil)
		k.check(k.Apply(empty, ratesFor(empty, policy.Conditions{})))
		k.wantStream("with the peer removed", k.listen(time.Second), 1420, 0)
	})
}

func TestChangesOfRateLeaveNoRetimedSlotEmpty(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run("rate = '50mbit'", gateway(1), nil)
		k.encryptIn(func() time.Duration { return 4 * time.Millisecond })
		lane := &p.Ends[0].Lane
		lane.Enabled.Store(true)
		time.Sleep(100 * time.Millisecond)
		empty := lane.Empty.Load()
		for n := range 50 {
			k.check(k.SetRates(ratesFor(p, policy.Conditions{Ends: []policy.EndCondition{{CapBPS: []float64{4e6, 5e6, 45e6}[n%3]}}})))
			time.Sleep(100 * time.Millisecond)
		}
		if lane.Empty.Load() != empty || k.Health().Missed != 0 {
			t.Errorf("%d slots stayed empty, and %d were missed", lane.Empty.Load()-empty, k.Health().Missed)
		}
	})
}

func TestALongerLagHidesAVPNThatWaitsForACPU(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate, gateway(1), nil)
		k.encryptIn(func() time.Duration { return 15*time.Millisecond - time.Duration(k.Now()%15e6) })
		lane := &p.Ends[0].Lane
		lane.Enabled.Store(true)
		if len(k.listen(time.Second)) == 1000 || lane.Empty.Load() == 0 {
			t.Fatal("control: the plan's lag leaves no slot empty")
		}
		r := ratesFor(p, policy.Conditions{})
		r.ExtraLag = 20 * time.Millisecond
		k.check(k.SetRates(r))
		time.Sleep(100 * time.Millisecond)
		empty := lane.Empty.Load()
		frames := k.watch(func() { k.offer(0, 500, 100, 2*time.Millisecond) })
		if k.wantStream("with the longer lag", frames, 1420, 1000); lane.Empty.Load() != empty || k.Stats(0).Dropped != 0 {
			t.Errorf("%d slots stayed empty, and %d packets were dropped", lane.Empty.Load()-empty, k.Stats(0).Dropped)
		}
	})
}

func TestAPeerWithoutASessionGetsATrickleUntilItIsHeard(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate+"retime = false", gateway(1), nil)
		p.Ends[0].Sessionless.Store(true)
		time.Sleep(time.Second)
		idle, busy := k.listen(10*time.Second), k.watch(func() { k.offer(0, 100, 100, 100*time.Millisecond) })
		if len(idle) != 2 || len(busy) != 2 {
			t.Errorf("%d frames in 10 idle seconds and %d in 10 busy ones, want 2", len(idle), len(busy))
		}
		k.Arrive(frametest.IP(frametest.Dst4, 0, 17, make([]byte, 20)))
		k.wantStream("once it is heard", k.listen(time.Second), 1420, 1000)
		if p.Ends[0].PlainAt.Load() == 0 {
			t.Error("its plain packet was not noted")
		}
	})
}

func TestTheHeartbeatEndsWhileNothingCanBeShaped(t *testing.T) {
	simulate(t, false, func(t *testing.T, k *kernel) {
		k.run(ethernetRate, ethernet, nil)
		for _, step := range []struct {
			what  string
			do    func()
			after time.Duration
			alive bool
		}{
			{"a busy device", func() { k.Refusing.Store(true) }, 400 * time.Millisecond, true},
			{"a device that takes no frames", func() {}, time.Second, false},
			{"its recovery", func() { k.Refusing.Store(false) }, 10 * time.Millisecond, true},
			{"Block", func() { k.Block(true) }, 10 * time.Millisecond, false},
			{"its end", func() { k.Block(false) }, 0, true},
		} {
			step.do()
			frames := k.listen(step.after)
			if k.alive() != step.alive || len(frames) > int(step.after/time.Millisecond)+2 {
				t.Errorf("after %s: alive is %v, and %d frames left in %v", step.what, k.alive(), len(frames), step.after)
			}
		}
	})
}

func TestAChangeThatFailsLeavesTheOldOne(t *testing.T) {
	simulate(t, false, func(t *testing.T, k *kernel) {
		old := k.run(ethernetRate, ethernet, nil)
		pinned := policyFor("rate = '1mbit'\nclock_cpu = 5", ethernet, nil)
		if k.Apply(pinned, ratesFor(pinned, policy.Conditions{})) == nil || k.SetRates(Rates{}) == nil {
			t.Error("a CPU that does not exist, or rates for no flow, were taken")
		}
		k.Stall.Store(int64(answerTime + time.Second))
		time.Sleep(10 * time.Millisecond)
		if k.SetRates(ratesFor(old, policy.Conditions{RateBPS: 1e6})) == nil {
			t.Error("a clock that is stuck answered")
		}
		time.Sleep(2 * time.Second)
		k.wantStream("once the clock is back", k.listen(time.Second), 1514, 1000)
	})
}

type heard struct{ counts []uint32 }

func (h *heard) Hear(a Arrival) { h.counts = append(h.counts, a.Count) }

func TestTheReceiverUnpacksOnlyWhatAPeerMaySend(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		var listener heard
		p := k.run(tunnelRate+"pair = true", gateway(2), &listener)
		stamper, writer := cover.NewStamper(40), cover.NewWriter(0)
		arrive := func(from, inner netip.Addr) {
			frame := make([]byte, 400)
			body := frame[cover.PutIPHeader(frame, from, frametest.Src4, len(frame)):]
			cover.PutCover(body, true, 1e9)
			cover.Offer(body)
			writer.Begin(body, stamper.Stamp(body, k.Now()))
			writer.Add(frametest.IP(inner, 0, 17, make([]byte, 80)))
			k.Arrive(frame)
			time.Sleep(listenTime)
			synctest.Wait()
		}
		own, other, stranger := frametest.Dst4, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("203.0.113.9")
		arrive(own, own)
		arrive(own, other)
		arrive(stranger, stranger)
		arrive(own, own)
		peer := p.Ends[0]
		if len(k.delivered) != 2 || k.Drops()["unpack_refused"] != 1 || !slices.Equal(listener.counts, []uint32{41, 42, 44}) || len(k.offers) > 0 {
			t.Errorf("%d were delivered, the drops are %v, the listener heard %v, and offers came from %v", len(k.delivered), k.Drops(), listener.counts, k.offers)
		}
		if peer.FrameBytesIn.Load() != 1200 || peer.RealBytesIn.Load() != 200 || peer.PackedLost.Load() != 1 || !peer.Far.Unpacks(k.Now()) {
			t.Errorf("%d bytes of frames, %d of packets, %d frames lost", peer.FrameBytesIn.Load(), peer.RealBytesIn.Load(), peer.PackedLost.Load())
		}

		// The far end packs until it has heard that this one no longer unpacks.
		plain := policyFor(tunnelRate, gateway(2), nil)
		plain.Ends = p.Ends
		k.check(k.Apply(plain, ratesFor(plain, policy.Conditions{})))
		arrive(own, own)
		time.Sleep(unpackGraceNS)
		if arrive(own, own); len(k.delivered) != 3 {
			t.Errorf("%d were delivered, want 3", len(k.delivered))
		}
	})
}

func TestFastPairsUseBatchesBothWays(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run("rate = '227200kbit'\npair = true", gateway(1), nil)
		k.encryptIn(func() time.Duration { return time.Millisecond })
		p.Ends[0].Lane.Enabled.Store(true)
		k.check(k.SetRates(ratesFor(p, policy.Conditions{}, Framing{Paired: true})))
		time.Sleep(100 * time.Millisecond)
		k.locked(func() {
			if len(k.batches) > 0 {
				t.Fatal("a peer that has not said that it takes batches got one")
			}
		})

		// This end's own frames say so, once their addresses are swapped.
		echo := func(packet []byte) {
			copy(packet[12:], frametest.Dst4.AsSlice())
			if packet[9] == 1 {
				cover.PutIPHeader(packet, frametest.Dst4, frametest.Src4, len(packet))
			}
			k.Arrive(packet)
			synctest.Wait()
		}
		echo(k.listen(time.Millisecond * 5)[0].frame)
		frames := k.watch(func() {
			for n := range 100 {
				packet := frametest.Numbered(n, 1400)
				copy(packet[12:], frametest.Dst4.AsSlice())
				k.Divert(0, packet)
			}
			time.Sleep(200 * time.Millisecond)
		})
		var batches [][]byte
		k.locked(func() { batches = k.batches })
		if len(frames) < 3960 || len(frames) > 4040 || len(batches) == 0 || len(batches) > 210 {
			t.Fatalf("%d frames left in %d batches, want 4000 in one a tick", len(frames), len(batches))
		}
		for _, batch := range batches {
			echo(batch)
		}
		time.Sleep(10 * gatherTime)
		k.locked(func() { wantInOrder(t, k.delivered, 100) })
	})
}

// BenchmarkAdoptShares measures what a change of every peer's share costs the clock's thread.
func BenchmarkAdoptShares(b *testing.B) {
	k := newKernel(b, true)
	p := k.run("rate = '100mbit'\nmax_delay = '200ms'", gateway(250), nil)
	k.stopping.Store(true)
	<-k.stopped
	var spent time.Duration
	for n := 0; b.Loop(); n++ {
		u := must(k.prepare(p, ratesFor(p, policy.Conditions{RateBPS: 50e6 + float64(n%2)*40e6})))
		began := time.Now()
		k.check(k.adopt(u))
		spent += time.Since(began)
		k.current.Store(u.setup)
	}
	b.ReportMetric(float64(spent.Microseconds())/float64(b.N), "clock-µs/change")
}

func TestAHighRateIsSpacedOnACPUOfItsOwn(t *testing.T) {
	for config, want := range map[string]struct {
		cpu    int32
		spaced bool
	}{
		"rate = '100mbit'": {-1, true}, "rate = '300mbit'\nbatched = true\nclock_cpu = 0": {0, true},
		"rate = '300mbit'\nbatched = true": {-1, false},
	} {
		simulate(t, false, func(t *testing.T, k *kernel) {
			k.run(config, ethernet, nil)
			frames := k.listen(20 * time.Millisecond)
			instants := len(slices.CompactFunc(slices.Clone(frames), func(a, b sent) bool { return a.at == b.at }))
			if k.PinnedTo.Load() != want.cpu || (instants == len(frames)) != want.spaced {
				t.Errorf("%q: on CPU %d, %d frames left at %d instants", config, k.PinnedTo.Load(), len(frames), instants)
			}
		})
	}
}

func TestWithheldPacketsWaitWhileTheFramesGoOn(t *testing.T) {
	simulate(t, true, func(t *testing.T, k *kernel) {
		p := k.run(tunnelRate+"retime = false", gateway(1), nil)
		k.check(k.SetRates(ratesFor(p, policy.Conditions{}, Framing{Withheld: true})))
		frames := k.watch(func() { k.offer(0, 100, 1000, 10*time.Millisecond) })
		if k.wantStream("withheld", frames, 1420, 1000); len(packetsIn(frames)) > 0 {
			t.Errorf("%d packets left", len(packetsIn(frames)))
		}
		wantInOrder(t, packetsIn(k.watch(func() {
			k.check(k.SetRates(ratesFor(p, policy.Conditions{})))
			time.Sleep(time.Second)
		})), 100)
	})
}
