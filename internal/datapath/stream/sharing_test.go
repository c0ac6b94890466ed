package stream

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/frametest"
	"pfshaper/policy"
)

func TestASparsePacketLeavesInTheNextFrameBesideADownload(t *testing.T) {
	const probes, download, firstProbe = 1000, 1, 1 << 20
	l, random := newLink(t, tunnel(1420, true)), rand.New(rand.NewPCG(1, 2))
	var bulk, late int
	for probe := range probes {
		for slot := range 5 + random.IntN(5) {
			for ; l.Len() < 5; bulk++ {
				l.Push(frametest.Numbered(bulk, 1420), download, l.now)
			}
			if slot == 0 {
				l.Push(frametest.Numbered(firstProbe+probe, 200), 2, l.now)
			}
			before := len(l.got)
			l.slots(t, 1)
			if slot == 0 && !slices.ContainsFunc(l.got[before:], func(p []byte) bool { return len(p) == 200 }) {
				late++
			}
		}
	}
	// Without overtaking, one in seven would be cut in two.
	if late > probes/200 {
		t.Errorf("%d of %d probes missed their frame", late, probes)
	}
	stats := l.Stats()
	if filled := float64(stats.Bytes) / float64(stats.FrameBytes); filled < 0.93 {
		t.Errorf("the frames are %.1f%% full", 100*filled)
	}
	ofDownload := slices.DeleteFunc(l.numbers(), func(n int) bool { return n >= firstProbe })
	if !slices.IsSorted(ofDownload) || len(l.got) != int(stats.Packets) {
		t.Errorf("%d of %d packets arrive, or not in order", len(l.got), stats.Packets)
	}
}

func TestAPacketNeverOvertakesOneOfItsOwnConnection(t *testing.T) {
	l := newLink(t, tunnel(700, true))
	l.Push(frametest.Numbered(1, 1420), 1, l.now)
	l.slots(t, 1)
	l.Push(frametest.Numbered(2, 100), 1, l.now) // the queue was empty, so the connection is new and sparse
	l.slots(t, 3)
	if got := l.numbers(); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("%v arrive", got)
	}
}

func TestADeviceIsOneInBothFamilies(t *testing.T) {
	for _, ends := range [][2]string{{"240.0.33.5", "192.0.2.9"}, {"fd09::240.0.33.5", "2001:db8::192.0.2.9"}} {
		packet := make([]byte, 100)
		cover.PutIPHeader(packet, netip.MustParseAddr(ends[0]), netip.MustParseAddr(ends[1]), len(packet))
		if from, to := deviceOf(packet, policy.Source), deviceOf(packet, policy.Destination); from != 0xF0002105 || to != 0xC0000209 {
			t.Errorf("%v are the devices %x and %x", ends, from, to)
		}
	}
}
