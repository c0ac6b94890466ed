package slotclock_test

import (
	"crypto/rand"
	"fmt"

	"pfshaper/slotclock"
)

// Flow 0 owns half of the slots and flow 1 a quarter. The rest stay empty.
func ExampleSchedule() {
	schedule := slotclock.NewSchedule([]slotclock.Share{{Flow: 0, G: 1, Tau: 2}, {Flow: 1, G: 1, Tau: 4}})
	var owned [2]int
	for schedule.Peek() < 1000 {
		_, flow := schedule.Next()
		owned[flow]++
	}
	fmt.Println(owned)
	// Output: [500 250]
}

// A simulation is a clock's whole world: time that passes at once, no packets, and a link that counts its slots.
type simulation struct {
	now  int64
	sent int
}

func (s *simulation) Now() int64        { return s.now }
func (s *simulation) Sleep(until int64) { s.now = max(s.now, until) }
func (s *simulation) Spin(until int64)  { s.now = max(s.now, until) }
func (s *simulation) Rest(int64)        {}

func (s *simulation) Receive(int64)         {}
func (s *simulation) Lead([]slotclock.Slot) {}
func (s *simulation) Fill([]slotclock.Slot) {}
func (s *simulation) Skip([]slotclock.Slot) {}

func (s *simulation) Warm() {}
func (s *simulation) Send(slots []slotclock.Slot) (missed int) {
	s.sent += len(slots)
	return 0
}

// A flow with every second slot of 1 ms takes ten seconds for 5000 frames, whatever it has to send.
func ExampleClock() {
	var seed [32]byte
	rand.Read(seed[:])
	world := new(simulation)
	clock := slotclock.NewClock(world, world, world, seed)
	clock.Adopt(slotclock.NewTimetable([]slotclock.Share{{G: 1, Tau: 2}}, slotclock.Timing{SlotNS: 1e6}))
	for world.sent < 5000 {
		clock.Step()
	}
	_, missed := clock.Counts()
	fmt.Printf("%.1f s, %d missed\n", float64(world.now)/1e9, missed)
	// Output: 10.0 s, 0 missed
}
