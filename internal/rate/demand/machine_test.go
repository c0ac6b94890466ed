package demand

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"
)

// wantHolds checks that each end made one unbroken run of so many holds.
func wantHolds(t *testing.T, p *pair, length time.Duration) {
	t.Helper()
	for _, h := range p.hosts() {
		if len(h.spans) != 1 || (h.spans[0].to-h.spans[0].from-length).Abs() > 35*ms {
			t.Errorf("the %v end held %v, want one run of %v", h.config.Mode, h.spans, length)
		}
	}
}

func TestOnlyAPairThatAgreesRunsOnDemand(t *testing.T) {
	for _, a := range []Mode{Always, OnDemand, AsAsked} {
		for _, b := range []Mode{Always, OnDemand, AsAsked} {
			p := newPair(Config{Mode: a}, Config{Mode: b}, 1)
			want := map[[2]Mode]bool{{OnDemand, OnDemand}: true, {OnDemand, AsAsked}: true, {AsAsked, OnDemand}: true}[[2]Mode{a, b}]
			if p.a.Agreed != want || p.b.Agreed != want || p.at(LevelStandby) != want || p.at(LevelAlways) == want || want && p.a.Leads == p.b.Leads {
				t.Errorf("%v with %v: %+v and %+v", a, b, p.a.Decision, p.b.Decision)
			}
			if p.busy(p.a, second); p.at(LevelHold) != want {
				t.Errorf("%v with %v, busy: %v and %v", a, b, p.a.Level, p.b.Level)
			}
		}
	}
}

func TestEveryHoldLooksTheSame(t *testing.T) {
	for seed := range uint64(20) {
		p := newPair(laptop, []Config{server, laptop}[seed%2], seed)
		leader := p.a
		if p.b.Leads {
			leader = p.b
		}
		follower := p.other(leader)
		const holds = 10
		for range holds {
			p.run(time.Duration(p.random.IntN(1000)) * ms)
			asked := p.now
			p.busy(p.hosts()[p.random.IntN(2)], time.Duration(25+p.random.IntN(5000))*ms)
			p.run(9 * second)
			// A tick, a frame and the path to ask; the grid; a frame and the path to answer.
			if wait := follower.spans[len(follower.spans)-1].from - asked; wait < 0 || wait > 25*ms+2*(32*ms+oneWay)+Grid {
				t.Fatalf("seed %d: both ends held %v after the traffic came", seed, wait)
			}
		}
		if len(leader.spans) != holds || len(follower.spans) != holds {
			t.Fatalf("seed %d: %v and %v, want %d holds each", seed, leader.spans, follower.spans, holds)
		}
		for i, l := range leader.spans {
			f := follower.spans[i]
			inOrder := min(f.from-l.from, f.to-l.to) >= oneWay && max(f.from-l.from, f.to-l.to) <= oneWay+33*ms
			if (l.from-leader.spans[0].from)%Grid != 0 || l.to-l.from != laptop.Hold || !inOrder {
				t.Errorf("seed %d: the leader held %v and the follower %v; the first began at %v", seed, l, f, leader.spans[0].from)
			}
		}
	}
}

func TestRenewalsAreWhole(t *testing.T) {
	for busyFor, holds := range map[time.Duration]time.Duration{5500 * ms: 1, 7500 * ms: 2, 9 * second: 2, 20 * second: 3} {
		for end := range 2 {
			p := newPair(laptop, server, 1)
			p.busy(p.hosts()[end], busyFor)
			p.run(20 * second)
			wantHolds(t, p, holds*laptop.Hold)
		}
	}
}

func TestPausesWithinTheLookBackBreakNoRun(t *testing.T) {
	for seed := range uint64(10) {
		p := newPair(laptop, server, seed)
		for range 60 {
			p.busy(p.hosts()[p.random.IntN(2)], 500*ms)
			p.run(time.Duration(p.random.Int64N(int64(LookBack(laptop.Hold) - 200*ms))))
		}
		if len(p.b.spans) != 1 {
			t.Errorf("seed %d: %v", seed, p.b.spans)
		}
	}
}

func TestHowFarARenewalLooksBack(t *testing.T) {
	for name, c := range map[string]struct {
		busy  [][2]time.Duration // from and to, in seconds
		holds time.Duration
	}{
		"a page of 40 s":                       {[][2]time.Duration{{0, 40}}, 1},
		"the same, with pauses":                {[][2]time.Duration{{0, 11}, {15, 16}, {30, 31}, {39, 40}}, 1},
		"a transfer of 42 s":                   {[][2]time.Duration{{0, 42}}, 2},
		"one burst, 13 s before the end":       {[][2]time.Duration{{0, 1}, {42, 42}}, 2},
		"a filled buffer changes nothing":      {[][2]time.Duration{{0, 20}, {25, 45}, {60, 80}, {94, 95}}, 2},
		"and each hold looks back just as far": {[][2]time.Duration{{0, 1}, {42, 42}, {97, 97}}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			// The follower alone is busy, then the leader alone, and then they take turns.
			for _, ends := range [][2]int{{0, 0}, {1, 1}, {0, 1}} {
				p := newPair(Config{Mode: OnDemand, StandbyBPS: 64e3, Hold: DefaultHold}, server, 1)
				began := p.now
				for i, b := range c.busy {
					p.run(began + b[0]*second - p.now)
					p.busy(p.hosts()[ends[i%2]], (b[1]-b[0])*second+50*ms)
				}
				p.run(2 * DefaultHold)
				wantHolds(t, p, c.holds*DefaultHold)
			}
		})
	}
}

func TestQuietBeginsNoRunAndBreaksNone(t *testing.T) {
	for seed := range uint64(8) {
		p := newPair(laptop, []Config{server, laptop}[seed%2], seed)
		p.a.in.Quiet = true
		p.run(second)
		p.a.in.Busy, p.b.in.Busy = true, true
		p.run(10 * second)
		if len(p.a.spans)+len(p.b.spans) != 0 || !p.a.Quiet || !p.b.Quiet || p.b.PeerSpent {
			t.Fatalf("seed %d: while quiet, %+v and %+v", seed, p.a.Decision, p.b.Decision)
		}
		// A manual hold begins a run, which the traffic keeps going. After its end the traffic begins no other.
		p.a.in.HoldUntil = p.a.clock + int64(second)
		p.run(20 * second)
		p.a.in.Busy, p.b.in.Busy = false, false
		for p.b.Level == LevelHold {
			p.run(ms)
		}
		p.run(200 * ms)
		p.busy(p.b, 20*second)
		wantHolds(t, p, 3*laptop.Hold)
		if p.a.Runs != 1 || p.a.Holds != 3 || p.b.Runs != 1 || p.b.Holds != 3 {
			t.Errorf("seed %d: the totals are wrong in %+v or %+v", seed, p.a.Decision, p.b.Decision)
		}
	}
}

func TestQuietLeavesAnAlwaysOnPairAlone(t *testing.T) {
	p := newPair(laptop, Config{Mode: Always}, 1)
	p.a.in.Quiet = true
	if p.run(second); !p.at(LevelAlways) {
		t.Errorf("%v and %v", p.a.Level, p.b.Level)
	}
}

func TestATimetableHeedsNoTraffic(t *testing.T) {
	for _, other := range []Config{server, laptop, {Mode: Always}} {
		p := newPair(Config{Mode: ByHours, StandbyBPS: 32e3}, other, 1)
		p.a.in.Busy, p.b.in.Busy = true, true
		want := func(when string, level Level) {
			t.Helper()
			p.run(200 * ms)
			for range 100 {
				if p.run(25 * ms); !p.at(level) {
					t.Fatalf("with %v, %s: %v and %v", other.Mode, when, p.a.Level, p.b.Level)
				}
			}
		}
		p.a.in.Timetable = Timetable{Changes: p.a.clock + int64(2800*ms)}
		want("before its hours", LevelStandby)
		if other == server && p.b.StandbyBPS != 32e3 {
			t.Errorf("the server rests at %v", p.b.StandbyBPS)
		}
		want("in them", LevelAlways)
		p.a.in.Spent = true
		want("with the cap spent", LevelStandby)
		p.a.in.Spent, p.a.in.Timetable = false, Timetable{}
		want("after them", LevelStandby)
		p.a.in.HoldUntil = p.a.clock + int64(2800*ms)
		want("in a manual hold", LevelAlways)
		want("after that", LevelStandby)
		if len(p.a.spans)+len(p.b.spans) != 0 {
			t.Errorf("with %v there were holds: %v and %v", other.Mode, p.a.spans, p.b.spans)
		}
	}
}

func TestAManualHoldEndsOnAWholeHold(t *testing.T) {
	for end := range 2 {
		for asked, holds := range map[time.Duration]time.Duration{second: 1, 7800 * ms: 1, 9 * second: 2, 100 * second: 13} {
			p := newPair(laptop, server, 1)
			h := p.hosts()[end]
			h.in.HoldUntil = h.clock + int64(asked)
			p.run(asked + 20*second)
			wantHolds(t, p, holds*laptop.Hold)
		}
		p := newPair(laptop, server, 1)
		h := p.hosts()[end]
		h.in.HoldUntil = h.clock + int64(24*time.Hour)
		p.run(10 * second)
		h.in.HoldUntil = 0
		p.run(20 * second)
		wantHolds(t, p, 2*laptop.Hold)
	}
}

func TestTheTermsComeFromTheAskerWithinBounds(t *testing.T) {
	asker := Config{Mode: OnDemand, StandbyBPS: 128e3, Hold: 4950 * ms}
	for _, c := range []struct {
		other   Config
		hold    time.Duration
		standby float64
	}{
		{server, 5 * second, 64e3},
		{Config{Mode: AsAsked, StandbyBPS: 256e3}, 5 * second, 128e3},
		{Config{Mode: AsAsked, StandbyBPS: 64e3, MostStandbyBPS: 1e6, ShortestHold: 10 * second}, 10 * second, 128e3},
		{laptop, 8 * second, 64e3},
	} {
		p := newPair(asker, c.other, 1)
		if p.a.Hold != c.hold || p.b.Hold != c.hold || p.a.StandbyBPS != 128e3 || p.b.StandbyBPS != c.standby || p.a.PeerStandbyBPS != c.standby {
			t.Errorf("with %+v: %+v and %+v", c.other, p.a.Decision, p.b.Decision)
		}
		p.busy(p.a, second)
		p.run(15 * second)
		wantHolds(t, p, c.hold)
	}
}

func TestAHoldKeepsItsLengthThroughAReload(t *testing.T) {
	p := newPair(laptop, server, 1)
	p.busy(p.a, second)
	p.a.Configure(Config{Mode: OnDemand, StandbyBPS: 64e3, Hold: 3 * second})
	p.run(10 * second)
	wantHolds(t, p, laptop.Hold)
	p.a.Configure(Config{Mode: Always})
	if p.run(100 * ms); !p.at(LevelAlways) {
		t.Errorf("after cover = always: %v and %v", p.a.Level, p.b.Level)
	}
}

func TestASpentCapEndsWithAWholeHold(t *testing.T) {
	for end := range 2 {
		p := newPair(laptop, server, 1)
		spent := p.hosts()[end]
		p.a.in, p.b.in = Input{Busy: true, HoldUntil: 1 << 62}, Input{Busy: true, HoldUntil: 1 << 62}
		p.run(3 * second)
		spent.in.Spent = true
		p.run(30 * second)
		wantHolds(t, p, laptop.Hold)
		if !p.other(spent).PeerSpent {
			t.Error("the other end does not know why it is at standby")
		}
		spent.in.Spent = false
		if p.run(300 * ms); !p.at(LevelHold) {
			t.Errorf("in a new period: %v and %v", p.a.Level, p.b.Level)
		}
	}
}

func TestTheLeaderDropsAHoldThatTheFollowerCannotPayFor(t *testing.T) {
	p := newPair(laptop, server, 1)
	for p.b.in.Busy = true; p.b.Level != LevelHold; {
		p.run(ms)
	}
	p.a.in.Spent = true
	if p.run(300 * ms); !p.at(LevelStandby) || len(p.a.spans) != 0 {
		t.Errorf("%v and %v, after %v", p.a.Level, p.b.Level, p.a.spans)
	}
}

func TestAnUnknownPeerAgreesToNothing(t *testing.T) {
	for _, c := range []Config{laptop, server} {
		m := New(c, 1, 0)
		if d := m.Step(0, Input{Busy: true}); d.Level != LevelAlways || d.PeerKnown || d.Agreed {
			t.Errorf("%v: %+v", c.Mode, d)
		}
		if d := m.Step(1, Input{Spent: true}); d.Level != LevelStandby {
			t.Errorf("%v with its cap spent: %+v", c.Mode, d)
		}
	}
}

func TestLossSuspendAndRestartsLeaveNoPairStuck(t *testing.T) {
	for seed := range uint64(60) {
		p := newPair(laptop, []Config{server, laptop}[seed%2], seed)
		for range 25 {
			switch h := p.hosts()[p.random.IntN(2)]; p.random.IntN(7) {
			case 0:
				p.loss = []float64{0, 0.5, 0.95, 1}[p.random.IntN(4)]
			case 1:
				h.asleep = !h.asleep
			case 2:
				p.restart(h, p.random.IntN(2) == 0)
			case 3:
				h.in.Spent = p.random.IntN(3) == 0
			default:
				h.in.Busy = !h.in.Busy
			}
			p.run(time.Duration(p.random.IntN(5000)) * ms)
		}
		p.loss = 0.1
		for _, h := range p.hosts() {
			h.asleep, h.in = false, Input{}
		}
		busy := p.hosts()[p.random.IntN(2)]
		if p.busy(busy, 2*second); !p.at(LevelHold) {
			t.Errorf("seed %d: busy, and at %v and %v", seed, p.a.Level, p.b.Level)
		}
		if p.run(2*laptop.Hold + 2*second); !p.at(LevelStandby) {
			t.Errorf("seed %d: idle, and at %v and %v", seed, p.a.Level, p.b.Level)
		}
	}
}

func TestLossDoesNotBreakARun(t *testing.T) {
	for seed := range uint64(20) {
		p := newPair(laptop, server, seed)
		p.loss = 0.5
		p.busy(p.hosts()[seed%2], time.Minute)
		if len(p.a.spans) != 1 || len(p.b.spans) != 1 {
			t.Errorf("seed %d: %v and %v", seed, p.a.spans, p.b.spans)
		}
	}
}

func TestAFollowerEndsItsHoldWhenTheLeaderVanishes(t *testing.T) {
	p := newPair(laptop, server, 1)
	p.busy(p.a, second)
	p.b.asleep = true
	if p.run(laptop.Hold + grace); p.a.Level != LevelStandby {
		t.Errorf("the follower is at %v", p.a.Level)
	}
}

func TestTheLeaderCannotShortenTheFollowersHold(t *testing.T) {
	m := New(laptop, 1, 0)
	var b [MessageSize]byte
	held := time.Duration(0)
	for now := time.Duration(0); now < 20*second; now += 25 * ms {
		brief := message{mode: AsAsked, sinceBusy: longAgo, holding: now == second, remaining: Grid}
		brief.encode(&b)
		m.Hear(int64(now), b[:])
		if m.Step(int64(now), Input{}).Level == LevelHold {
			held += 25 * ms
		}
	}
	if held < laptop.Hold-grace-Grid {
		t.Errorf("held for %v of %v", held, laptop.Hold)
	}
}

func TestAnyBytesKeepTheMachineWithinBounds(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, c := range []Config{laptop, server, {Mode: Always}} {
		for _, in := range []Input{{}, {Spent: true}} {
			m, now := New(c, 1, 0), int64(0)
			for range 20000 {
				b := make([]byte, random.IntN(24))
				for i := range b {
					b[i] = []byte{0, 0xff, 0x11, 0x12, byte(random.Uint32())}[random.IntN(5)]
				}
				now += random.Int64N(int64(Grid))
				m.Hear(now, b)
				d := m.Step(now, in)
				switch {
				case in.Spent && d.Level != LevelStandby, c.Mode == Always && (d.Agreed || d.Level == LevelStandby && !d.PeerSpent && !d.Quiet && !in.Spent):
					t.Fatalf("%+v with %+v after %x: %+v", c, in, b, d)
				case d.Hold > MaxHold, d.Hold < c.wantedHold(), d.StandbyBPS > 64e3, d.StandbyBPS < MinStandbyBPS:
					t.Fatalf("%+v after %x has the terms %+v", c, b, d)
				case d.HoldEnds > now+int64(MaxHold), d.Next != 0 && d.Next <= now, len(d.Message) > 16:
					t.Fatalf("%+v at %d after %x: %+v", c, now, b, d)
				}
			}
		}
	}
}

func TestTheWireFormat(t *testing.T) {
	m := message{mode: OnDemand, holding: true, refused: true, serial: 7, rank: 0xabcdef, standbyBPS: 64e3,
		hold: 30 * second, remaining: 25600 * ms, sinceBusy: longAgo, keep: Grid}
	want := []byte{0x11, 0x05, 7, 0xab, 0xcd, 0xef, 0, 64, 0x01, 0x2c, 0x01, 0x00, 0xff, 0xff, 0, 1}
	var b [MessageSize]byte
	if m.encode(&b); !bytes.Equal(b[:], want) {
		t.Errorf("encoded as %x, want %x", b, want)
	}
	want[1] |= 0xf0
	if got, ok := decode(append(want, 1, 2, 3)); !ok || got != m {
		t.Errorf("with unknown flags and further bytes: %+v", got)
	}
}

func TestAStepDoesNotAllocate(t *testing.T) {
	p := newPair(laptop, server, 1)
	if n := testing.AllocsPerRun(100, func() {
		p.a.Hear(p.a.clock, p.b.Message)
		p.a.Step(p.a.clock, Input{Busy: true})
	}); n != 0 {
		t.Errorf("a step allocates %v times", n)
	}
}
