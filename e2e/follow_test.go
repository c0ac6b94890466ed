//go:build soak

package e2e

import (
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
	"pfshaper/internal/study/sim/path"
)

// A byteCounter discards what is written to it.
type byteCounter struct{ atomic.Int64 }

func (c *byteCounter) Write(b []byte) (int, error) {
	c.Add(int64(len(b)))
	return len(b), nil
}

// TestPairSharesWithKernelTCP checks the simulation's finding against the kernel's own congestion controls.
func TestPairSharesWithKernelTCP(t *testing.T) {
	const capacity, measured = 5e6, 30 * time.Second
	for _, c := range []struct {
		algorithm string
		buffer    int
	}{{"cubic", path.DefaultBuffer}, {"bbr", path.DefaultBuffer}, {"cubic", 25_000}, {"bbr", 25_000}, {"cubic", 12_500}, {"bbr", 12_500}} {
		algorithm, buffer := c.algorithm, c.buffer
		t.Run(fmt.Sprint(algorithm, buffer), func(t *testing.T) {
			t.Parallel()
			j := newJourney(t)
			j.Change(func(c *path.Config) { c.Delay = 20 * time.Millisecond })
			j.Down.Change(func(c *path.Config) { c.BPS, c.Buffer = capacity, buffer })
			server := labtest.Start(t, j.server("pair = true\nrate = '8mbit'\n"))
			j.laptop("pair = true\nrate = '1mbit'\n")
			j.awaitPeer("the server", server, func(p status.Peer) bool { return p.LimitedBy == status.ByPath })
			time.Sleep(3 * time.Second)

			choose := func(fd int) error { return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, algorithm) }
			conn, err := netlab.Dial(t.Context(), j.Far, j.Near, netlab.At(netlab.Near4, 5000), choose)
			if err != nil {
				labtest.Missing(t, "TCP with %s: %v", algorithm, err)
			}
			defer conn.Close()
			var received byteCounter
			go io.Copy(&received, conn.Server)
			go func() {
				for block := make([]byte, 1<<16); ; {
					if _, err := conn.Client.Write(block); err != nil {
						return
					}
				}
			}()

			time.Sleep(10 * time.Second)
			before := received.Load()
			entered, refused := j.Down.Record(func() { time.Sleep(measured) })
			frames := entered.Where(netlab.Frame.Ciphertext)
			share := func(bytes int64) float64 { return 8 * float64(bytes) / measured.Seconds() / capacity }
			ours, theirs := share(int64(frames.Bytes()-refused.Where(netlab.Frame.Ciphertext).Bytes())), share(received.Load()-before)
			t.Logf("the pair has %.0f%% and %s %.0f%%; frames in each second: %v", 100*ours, algorithm, 100*theirs, frames.Counts(time.Second))
			if min(ours, theirs) < 0.25 {
				t.Error("want a quarter each")
			}
		})
	}
}

// lastLongQueue returns when a frame last waited over 200 ms at a bottleneck of this capacity, counted from the first.
func lastLongQueue(entered netlab.Frames, bps float64) (last time.Duration) {
	var free time.Time // when the bottleneck will have sent all that it has taken
	for _, f := range entered {
		wait := max(free.Sub(f.At), 0)
		if wait > 200*time.Millisecond {
			last = f.At.Sub(entered[0].At)
		}
		if wait.Seconds()*bps/8 < path.DefaultBuffer {
			free = f.At.Add(wait + time.Duration(8e9*float64(f.Len)/bps))
		}
	}
	return last
}

// TestPairDrainsAPathThatNarrowsBothWays checks the brake, which needs the real times at which frames arrive.
func TestPairDrainsAPathThatNarrowsBothWays(t *testing.T) {
	const upBPS, downBPS = 3e6 / 8, 12e6 / 8
	j := newJourney(t)
	j.Change(func(c *path.Config) { c.Delay = 20 * time.Millisecond })
	server := labtest.Start(t, j.server("pair = true\nrate = '12mbit'\n"))
	j.laptop("pair = true\nrate = '3mbit'\n")
	j.awaitPeer("the server", server, func(p status.Peer) bool { return p.Paired })
	time.Sleep(3 * time.Second)

	var up netlab.Frames
	down, _ := j.Down.Record(func() {
		up, _ = j.Up.Record(func() {
			j.Up.Change(func(c *path.Config) { c.BPS = upBPS })
			j.Down.Change(func(c *path.Config) { c.BPS = downBPS })
			time.Sleep(12 * time.Second)
		})
	})
	drained := max(lastLongQueue(up, upBPS), lastLongQueue(down, downBPS))
	if t.Logf("8 times too narrow: drained within %v", drained); drained == 0 || drained > 5*time.Second {
		t.Error("want a long queue, and none after 5 s")
	}
}
