package engine

import (
	"math/rand/v2"
	"net/netip"
	"testing"
)

// tcpBetween returns a packet from 10.0.0.FROM to 10.0.0.TO, each with its number as its port.
func tcpBetween(from, to byte, size int) []byte {
	p := make([]byte, size)
	p[0], p[9] = 0x45, 6
	copy(p[12:], []byte{10, 0, 0, from, 10, 0, 0, to, 0, from, 0, to})
	return p
}

func TestTheTalkerIsTheConnectionWithTheLatestBytes(t *testing.T) {
	var talker Talker
	talker.note(tcpBetween(1, 5, 1400), true)
	if c := talker.Take(); c != (Connection{}) {
		t.Errorf("%v was noted while nothing was watched", c)
	}
	talker.watched.Store(true)
	for range 1000 {
		talker.note(tcpBetween(1, 5, 1400), true)
	}
	for range 5 {
		talker.note(tcpBetween(7, 1, 1400), false)
		talker.note(tcpBetween(1, 7, 52), true)
		talker.note(tcpBetween(9, 1, 200), false)
	}
	if c, want := talker.Take(), (Connection{6, netip.MustParseAddrPort("10.0.0.7:7")}); c != want || talker.Take() != (Connection{}) {
		t.Errorf("the talker is %v, want %v and then none", c, want)
	}
}

func TestTheTalkerTakesAnyBytesAndAllocatesNothing(t *testing.T) {
	var talker Talker
	talker.watched.Store(true)
	random, room := rand.NewChaCha8([32]byte{}), make([]byte, 70)
	if n := testing.AllocsPerRun(20000, func() {
		random.Read(room)
		talker.note(room[:random.Uint64()%70], room[69] < 128)
	}); n != 0 {
		t.Errorf("a packet allocates %v times", n)
	}
}
