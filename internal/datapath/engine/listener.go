package engine

import (
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/ports"
	"pfshaper/internal/linux/bpfobj"
)

// listenTime is how long frames that follow each other closely are left to gather. The kernel has timed them already.
const listenTime = 4 * time.Millisecond

// An OfferFunc is told that a frame from an address offers to pair. It must return at once.
type OfferFunc func(source netip.Addr, now int64)

// A listener reads the kernel's record of the far ends' frames. It learns from that who shapes and who unpacks, and
// passes each frame's time and header on to its peer's Listener, from where they reach the rates.
// So it has a goroutine of its own, and never touches a real packet.
type listener struct {
	arrivals  ports.Arrivals
	directory *directory
	onOffer   OfferFunc
	overruns  atomic.Uint32
	recent    recentOwners
	lastAt    int64 // of the last record
	done      chan struct{}
}

func startListener(arrivals ports.Arrivals, d *directory, onOffer OfferFunc) *listener {
	l := &listener{arrivals: arrivals, directory: d, onOffer: onOffer, done: make(chan struct{})}
	go l.run()
	return l
}

func (l *listener) run() {
	defer close(l.done)
	for l.arrivals.Wait() {
		if l.drain() {
			l.arrivals.Pause(listenTime)
		}
	}
}

// drain reads the records that wait, and reports whether the last two came close together.
func (l *listener) drain() (dense bool) {
	for record := l.arrivals.Peek(); record != nil; record = l.arrivals.Peek() {
		arrival := (*bpfobj.TapPfsArrival)(unsafe.Pointer(&record[0]))
		at := int64(arrival.AtNs)
		dense = at-l.lastAt < int64(listenTime)/2
		l.lastAt = at
		l.take(arrival)
		l.arrivals.Release()
	}
	return dense
}

// take reads one record: of a cover frame, or of a sample of a far end's other packets.
func (l *listener) take(arrival *bpfobj.TapPfsArrival) {
	head, at := arrival.Head[:arrival.Length], int64(arrival.AtNs)
	l.overruns.Store(arrival.Overruns)
	s := l.directory.Load()
	source, _ := cover.Source(head)
	body, _ := cover.Body(head)
	h, isCover := cover.ParseHeader(body)
	if isCover && h.Offers && l.onOffer != nil && s.pairable.Contains(source) {
		l.onOffer(source, at)
	}
	p := l.recent.owner(s, source)
	if p == nil {
		return
	}
	p.wake(at)
	if !isCover {
		p.PlainAt.Store(at)
		return
	}
	p.Far.Hear(h.Unpacks, at+h.ValidNS)
	p.takesBatches.Store(h.Batches)
	if h.Version > 1 {
		p.FrameBytesIn.Add(uint64(arrival.Size))
	}
	if p.Listener != nil {
		p.Listener.Hear(Arrival{Header: h, At: at, Size: int(arrival.Size), AfterOverrun: arrival.Overruns != p.overruns})
	}
	p.overruns = arrival.Overruns
}

func (l *listener) stop() {
	l.arrivals.Close()
	<-l.done
}
