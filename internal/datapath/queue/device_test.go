package queue

import (
	"math/rand/v2"
	"testing"
)

// pushFor queues a packet of some size that begins with its device.
func (b *bench) pushFor(device, conn uint32, size int) {
	be.PutUint32(b.buffer[:], device)
	b.PushFor(device, b.buffer[:size], device<<24|conn, size, b.now)
}

func TestDevicesShareEvenlyHoweverManyConnectionsTheyOpen(t *testing.T) {
	const slots, greedy, modest = 4000, 1, 2
	for _, conns := range []uint32{1, 6, 100, 1 << 24} {
		b, random := newBench(t, millisecondSlots), rand.New(rand.NewPCG(1, 2))
		for range slots {
			for range 4 {
				b.pushFor(greedy, random.Uint32N(conns), 1514)
			}
			b.pushFor(modest, 0, 1514)
			b.slot()
		}
		if b.sent != slots || b.popped[modest] < 0.47*slots || b.popped[modest] > 0.53*slots || b.meanOverDeadline() > 1.01 {
			t.Errorf("beside %d connections the devices get %v, at %.3f deadlines", conns, b.popped, b.meanOverDeadline())
		}
	}
}

// At 2 Mbit/s a round of six downloads takes 34 ms.
func TestACallDoesNotWaitBehindSixDownloads(t *testing.T) {
	const interval, caller, voice = 6 * ms, 1, 160
	for what, deviceOf := range map[string]func(uint32) uint32{
		"its own device": func(uint32) uint32 { return caller },
		"another device": func(uint32) uint32 { return 2 },
		"six devices":    func(conn uint32) uint32 { return 1 + conn },
	} {
		b := newBench(t, Config{FrameSize: 1514, IntervalNS: float64(interval), DeadlineNS: 100 * ms, Shared: true})
		var calls, waited, nextCall int64
		for slot, room := uint32(0), 0; slot < 3000; slot++ {
			b.pushFor(deviceOf(slot%6), 1+slot%6, 1514)
			b.pushFor(deviceOf((slot+3)%6), 1+(slot+3)%6, 1514)
			if b.now >= nextCall {
				b.pushFor(caller, 0, voice)
				nextCall += 20 * ms
			}
			b.now += interval
			for room += 1514; room > 0; {
				p, ok := b.Pop(b.now)
				if !ok {
					break
				}
				if len(p.Data) == voice {
					calls, waited = calls+1, waited+b.now-interval-p.ArrivedNS
				}
				room -= len(p.Data)
				b.Release(p)
			}
		}
		if calls < 895 || waited/calls >= 25*ms {
			t.Errorf("with the downloads on %s, %d of 900 packets pass, and wait %d ms more than alone", what, calls, waited/calls/ms)
		}
	}
}

func TestDevicesLeaveNothingInThePool(t *testing.T) {
	b, random := newBench(t, millisecondSlots), rand.New(rand.NewPCG(3, 4))
	var pushed uint64
	for range 200 {
		devices, conns := 1+random.Uint32N(60), 1+random.Uint32N(30)
		for range 300 {
			for range random.IntN(4) {
				b.pushFor(random.Uint32N(devices), random.Uint32N(conns), 60+random.IntN(1400))
				pushed++
			}
			b.slot()
		}
		if random.IntN(2) == 0 {
			b.drain()
		}
	}
	b.Clear()
	var free int64
	for r := b.pool.conns.free; r != 0; r = b.pool.contender(r).chain {
		free++
	}
	if used := b.pool.conns.used.Load(); free != used || pushed != uint64(b.sent)+b.Dropped.Load() {
		t.Errorf("%d of %d records are free; of %d packets %d were sent and %d dropped", free, used, pushed, b.sent, b.Dropped.Load())
	}
}
