package slotclock

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// A bench is a clock's whole world: time that passes only when something takes it.
type bench struct {
	now               int64
	wake              func() int64 // how late a sleep ends
	work              func() int64 // how long traffic keeps Receive busy
	sent              []Slot       // with At as it happened
	led               []int64      // how long before its instant each slot was led
	skipped           int
	spun              int64
	received, stalest int64 // when Receive last ran, and the longest from that to a Lead
	forgetful         bool
}

func (b *bench) Now() int64  { return b.now }
func (b *bench) Rest(int64)  {}
func (b *bench) Warm()       {}
func (b *bench) Fill([]Slot) {}

func (b *bench) Sleep(until int64) {
	if b.now = max(b.now, until); b.wake != nil {
		b.now += b.wake()
	}
}

func (b *bench) Spin(until int64) {
	b.spun += max(until-b.now, 0)
	b.now = max(b.now, until)
}

func (b *bench) Receive(until int64) {
	if b.now++; b.work != nil {
		b.now = max(b.now, min(b.now+b.work(), until))
	}
	b.received = b.now
}

func (b *bench) Lead(slots []Slot) {
	b.stalest = max(b.stalest, b.now-b.received)
	for _, s := range slots {
		if !b.forgetful {
			b.led = append(b.led, s.At-b.now)
		}
	}
}

func (b *bench) Skip(slots []Slot) { b.skipped += len(slots) }

func (b *bench) Send(slots []Slot) int {
	for _, s := range slots {
		if !b.forgetful {
			b.sent = append(b.sent, Slot{Flow: s.Flow, At: b.now})
		}
	}
	return 0
}

var whole = []Share{{G: 1, Tau: 1}}

func (b *bench) start(shares []Share, timing Timing) *Clock {
	c := NewClock(b, b, b, [32]byte{1})
	c.Adopt(NewTimetable(shares, timing))
	return c
}

func (b *bench) run(c *Clock, ns int64) {
	for end := b.now + ns; b.now < end; {
		c.Step()
	}
}

func (b *bench) count(flow int) (n int) {
	for _, s := range b.sent {
		if s.Flow == flow {
			n++
		}
	}
	return n
}

var slotLengths = []float64{50e6, 1e6, 605.6e3, 121.12e3, 12.112e3, 2e3}

func TestEveryFlowGetsItsSlotsAtEveryRate(t *testing.T) {
	shares := []Share{{Flow: 0, G: 1, Tau: 2}, {Flow: 1, G: 3, Tau: 10}, {Flow: 2, G: 1, Tau: 20}}
	for _, slot := range slotLengths {
		b := &bench{}
		c := b.start(shares, Timing{SlotNS: slot})
		b.run(c, int64(20000*slot))
		for _, s := range shares {
			if got, want := b.count(s.Flow), 20000*float64(s.G)/float64(s.Tau); math.Abs(float64(got)-want) > want/100 {
				t.Errorf("slot %v: flow %d sent %d frames, want %v", slot, s.Flow, got, want)
			}
		}
		if slots, missed := c.Counts(); int(slots) != len(b.sent) || missed != 0 {
			t.Errorf("slot %v: counted %d slots and %d missed, but %d were sent", slot, slots, missed, len(b.sent))
		}
	}
}

func TestASlotIsLedWithAllThatHasArrived(t *testing.T) {
	for _, slot := range slotLengths[:4] {
		b := &bench{}
		if b.run(b.start(whole, Timing{SlotNS: slot, LagNS: 4e6}), int64(500*slot)); b.stalest > 0 || len(b.led) < 100 {
			t.Errorf("slot %v: %d were led, one of them %d ns after the last look at what had arrived", slot, len(b.led), b.stalest)
		}
	}
}

func TestTheInstantsDoNotDependOnTrafficOrWakeUps(t *testing.T) {
	for _, slot := range []float64{50e6, 1e6, 605.6e3, 121.12e3} {
		random := rand.New(rand.NewPCG(3, 4))
		idle := &bench{}
		busy := &bench{wake: func() int64 { return random.Int64N(10e3) }, work: func() int64 { return random.Int64N(2e6) }}
		for _, b := range []*bench{idle, busy} {
			b.run(b.start(whole, Timing{SlotNS: slot}), int64(5000*slot))
		}
		if !slices.Equal(idle.sent[:4900], busy.sent[:4900]) {
			t.Errorf("slot %v: a busy host sends at other instants than an idle one", slot)
		}
	}
}

func TestTicksAndFramesAreDithered(t *testing.T) {
	b := &bench{}
	c := b.start(whole, Timing{SlotNS: 125e3})
	c.table.decoyChance, c.table.stallChance = 0, 0 // they come on top, and have tests of their own
	b.run(c, 100e9)
	var ticks, frames, firstGaps []float64
	for i, s := range b.sent {
		if i%8 == 0 {
			ticks = append(ticks, float64(s.At-c.origin)-float64(i)*125e3)
		} else if i%8 == 1 {
			firstGaps = append(firstGaps, float64(s.At-b.sent[i-1].At))
		} else if i%8 > 3 { // against the third frame, which has a dither too
			frames = append(frames, float64(s.At-b.sent[i-i%8+2].At)-float64(i%8-2)*occupancy*125e3)
		}
	}
	var steps, windows, firstWindows []float64
	for i, tick := range ticks[:len(ticks)/50*50] {
		if i%50 == 0 {
			windows, firstWindows = append(windows, 0), append(firstWindows, 0)
		} else {
			steps = append(steps, tick-ticks[i-1])
		}
		windows[i/50] += tick / 50
		firstWindows[i/50] += firstGaps[i] / 50
	}
	if least, most := slices.Min(ticks), slices.Max(ticks); least <= -500e3 || most >= 500e3 {
		t.Errorf("ticks of 1 ms are moved by %.0f to %.0f ns, so some are nearer another's place", least, most)
	}
	for _, each := range []struct {
		name        string
		values      []float64
		mean, sigma float64
	}{
		{"tick", ticks, 0, math.Hypot(100e3, 60e3)},
		{"gap between ticks", steps, 0, math.Sqrt2 * 100e3},
		{"mean of 50 ticks", windows, 0, 45e3},                   // 14 µs without the drift
		{"mean of 50 first gaps", firstWindows, tickGap, 13.5e3}, // 4.5 µs without the drift
		{"frame", frames, 0, math.Sqrt2 * gapDither * (occupancy*125e3 - sendTime)},
	} {
		var sum, squares float64
		for _, v := range each.values {
			sum, squares = sum+v, squares+(v-each.mean)*(v-each.mean)
		}
		n := float64(len(each.values))
		if mean, sigma := sum/n, math.Sqrt(squares/n); math.Abs(mean-each.mean) > each.sigma/20 || math.Abs(sigma/each.sigma-1) > 0.1 {
			t.Errorf("%s: mean %.0f and deviation %.0f, want %v and %v", each.name, mean, sigma, each.mean, each.sigma)
		}
	}
}

func TestAStallIsNotMadeUpFor(t *testing.T) {
	for _, slot := range slotLengths[1:] {
		for _, stall := range []int64{5e6, 3600e9} {
			b := &bench{}
			c := b.start(whole, Timing{SlotNS: slot, LagNS: 2e6})
			b.run(c, 20e6)
			b.wake = func() int64 { b.wake = nil; return stall }
			for b.wake != nil {
				b.sent = nil
				c.Step()
			}
			b.run(c, 10e6)
			if most := (10e6+catchUp+2*longestTick)/slot + 1; float64(len(b.sent)) > most || float64(len(b.sent)) < 9e6/slot {
				t.Errorf("slot %v: %d frames in the 10 ms after a stall of %v, want at most %.0f", slot, len(b.sent), stall, most)
			}
			slots, missed := c.Counts()
			if math.Abs(float64(missed)*slot-float64(stall-catchUp)) > 2*longestTick || math.Abs(float64(slots)*slot-float64(b.now)) > 5*longestTick {
				t.Errorf("slot %v: after a stall of %v, %d of %d slots are counted as missed", slot, stall, missed, slots)
			}
		}
	}
}

func TestEverySlotIsLedInTime(t *testing.T) {
	const lag = 2e6
	for _, slot := range slotLengths {
		b := &bench{}
		b.run(b.start(whole, Timing{SlotNS: slot, LagNS: lag}), int64(5000*slot))
		if least, most := slices.Min(b.led), slices.Max(b.led); len(b.led) < len(b.sent) || least < lag-mostWakeError-8*gap || most > lag+1.3*longestTick {
			t.Errorf("slot %v: %d of %d slots were led, by %d to %d ns", slot, len(b.led), len(b.sent), least, most)
		}
	}
}

func TestReloadsKeepTheRates(t *testing.T) {
	shares := []Share{{Flow: 0, G: 9, Tau: 10}, {Flow: 1, G: 1, Tau: 100}}
	b := &bench{}
	c := b.start(shares, Timing{SlotNS: 1e6})
	for range 1000 {
		b.run(c, 7e6)
		c.Adopt(NewTimetable(shares, Timing{SlotNS: 1e6}))
	}
	for _, s := range shares {
		if got, want := b.count(s.Flow), float64(b.now)/1e6*float64(s.G)/float64(s.Tau); math.Abs(float64(got)-want) > 2 {
			t.Errorf("flow %d sent %d frames, want %.0f", s.Flow, got, want)
		}
	}
}

func TestAFasterRateDoesNotWaitForALongSlot(t *testing.T) {
	b := &bench{}
	c := b.start(whole, Timing{SlotNS: 10e9})
	b.run(c, 1e9)
	b.sent = nil
	c.Adopt(NewTimetable(whole, Timing{SlotNS: 1e6}))
	if b.run(c, 100e6); len(b.sent) < 80 || len(b.sent) > 101 {
		t.Errorf("%d frames in the first 100 ms at 1000 a second", len(b.sent))
	}
}

func TestTheSpinFollowsTheWakeUpError(t *testing.T) {
	spin := func(late int64) int64 {
		b := &bench{wake: func() int64 { return rand.Int64N(late) }}
		c := b.start(whole, Timing{SlotNS: 1e6})
		b.run(c, 20e9)
		b.spun = 0
		b.run(c, 1e9)
		return b.spun / 1000
	}
	if punctual, sloppy := spin(4e3), spin(60e3); punctual > preparation+5e3 || sloppy < preparation+20e3 {
		t.Errorf("a tick spins %d ns on a punctual machine and %d ns on a sloppy one", punctual, sloppy)
	}
}

// The count of allocations includes the runtime's own. So it is averaged over identical clocks, in each of which an
// allocation of ours would recur.
func TestAStepDoesNotAllocate(t *testing.T) {
	const runs = 8
	for _, slot := range slotLengths {
		var benches [runs + 1]bench // AllocsPerRun does not count its first run.
		var clocks [runs + 1]*Clock
		for i := range benches {
			b := &benches[i]
			b.forgetful = true
			clocks[i] = b.start(whole, Timing{SlotNS: slot, LagNS: 2e6})
			b.run(clocks[i], 200e6)
		}
		next := 0
		if n := testing.AllocsPerRun(runs, func() { benches[next].run(clocks[next], 200e6); next++ }); n != 0 {
			t.Errorf("slot %v: %v allocations", slot, n)
		}
	}
}

func TestACPUOfItsOwnSpacesTheFramesOfAFastLink(t *testing.T) {
	const slot = 12.112e3
	b := &bench{}
	b.run(b.start(whole, Timing{SlotNS: slot, OwnCPU: true}), 1e9)
	least := int64(math.MaxInt64)
	for i := 1; i < len(b.sent); i++ {
		least = min(least, b.sent[i].At-b.sent[i-1].At)
	}
	if want := 1e9 / slot; least < 2500 || math.Abs(float64(len(b.sent))-want) > want/200 || b.spun > 0.8e9 {
		t.Errorf("%d of %.0f frames, at least %d ns apart, with %d ns of spinning", len(b.sent), want, least, b.spun)
	}
}

func TestWideGapsHaveDecoyStalls(t *testing.T) {
	const slot, perTick = 125e3, 8
	b := &bench{}
	b.run(b.start(whole, Timing{SlotNS: slot}), 10e9)
	stalls, longestDithered := 0, occupancy*slot+tickCut*gapDither*(occupancy*slot-sendTime)
	for i := 4; i < len(b.sent); i += perTick {
		if float64(b.sent[i].At-b.sent[i-1].At) > longestDithered {
			stalls++
		}
	}
	// One gap in eight has a decoy, and over a quarter of those outlast the dither.
	if stalls < 250 || stalls > 450 {
		t.Errorf("%d of 10,000 fourth gaps are longer than the dither makes them, want about 350", stalls)
	}
}

func TestNarrowGapsHaveDecoyStalls(t *testing.T) {
	const slot, perTick = 12.5e3, 80
	b := &bench{}
	b.run(b.start(whole, Timing{SlotNS: slot, OwnCPU: true}), 1e9)
	stalls := 0
	for i := 1; i < len(b.sent); i++ {
		if gap := b.sent[i].At - b.sent[i-1].At; i%perTick > 4 && gap > 50e3 {
			stalls++
		}
	}
	// Of two a tick, with a mean of 50 µs, about two in five are that long.
	if stalls < 600 || stalls > 900 {
		t.Errorf("%d gaps of over 50 µs in the body of 1000 ticks, want about 750", stalls)
	}
}

func TestPlantedStallsOutnumberRealOnes(t *testing.T) {
	b := &bench{}
	b.run(b.start(whole, Timing{SlotNS: 1e6}), 100e9)
	long := 0
	for i := 1; i < len(b.sent); i++ {
		if b.sent[i].At-b.sent[i-1].At > 1.7e6 { // the dither alone makes none
			long++
		}
	}
	// Three ticks in a hundred have one, and a sixth of those last over 0.7 ms.
	if long < 400 || long > 650 {
		t.Errorf("%d of 100,000 gaps are 0.7 ms too long, want about 520", long)
	}
}

func TestALateTickIsFollowedByNoShortGap(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 8))
	b := &bench{wake: func() int64 { return 1.5e6 * (random.Int64N(50) / 49) }}
	b.run(b.start(whole, Timing{SlotNS: 600e3}), 10e9)
	for i := 1; i < len(b.sent); i++ {
		if gap := b.sent[i].At - b.sent[i-1].At; gap < tickGap/4 {
			t.Fatalf("frame %d follows after %d ns", i, gap)
		}
	}
}

func TestTheClockNapsBetweenTheFramesOfATick(t *testing.T) {
	b := &bench{wake: func() int64 { return 8e3 }}
	c := b.start(whole, Timing{SlotNS: 121.12e3})
	b.run(c, 1e9)
	b.spun = 0
	if b.run(c, 1e9); b.spun > 0.25e9 { // the gaps take 0.46 s
		t.Errorf("it spins for %d ns a second", b.spun)
	}
}

// roused is a bench whose sleeps last a millisecond at most.
type roused struct{ *bench }

func (b roused) Sleep(until int64) { b.bench.Sleep(min(until, b.now+1e6)) }

func TestAClockOnStandbyMayBeRoused(t *testing.T) {
	b, timing := &bench{}, Timing{SlotNS: 62e6, LagNS: 8e6, Standby: true}
	c := NewClock(roused{b}, b, b, [32]byte{1})
	c.Adopt(NewTimetable(whole, timing))
	b.run(c, 6.2e9)
	if len(b.sent) < 99 || b.spun > int64(len(b.sent))*shortestSleep {
		t.Errorf("%d of 100 frames were sent, after %d ns of spinning", len(b.sent), b.spun)
	}
}

// interrupted is a bench whose spins sometimes end late.
type interrupted struct{ *bench }

func (b interrupted) Spin(until int64) {
	if b.bench.Spin(until); len(b.sent)%7 == 0 {
		b.now += 80e3
	}
}

func TestALateFrameIsNeverFollowedAtOnce(t *testing.T) {
	b := &bench{}
	c := NewClock(interrupted{b}, b, b, [32]byte{1})
	c.Adopt(NewTimetable(whole, Timing{SlotNS: 125e3}))
	b.run(c, 1e9)
	for i := 1; i < len(b.sent); i++ {
		if got := b.sent[i].At - b.sent[i-1].At; got < sendTime && i%8 != 0 {
			t.Fatalf("frame %d left %d ns after the one before", i, got)
		}
	}
}

// slowLink is a bench whose sends take time.
type slowLink struct {
	*bench
	takes int64
}

func (b slowLink) Send(slots []Slot) int {
	defer func() { b.now += b.takes }()
	return b.bench.Send(slots)
}

func TestTheTimeThatCiphertextTakesToSendMovesNoFrame(t *testing.T) {
	gaps := func(takes int64) (short int) {
		b := &bench{}
		c := NewClock(b, b, slowLink{b, takes}, [32]byte{1})
		c.Adopt(NewTimetable(whole, Timing{SlotNS: 190e3, LagNS: 6e6}))
		for b.run(c, 5e9); len(b.sent) > 1; b.sent = b.sent[1:] {
			if b.sent[1].At-b.sent[0].At < 35e3 {
				short++
			}
		}
		return short
	}
	if idle, busy := gaps(5e3), gaps(15e3); idle < 1000 || math.Abs(float64(busy)/float64(idle)-1) > 0.03 {
		t.Errorf("%d gaps are short when a send takes 5 µs, and %d when it takes 15", idle, busy)
	}
}
