// Package portstest fakes the kernel under an engine. It is meant for a synctest bubble, whose time passes only while
// all goroutines sleep.
package portstest

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/output"
	"pfshaper/internal/datapath/ports"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/wire"
)

const (
	cookie      = 0x1235
	helperIndex = 9
	// CPUs is how many the fake machine has.
	CPUs = 2
)

// Hooks say what becomes of all that leaves the engine. Any may be nil.
type Hooks struct {
	Wire    func(frame []byte)  // is given what leaves the host, with the helper's header taken off
	Batch   func(packet []byte) // is given each batch, before its frames go their way
	Deliver func(packet []byte) // is the stack, and may take its time
	// Encrypt makes the tunnel hand each frame back as ciphertext for peer 0, after the time that it returns, or never if that is negative.
	Encrypt func() time.Duration
}

// A Kernel is one host's. Its methods are safe from any goroutine.
type Kernel struct {
	Heartbeat atomic.Int64
	Stall     atomic.Int64 // the clock's next sleep lasts this much longer
	Refusing  atomic.Bool  // the device takes no frames
	PinnedTo  atomic.Int32 // the clock's CPU, or -1

	start    time.Time
	hooks    atomic.Pointer[Hooks]
	overruns atomic.Uint32
	arrivals *queue
	tap      *queue

	mu       sync.Mutex
	segments [][]byte
}

// New returns a kernel whose clock read an hour at start, and the ports of one engine on it.
func New(start time.Time, layer3 bool) (*Kernel, *ports.Ports) {
	k := &Kernel{start: start, arrivals: newQueue(6000), tap: newQueue(2000)}
	k.SetHooks(Hooks{})
	k.PinnedTo.Store(-1)
	helper := &socket{emit: k.fromHelper}
	p := &ports.Ports{
		Segments: segments{k}, Records: newQueue(0), Cookie: cookie, Overruns: func() uint64 { return 0 },
		Out:        output.Device{Sender: helper, Helper: helper, Layer3: layer3, MTU: 1420, HelperIndex: helperIndex},
		SenderName: "fake", MaxFrame: maxFrame,
		Arrivals: k.arrivals, Tap: k.tap, Deliver: output.NewDeliverer(&socket{emit: k.fromHelper}, nil), AcceptsBatches: true,
		Beat: k.Heartbeat.Store, Now: k.Now,
		Enter: func() ports.Thread { return thread{k} }, Doze: func(work func()) { work() }, Rouse: func() {},
	}
	p.Out.Batcher = output.NewBatcher(offloader{k})
	if layer3 {
		p.Out.Router = &socket{emit: k.fromRouter}
	} else {
		p.Out.Sender, p.Out.MTU = &socket{emit: k.fromRouter, refusing: &k.Refusing}, 1500
	}
	return k, p
}

// SetHooks replaces them all.
func (k *Kernel) SetHooks(h Hooks) { k.hooks.Store(&h) }

// Now reads the monotonic clock.
func (k *Kernel) Now() int64 { return int64(time.Hour + time.Since(k.start)) }

// Divert hands the engine a packet of a flow, as the gate does.
func (k *Kernel) Divert(id uint16, packet []byte) { k.divert(id, 0, packet) }

func (k *Kernel) divert(id uint16, flags bpfobj.GatePfsTagFlag, packet []byte) {
	tag := bpfobj.GatePfsTag{ArrivedNs: uint64(k.Now()), Cookie: cookie, Conn: 1, Id: id, Flags: uint16(flags)}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.segments = append(k.segments, slices.Concat(bytesOf(&tag), packet))
}

func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

// Arrive has a packet come out of the tunnel, and does with it what bpf/tap.c does, but for the sampling.
func (k *Kernel) Arrive(packet []byte) {
	carriesData := false
	cover.EachFrame(slices.Clone(packet), func(frame []byte) {
		arrival := &bpfobj.TapPfsArrival{AtNs: uint64(k.Now()), Overruns: k.overruns.Load(), Size: uint16(len(frame))}
		arrival.Length = uint16(copy(arrival.Head[:], frame))
		if !k.arrivals.put(bytesOf(arrival)) {
			k.overruns.Add(1)
		}
		body, _ := cover.Body(frame)
		carriesData = carriesData || len(body) >= wire.CoverHeader && cover.CarriesData(body)
	})
	if carriesData {
		k.tap.put(packet)
	}
}

func (k *Kernel) fromRouter(frame []byte, route afpacket.Route) {
	if onWire := k.hooks.Load().Wire; onWire != nil && route.Ifindex != helperIndex { // which is the warm-up
		onWire(frame)
	}
}

func (k *Kernel) fromHelper(frame []byte, _ afpacket.Route) {
	hooks := k.hooks.Load()
	switch action, packet := bpfobj.HelperPfsAction(frame[11]), frame[wire.EthernetHeader:]; {
	case action == bpfobj.HelperPfsActionPFS_ACTION_DELIVER && hooks.Deliver != nil:
		hooks.Deliver(packet)
	case action != bpfobj.HelperPfsActionPFS_ACTION_SEND:
	case hooks.Encrypt == nil:
		k.fromRouter(packet, afpacket.Route{})
	default:
		if d := hooks.Encrypt(); d >= 0 {
			time.AfterFunc(d, func() { k.divert(0, bpfobj.GatePfsTagFlagPFS_TAG_CIPHERTEXT, packet) })
		}
	}
}

// thread is the clock's.
type thread struct{ *Kernel }

func (t thread) Sleep(until int64) { t.Spin(until + t.Stall.Swap(0)) }
func (t thread) Spin(until int64)  { time.Sleep(time.Duration(until - t.Now())) }
func (t thread) Rest(int64)        { time.Sleep(time.Microsecond) }
func (t thread) RealTime() bool    { return true }

func (t thread) Pin(cpu int) error {
	if cpu >= CPUs {
		return errors.New("no such CPU")
	}
	t.PinnedTo.Store(int32(cpu))
	return nil
}

// segments is the helper's AF_XDP socket, as it receives.
type segments struct{ *Kernel }

func (s segments) Waiting() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.segments)
}

func (s segments) Received(i int) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.segments[i]
}

func (s segments) Release(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.segments = s.segments[n:]
}

// offloader takes batches.
type offloader struct{ *Kernel }

func (o offloader) Send(b []byte, _ afpacket.Offload) bool {
	header, packet := b[afpacket.OffloadHeader:output.Headroom], b[output.Headroom:]
	if batch := o.hooks.Load().Batch; batch != nil {
		batch(slices.Clone(packet))
	}
	cover.EachFrame(slices.Clone(packet), func(frame []byte) { o.fromHelper(slices.Concat(header, frame), afpacket.Route{}) })
	return true
}
