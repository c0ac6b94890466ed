package output

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/wire"
)

type offloaded [][]byte

func (o *offloaded) Send(b []byte, _ afpacket.Offload) bool {
	*o = append(*o, slices.Clone(b[Headroom:]))
	return true
}

func TestBatchesCarryEveryPeersPacketsInOrder(t *testing.T) {
	pool, err := queue.NewPool(1500)
	if err != nil {
		t.Fatal(err)
	}
	defer pool.Close()
	rapid.Check(t, func(t *rapid.T) {
		var routes []Route
		var streams []*stream.Stream
		var configs []queue.Config
		for i := range rapid.IntRange(1, openBatches+2).Draw(t, "peers") {
			r := Route{frametest.Src4, netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), rapid.IntRange(wire.MinPairedFrame, 1420).Draw(t, "size")}
			c := stream.Config{
				Private: true, Layer3: true, Pack: true, Paired: true, FrameSize: r.FrameSize, IntervalNS: 1e5,
				DummySrc: r.Src, DummyDst: r.Dst, Stamper: cover.NewStamper(0),
			}
			routes, streams, configs = append(routes, r), append(streams, stream.New(pool, c)), append(configs, c.Queue())
		}
		if err := pool.Reserve(configs); err != nil {
			t.Fatal(err)
		}
		const packets, slots = 20, 200
		var out offloaded
		b := NewBatcher(&out)
		for _, s := range streams {
			for n := range packets {
				s.Push(frametest.Numbered(n, 1000), 1, 0)
			}
		}
		for slot := range int64(slots) {
			for i, s := range streams {
				b.StageFrom(s, routes[i], slot*1e5)
			}
		}
		b.Flush()

		got, frames := make([][][]byte, len(routes)), make([]int, len(routes))
		peer := 0
		r := cover.NewReceiver(true, func(int, netip.Addr) bool { return true }, func(p []byte) { got[peer] = append(got[peer], slices.Clone(p)) })
		for _, batch := range out {
			peer = int(batch[19])
			cover.EachFrame(batch, func(frame []byte) {
				frames[peer]++
				if body, _ := cover.Body(frame); len(body) != routes[peer].FrameSize-wire.FrameIPv4Headers {
					t.Fatalf("a frame of %d bytes on %+v", len(frame), routes[peer])
				}
				r.Take(peer, frame, 0)
			})
		}
		for i := range routes {
			if frames[i] != slots || len(got[i]) != packets || !bytes.Equal(got[i][packets-1], frametest.Numbered(packets-1, 1000)) {
				t.Fatalf("peer %d got %d frames and %d packets", i, frames[i], len(got[i]))
			}
		}
		if len(routes) <= openBatches && len(out) > len(routes)*5 {
			t.Fatalf("%d peers' frames took %d batches", len(routes), len(out))
		}
	})
}

// A third party can choose the TTL with which its packet arrives, but not that of 0.
func TestOnlyATTLOfZeroMakesABatch(t *testing.T) {
	packet := make([]byte, 300)
	cover.PutBatchHeader(packet, frametest.Src4, frametest.Dst4, 300, 1)
	_, genuine := cover.Body(packet)
	packet[8] = 1
	if _, forwarded := cover.Body(packet); !genuine || forwarded {
		t.Errorf("with a TTL of 0 it is a frame: %v; of 1: %v", genuine, forwarded)
	}
}
