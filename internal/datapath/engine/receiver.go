package engine

import (
	"net/netip"
	"sync/atomic"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/ports"
)

const (
	// gatherTime is how long frames that come in batches are left to gather. A VPN hands them on a few at a time, and
	// waking for each few costs more than unpacking them.
	gatherTime = 500 * time.Microsecond
	// readsPerFlush bounds how long a packet waits for the reads behind it.
	readsPerFlush = 64
)

// A receiver unpacks the far ends' frames, and hands their packets to the stack, which does its receiving inside that
// call. So it has a goroutine of its own, and nothing that it learns may reach a rate. If it falls behind, packets are
// lost as at any bottleneck, and the frames go on as before.
type receiver struct {
	ports     *ports.Ports
	directory *directory
	refused   atomic.Uint64
	merging   bool // the frame is one of a batch
	recent    recentOwners
	done      chan struct{}
}

func startReceiver(p *ports.Ports, d *directory) *receiver {
	r := &receiver{ports: p, directory: d, done: make(chan struct{})}
	go r.run()
	return r
}

func (r *receiver) run() {
	defer close(r.done)
	for b := make([]byte, 1<<16); r.ports.Tap.Wait(); {
		for r.drain(b) {
			r.ports.Tap.Pause(gatherTime)
		}
	}
}

// drain delivers what waits in the tap, and reports whether that was in batches, so that more will follow at once.
func (r *receiver) drain(b []byte) (batches bool) {
	defer r.ports.Deliver.Flush()
	for range readsPerFlush {
		n := r.ports.Tap.Take(b)
		if n == 0 {
			return batches
		}
		r.merging = cover.IsBatch(b[:n])
		batches = batches || r.merging
		now := r.ports.Now()
		cover.EachFrame(b[:n], func(frame []byte) { r.take(frame, now) })
	}
	return false
}

// take unpacks one frame.
func (r *receiver) take(frame []byte, now int64) {
	s := r.directory.Load()
	source, _ := cover.Source(frame)
	p := r.recent.owner(s, source)
	if p == nil {
		return
	}
	if p.unpacker == nil {
		p.unpacker = r.newUnpacker(p)
	}
	before := p.unpacker.Stats().Refused
	p.unpacker.SetUnpack(now < s.unpackUntil)
	p.unpacker.Take(int(p.ID), frame, now)
	after := p.unpacker.Stats()
	r.refused.Add(after.Refused - before)
	p.PackedIn.Store(after.Frames)
	p.PackedLost.Store(p.unpacker.Lost())
}

// newUnpacker returns a peer's own reassembly, which accepts only the sources that are that peer's.
func (r *receiver) newUnpacker(p *Peer) *cover.Receiver {
	allowed := func(_ int, source netip.Addr) bool { return r.recent.owner(r.directory.Load(), source) == p }
	return cover.NewReceiver(false, allowed, func(packet []byte) {
		if !r.directory.Load().filter.passes(packet) {
			r.refused.Add(1)
			return
		}
		p.RealBytesIn.Add(uint64(len(packet)))
		p.Talker.note(packet, false)
		r.ports.Deliver.Add(packet, r.merging)
	})
}

func (r *receiver) stop() {
	r.ports.Tap.Close()
	<-r.done
}
