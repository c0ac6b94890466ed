package e2e

import (
	"encoding/binary"
	"fmt"
	"math"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
	"pfshaper/internal/study/sim/path"
)

// What fits one segment on a path of 1500 bytes, and what is around it on the wire.
const (
	tlsFrame4, tlsFrame6       = 1360, 1344
	tlsOverhead4, tlsOverhead6 = 14 + 20 + 32 + 24 + 32, 14 + 40 + 32 + 24 + 32
)

// inTLS starts both ends, and moves their tunnel into TLS to one of the server's addresses.
func (j *journey) inTLS(address, laptopConfig, serverConfig string) (laptop, server *netlab.Daemon) {
	j.Helper()
	near, far := labtest.Shaper(j, j.Near, j.tunnel.Near.Name, laptopConfig), j.server(serverConfig)
	near.Env, far.Env = netlab.CarrierEnv(address)
	server, laptop = labtest.Start(j, far), labtest.Start(j, near)
	labtest.Check(j, j.tunnel.UseTLS(j.Context(), laptop))
	return laptop, server
}

// echoesTime reports whether a segment has its header from TCP, and not from the re-timer.
func echoesTime(f netlab.Frame) bool {
	const echo = 20 + 8
	tcp := f.Headers().Payload
	return len(tcp) >= echo+4 && binary.BigEndian.Uint32(tcp[echo:]) != 0
}

func TestTLSShowsOneSegmentInEachSlot(t *testing.T) {
	for _, c := range []struct {
		address         string
		frame, overhead int
	}{{netlab.Far4, tlsFrame4, tlsOverhead4}, {netlab.Far6, tlsFrame6, tlsOverhead6}} {
		t.Run(c.address, func(t *testing.T) {
			j := newJourney(t)
			_, server := j.inTLS(c.address, pairedLaptop, pairedServer)
			streams := func(when string) {
				j.awaitStream("up, "+when, j.Up, c.frame+c.overhead, 1136e3/8/float64(c.frame))
				j.awaitStream("down, "+when, j.Down, c.frame+c.overhead, 3408e3/8/float64(c.frame))
			}
			j.carries()
			expectCarried(t, j.down, func() { streams("while busy") })
			if c.address == netlab.Far6 {
				return
			}

			// The laptop's endpoint stays the same, and its new connection must be caught before any frame goes into it.
			server.Stop(syscall.SIGUSR2)
			up, _ := j.Up.Record(func() {
				labtest.Start(t, server.Shaper)
				j.carries()
			})
			frames := up.ToPort(netlab.TLSPort).Where(func(f netlab.Frame) bool { return f.Len == c.frame+c.overhead })
			if direct := frames.Where(echoesTime); len(direct) > 0 {
				t.Errorf("%d of %d frames went past the re-timer", len(direct), len(frames))
			}
		})
	}
}

// A retransmission takes a slot, so loss adds nothing to the stream.
func TestTLSKeepsItsRateThroughLoss(t *testing.T) {
	j := newJourney(t)
	const fixed, perSecond = "follow = false\n", 1136e3 / 8 / tlsFrame4
	laptop, _ := j.inTLS(netlab.Far4, fixed+pairedLaptop, fixed+pairedServer)
	j.awaitPeer("the laptop", laptop, func(p status.Peer) bool { return p.Paired && p.FrameSize == tlsFrame4 })
	j.Up.Change(func(c *path.Config) { c.Loss = 0.03 })
	labtest.Eventually(t, tunnelPatience, func() error {
		began := time.Now()
		up, _ := j.Up.Record(func() { time.Sleep(2 * time.Second) })
		segments, slots := up.ToPort(netlab.TLSPort), perSecond*time.Since(began).Seconds()
		numbers := map[uint32]bool{}
		for _, f := range segments {
			numbers[binary.BigEndian.Uint32(f.Headers().Payload[4:])] = true
		}
		if repeated := len(segments) - len(numbers); repeated < 4 || math.Abs(float64(len(segments))-slots) > 2 {
			return fmt.Errorf("%d segments in %.0f slots, of which %d are repeated", len(segments), slots, repeated)
		}
		return nil
	})
	j.carries()
}
