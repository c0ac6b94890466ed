//go:build soak

package e2e

import (
	"context"
	"sync"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

const asJoined = "pair = true\nmax_delay = '100ms'\n"

// transfer keeps a connection of each of some devices busy until stop is called.
func (h *home) transfer(devices [][2]int, bothWays bool) (stop func()) {
	ctx, cancel := context.WithCancel(h.Context())
	var all sync.WaitGroup
	for _, d := range devices {
		conn := labtest.Must(netlab.Dial(ctx, h.Far, h.Near, h.device(d[0], d[1], false)))(h)
		all.Go(func() { _ = conn.Upload(ctx, 1<<40) }) // it ends by being cancelled
		if bothWays {
			all.Go(func() { _ = conn.Download(ctx, 1<<40) })
		}
		context.AfterFunc(ctx, conn.Close)
	}
	return func() { cancel(); all.Wait() }
}

func TestSoakHouseholdOf50DevicesTakesUnder80MiB(t *testing.T) {
	h := newHome(t)
	server := labtest.Shape(t, h.Far, h.server.name, asJoined+"rate = '100mbit'")
	box := labtest.Shape(t, h.Near, h.box.name, asJoined+"rate = '20mbit'\nrate_in = '100mbit'\n"+homeParts)
	h.awaitPeer(box, hasParts(2))
	var devices [][2]int
	for n := range 50 {
		devices = append(devices, [2]int{n % 2, 1 + n})
	}
	defer h.transfer(devices, true)()
	var most, mostOfServer int64
	for range 20 {
		time.Sleep(time.Second)
		most = max(most, labtest.Must(box.Usage())(t).Resident)
		mostOfServer = max(mostOfServer, labtest.Must(server.Usage())(t).Resident)
	}
	t.Logf("the box takes %.1f MiB at most, and its server %.1f", float64(most)/(1<<20), float64(mostOfServer)/(1<<20))
	peer := h.awaitPeer(box, hasParts(2))
	t.Logf("in the end the rates are %.1f Mbit/s up and %.1f down", peer.RateOutBPS/1e6, peer.RateInBPS/1e6)
	if max(most, mostOfServer) >= 80<<20 {
		t.Error("that is too much memory")
	}
	if peer.RateOutBPS < 19e6 || peer.RateInBPS < 95e6 {
		t.Error("this host did not hold the rates, so the figure may be too low")
	}
}

func TestSoakHouseholdCallBesideSixDownloads(t *testing.T) {
	h := newHome(t)
	labtest.Shape(t, h.Far, h.server.name, asJoined+"rate = '2mbit'")
	h.awaitPeer(labtest.Shape(t, h.Near, h.box.name, asJoined+"rate = '1mbit'\n[[part]]\nname = 'all'"), hasParts(1))
	call := func() netlab.Tally {
		down := h.connect(0, 5, false)[1]
		stop := down.Stream(50, 160)
		time.Sleep(5 * time.Second)
		stop()
		return down.Settle(time.Second)
	}
	alone := call()
	for what, devices := range map[string][][2]int{
		"its own device": {{0, 5}, {0, 5}, {0, 5}, {0, 5}, {0, 5}, {0, 5}},
		"another device": {{0, 6}, {0, 6}, {0, 6}, {0, 6}, {0, 6}, {0, 6}},
		"six devices":    {{0, 6}, {0, 7}, {0, 8}, {0, 9}, {0, 10}, {0, 11}},
	} {
		stop := h.transfer(devices, false)
		beside := call()
		stop()
		t.Logf("with the downloads on %s a call waits %v, and alone %v", what, beside.MeanDelay, alone.MeanDelay)
		if beside.MeanDelay-alone.MeanDelay >= 25*time.Millisecond || beside.Lost() > 0 {
			t.Errorf("that is too long, or packets were lost: %+v", beside)
		}
	}
}
