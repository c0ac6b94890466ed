package queue

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

const ms = int64(1e6)

// millisecondSlots is 1000 slots a second under a deadline of 20.
var millisecondSlots = Config{FrameSize: 1514, IntervalNS: 1e6, DeadlineNS: 20 * ms}

func newPool(t testing.TB, configs ...Config) *Pool {
	t.Helper()
	pool, err := NewPool(1514)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	if err := pool.Reserve(configs); err != nil {
		t.Fatal(err)
	}
	return pool
}

// A bench drives a queue, and keeps count for each connection.
type bench struct {
	*Queue
	now            int64
	pushed, popped map[uint32]int
	sent, delay    int64
	buffer         [1514]byte
}

func newBench(t testing.TB, c Config) *bench {
	return &bench{Queue: New(newPool(t, c), c), pushed: map[uint32]int{}, popped: map[uint32]int{}}
}

func (b *bench) push(conn uint32, n int) {
	for range n {
		be.PutUint32(b.buffer[:], conn)
		be.PutUint32(b.buffer[4:], uint32(b.pushed[conn]))
		b.Push(b.buffer[:], conn, len(b.buffer), b.now)
		b.pushed[conn]++
	}
}

// slot serves one slot, and returns the number within its connection of the packet sent, or -1.
func (b *bench) slot() int {
	b.now += int64(b.config.IntervalNS)
	p, ok := b.Pop(b.now)
	if !ok {
		return -1
	}
	defer b.Release(p)
	b.popped[be.Uint32(p.Data)]++
	b.sent, b.delay = b.sent+1, b.delay+b.now-p.ArrivedNS
	return int(be.Uint32(p.Data[4:]))
}

func (b *bench) drain() {
	for b.slot() >= 0 {
	}
}

func (b *bench) meanOverDeadline() float64 {
	return float64(b.delay) / float64(b.sent) / float64(b.config.DeadlineNS)
}

func TestFloodsAreHeldToTheDeadline(t *testing.T) {
	for _, conns := range []uint32{1, 3, 50, 1 << 30} {
		for _, load := range []int{2, 8, 100} {
			b, random := newBench(t, millisecondSlots), rand.New(rand.NewPCG(1, 2))
			for range 4000 {
				for range load {
					b.Push(b.buffer[:], random.Uint32N(conns), 1514, b.now)
				}
				b.slot()
			}
			if b.sent != 4000 || b.meanOverDeadline() > 1.01 {
				t.Errorf("%d connections at %d times the rate: %d sent at %.3f deadlines", conns, load, b.sent, b.meanOverDeadline())
			}
		}
	}
}

func TestBurstsPass(t *testing.T) {
	for burst, interval := range map[int]float64{45: 1e6, 10: 6e6, 1800: 12e3} {
		c := millisecondSlots
		c.IntervalNS = interval
		b := newBench(t, c)
		b.push(1, burst)
		if b.drain(); b.popped[1] != burst {
			t.Errorf("slots of %v ns: %d of a burst of %d pass", interval, b.popped[1], burst)
		}
	}
}

func TestCreditIsBounded(t *testing.T) {
	b := newBench(t, millisecondSlots)
	for range 10000 {
		b.push(1, 1)
		b.slot()
	}
	b.push(2, 120)
	b.drain()
	// The k-th packet waits k slots. A loan covers it up to five deadlines, less the quarter that repays the loan.
	if got := b.popped[2]; got != 95 && got != 96 {
		t.Errorf("%d of a burst of 120 pass, want 95, and perhaps the last", got)
	}
}

func TestSlowStartPassesAfterAFloodButBurstsKeepTheMean(t *testing.T) {
	b := newBench(t, Config{FrameSize: 1514, IntervalNS: 5.68e6, DeadlineNS: 14 * ms})
	roundTrip := func(conn uint32, window int) {
		for slot := range 30 { // slow start sends two packets for each one that leaves
			b.push(conn, min(max(window-2*slot, 0), 2))
			b.slot()
		}
	}
	for range 200 {
		b.push(1, 2)
		b.slot()
	}
	if roundTrip(2, 10); b.popped[2] != 10 {
		t.Errorf("%d of a new connection's first 10 packets pass", b.popped[2])
	}
	for range 1000 {
		roundTrip(3, 24)
	}
	if b.meanOverDeadline() > 1.02 {
		t.Errorf("bursts that go on have a mean of %.3f deadlines", b.meanOverDeadline())
	}
}

func TestTheOnlyPacketIsNeverDropped(t *testing.T) {
	b := newBench(t, millisecondSlots)
	for range 5 {
		b.push(1, 30)
		b.now += 10000 * ms
		if got, want := b.slot(), b.pushed[1]-1; got != want {
			t.Fatalf("after a stall packet %d is sent, want the last, %d", got, want)
		}
	}
}

func TestLookUpsBesideAFloodLoseNothing(t *testing.T) {
	c := millisecondSlots
	c.IntervalNS = 5.7e6
	for _, floods := range []uint32{1, 4} {
		b := newBench(t, c)
		for i := range uint32(5000) {
			for conn := range floods {
				b.push(conn, 20)
			}
			if i%40 == 0 {
				b.push(100+i, 2) // A and AAAA from one socket
				b.push(101+i, 1)
			}
			b.slot()
		}
		b.drain()
		for conn, n := range b.pushed {
			if conn >= 100 && b.popped[conn] != n {
				t.Fatalf("beside %d floods, look-up %d lost %d of %d", floods, conn, n-b.popped[conn], n)
			}
		}
		if b.meanOverDeadline() > 1.01 {
			t.Errorf("mean delay of %.3f deadlines", b.meanOverDeadline())
		}
	}
}

func TestConnectionsShareEqually(t *testing.T) {
	b := newBench(t, millisecondSlots)
	for range 3000 {
		b.push(1, 8)
		b.push(2, 2)
		b.push(3, 1)
		b.slot()
	}
	for conn := range uint32(3) {
		if got := b.popped[conn+1]; got < 990 || got > 1010 {
			t.Errorf("connection %d sent %d of 3000", conn+1, got)
		}
	}
}

func TestNewConnectionsCannotStarveAnOldOne(t *testing.T) {
	b := newBench(t, millisecondSlots)
	for i := range uint32(3400) {
		b.push(0, 1)
		b.push(i+1, 1)
		b.slot()
	}
	if b.popped[0] < 100 {
		t.Errorf("it sent %d packets", b.popped[0])
	}
}

// TestGreedyTCP models a sender that grows by a fiftieth a round trip, which is faster than cubic, and keeps 0.7
// of its window after a loss. It sends in bursts, as segmentation offload does.
func TestGreedyTCP(t *testing.T) {
	for interval, burst := range map[float64]int{1e6: 2, 12112: 45, 2422: 45} {
		c := millisecondSlots
		c.IntervalNS = interval
		b := newBench(t, c)
		window, threshold, acked, recovered := 45.0, 1e9, 0, 0
		slots := max(int64(2e9/interval), 30000) // long enough for slow start not to dominate
		for range slots {
			for float64(b.pushed[1]-acked+burst) <= window {
				b.push(1, burst)
			}
			n := b.slot()
			switch {
			case n > acked && acked >= recovered:
				window *= 0.7
				threshold, recovered = window, b.pushed[1]
			case window < threshold:
				window++
			case acked >= recovered:
				window += max(1/window, 0.02)
			}
			acked = max(acked, n+1)
		}
		lost := float64(b.Dropped.Load()) / float64(b.sent)
		if mean := b.meanOverDeadline(); b.sent < slots*99/100 || mean > 1.02 || mean < 0.7 || lost > 0.06 {
			t.Errorf("slots of %v ns: %d of %d used, at %.2f deadlines, %.1f%% lost", interval, b.sent, slots, mean, 100*lost)
		}
	}
}

func TestConfigureLosesNothing(t *testing.T) {
	fast := millisecondSlots
	fast.IntervalNS = 1e4
	b := newBench(t, fast)
	b.push(1, 1500)
	b.Configure(Config{FrameSize: 1514, IntervalNS: 1e6, DeadlineNS: 2 * ms})
	b.push(2, 1)
	if b.drain(); b.sent != 1501 {
		t.Errorf("%d of 1501 sent", b.sent)
	}
	if b.push(1, 1500); b.Len() > 100 {
		t.Errorf("%d packets queued: the new limit is not in force", b.Len())
	}
}

func TestEveryFlowKeepsItsOwnBuffers(t *testing.T) {
	configs := slices.Repeat([]Config{{FrameSize: 1514, IntervalNS: 1e7, DeadlineNS: 20 * ms}}, 4096)
	configs[0] = Config{FrameSize: 1514, IntervalNS: 2422, DeadlineNS: 20 * ms}
	pool := newPool(t, configs...)
	if len(pool.memory) > 520<<20 {
		t.Errorf("the pool may grow to %d MiB", len(pool.memory)>>20)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	var large int64
	for i, c := range configs {
		limit := New(pool, c).limits.large.at(pool.large.fill.Load())
		if large += limit; limit < 45 || i == 0 && limit < 8258 {
			t.Fatalf("flow %d may hold only %d packets", i, limit)
		}
	}
	runtime.ReadMemStats(&after)
	if heap := after.TotalAlloc - before.TotalAlloc; heap > 3<<20 || large > pool.large.room.Load() {
		t.Errorf("%d bytes of heap; the limits come to %d cells of %d", heap, large, pool.large.room.Load())
	}

	pool = newPool(t, millisecondSlots, millisecondSlots)
	flooded, other := New(pool, millisecondSlots), New(pool, millisecondSlots)
	packet := make([]byte, 1514)
	for i := range uint32(100000) {
		flooded.Push(packet[:100+i%2*1400], i, 1514, 0)
	}
	for range minBurst {
		other.Push(packet, 1, 1514, 0)
	}
	if other.Len() != minBurst || flooded.Len() > 200 {
		t.Errorf("%d packets queued beside %d of a flood", other.Len(), flooded.Len())
	}
}

func TestReserveWhileServing(t *testing.T) {
	b, done := newBench(t, millisecondSlots), make(chan error)
	go func() { done <- b.pool.Reserve(slices.Repeat([]Config{millisecondSlots}, 100)) }()
	for want := 0; ; want++ {
		b.push(1, 1)
		if got := b.slot(); got != want {
			t.Fatalf("packet %d, want %d", got, want)
		}
		select {
		case err := <-done:
			if err != nil {
				t.Fatal(err)
			}
			return
		default:
		}
	}
}

// Whatever happens, packets come out intact and in their connection's order, all are accounted for, and no cell is lost.
func TestRandomOperations(t *testing.T) {
	configs := []Config{millisecondSlots, {FrameSize: 1514, IntervalNS: 1e5, Shared: true}, {FrameSize: 200, IntervalNS: 1e7, DeadlineNS: ms}}
	pool := newPool(t, configs...)
	rapid.Check(t, func(t *rapid.T) {
		q := New(pool, configs[0])
		var now int64
		var pushed, sent uint32
		last := map[uint32]uint32{}
		t.Repeat(map[string]func(*rapid.T){
			"push": func(t *rapid.T) {
				conns, size := rapid.Uint32Range(1, 80).Draw(t, "conns"), rapid.IntRange(12, 1514).Draw(t, "size")
				for range rapid.IntRange(1, 100).Draw(t, "n") {
					pushed++
					packet := make([]byte, size)
					be.PutUint32(packet, pushed%conns)
					be.PutUint32(packet[4:], pushed)
					be.PutUint32(packet[size-4:], pushed)
					q.Push(packet, pushed%conns, size, now)
				}
			},
			"pop": func(t *rapid.T) {
				for range min(rapid.IntRange(1, 60).Draw(t, "n"), q.Len()) {
					now += ms
					p, ok := q.Pop(now)
					if !ok {
						return
					}
					conn, n := be.Uint32(p.Data), be.Uint32(p.Data[4:])
					if n <= last[conn] || be.Uint32(p.Data[len(p.Data)-4:]) != n {
						t.Fatalf("packet %d follows %d, or is damaged", n, last[conn])
					}
					last[conn] = n
					sent++
					q.Release(p)
				}
			},
			"configure": func(t *rapid.T) { q.Configure(rapid.SampledFrom(configs).Draw(t, "config")) },
			"": func(t *rapid.T) {
				if uint64(pushed) != uint64(sent)+q.Dropped.Load()+uint64(q.Len()) || q.idle > maxIdle+1 {
					t.Fatalf("%d pushed, %d sent, %d dropped, %d queued, %d idle", pushed, sent, q.Dropped.Load(), q.Len(), q.idle)
				}
			},
		})
		q.Clear()
		for _, s := range []*slab{&pool.small, &pool.large, &pool.conns} {
			free := int64(0)
			for r := s.free; r != 0; r = *(*ref)(pool.at(r)) {
				free++
			}
			if free != s.used.Load() {
				t.Fatalf("%d of %d cells came back", free, s.used.Load())
			}
		}
	})
}

// A flood of small packets brings more in each slot than one Pop may drop.
func TestDroppingIsBoundedAndStillKeepsTheDeadline(t *testing.T) {
	c := millisecondSlots
	c.Shared = true
	b := newBench(t, c)
	for range 3000 {
		for range 4 * MaxDrops {
			b.Push(b.buffer[:100], 1, 50, b.now)
		}
		before := b.Dropped.Load()
		if b.slot() < 0 {
			t.Fatal("a slot stayed empty under a flood")
		}
		if n := b.Dropped.Load() - before; n > MaxDrops {
			t.Fatalf("one slot dropped %d packets, want at most %d", n, MaxDrops)
		}
	}
	if mean := b.meanOverDeadline(); mean > 1.05 {
		t.Errorf("the mean delay is %.2f deadlines", mean)
	}
}

// reno sends greedily over a round trip of 150 ms, with cubic's back-off, and returns the share of the slots that it fills.
func (b *bench) reno(seconds int) (filled float64) {
	const roundTrip = 150 * ms
	var acks []int64 // when each packet that was sent, or dropped, is heard of
	window, dropped, lossAt, calmAt := 10.0, uint64(0), int64(0), int64(0)
	slots := int64(seconds) * 1e9 / int64(b.config.IntervalNS)
	for range slots {
		for ; len(acks) > 0 && acks[0] <= b.now; acks = acks[1:] {
			window += 0.53 / window
		}
		if lossAt != 0 && b.now >= lossAt {
			window, lossAt, calmAt = 0.7*window, 0, b.now+roundTrip/2
		}
		b.push(1, int(window)-len(acks)-b.Len())
		if b.slot() >= 0 {
			acks = append(acks, b.now+roundTrip)
		}
		for ; dropped < b.Dropped.Load(); dropped++ {
			if acks = append(acks, b.now+roundTrip); lossAt == 0 && b.now >= calmAt {
				lossAt = b.now + roundTrip
			}
		}
	}
	return float64(b.sent) / float64(slots)
}

func TestAFloodSoonLosesTheSavings(t *testing.T) {
	b := newBench(t, millisecondSlots)
	offer := func(slots, perSlot int) {
		b.sent, b.delay = 0, 0
		for range slots {
			b.push(1, perSlot)
			b.slot()
		}
	}
	offer(500, 2)
	b.drain()
	offer(15_000, 1)
	if b.savings.saved < 10_000*b.config.DeadlineNS {
		t.Fatalf("15 s without a queue have saved only %d deadlines", b.savings.saved/b.config.DeadlineNS)
	}
	offer(250, 2)
	if offer(1000, 2); b.meanOverDeadline() > 1.01 {
		t.Errorf("a quarter of a second into a flood, the mean is %.2f deadlines", b.meanOverDeadline())
	}
}

func TestTCPFillsALongPathWithinTheDeadline(t *testing.T) {
	b := newBench(t, Config{FrameSize: 1514, IntervalNS: 5.68e6, DeadlineNS: 14 * ms})
	if filled := b.reno(120); filled < 0.93 || b.meanOverDeadline() > 1.01 {
		t.Errorf("%.1f%% of the slots are filled, at %.2f deadlines", 100*filled, b.meanOverDeadline())
	} else {
		t.Logf("%.1f%% at %.2f deadlines", 100*filled, b.meanOverDeadline())
	}
}
