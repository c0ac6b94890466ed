package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/output"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/loader"
	"pfshaper/policy"
)

const testCookie = 0x1235

// A kernel fakes an engine's ports. It runs in a synctest bubble, so its time passes only while all goroutines sleep.
type kernel struct {
	*Engine
	t     testing.TB
	start time.Time

	heartbeat atomic.Int64
	stall     atomic.Int64 // the clock's next sleep lasts this much longer
	refusing  atomic.Bool  // the device takes no frames
	tapped    chan []byte

	mu        sync.Mutex
	segments  [][]byte
	wire      []sent // what left, with the helper's header taken off
	delivered [][]byte
	batches   [][]byte
	// encrypt, if set, makes the tunnel hand each frame back as ciphertext for peer 0, after the time that it returns.
	encrypt func() time.Duration
	offers  []netip.Addr
}

type sent struct {
	at    int64
	frame []byte
}

func newKernel(t testing.TB, layer3 bool) *kernel {
	k := &kernel{t: t, start: time.Now(), tapped: make(chan []byte, 64)}
	helper, packets := &socket{emit: k.fromHelper}, &socket{emit: k.fromRouter}
	p := &ports{
		segments: k, records: noRecords{}, cookie: testCookie, overruns: func() uint64 { return 0 }, senderName: "fake", maxFrame: 2048,
		out: output.Device{Sender: helper, Helper: helper, Router: packets, Layer3: layer3, MTU: 1420, HelperIndex: 9},
		tap: &tap{packets: k.tapped, closed: make(chan struct{})}, deliver: output.NewDeliverer(&socket{emit: k.fromHelper}, nil),
		beat: k.heartbeat.Store, now: k.Now, enter: func() thread { return k }, doze: func(work func()) { work() }, rouse: func() {},
	}
	p.out.Batcher, p.acceptsBatches = output.NewBatcher(k), true
	if !layer3 {
		p.out.Sender, p.out.Router, p.out.MTU = &socket{emit: k.onWire, refusing: &k.refusing}, nil, 1500
	}
	onOffer := func(a netip.Addr, _ int64) { k.locked(func() { k.offers = append(k.offers, a) }) }
	var err error
	if k.Engine, err = start(p, Options{Device: loader.Device{MTU: p.out.MTU, Layer3: layer3}, OnOffer: onOffer}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(k.Stop)
	return k
}

func (k *kernel) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

// The clock's thread.

func (k *kernel) Now() int64        { return int64(time.Hour + time.Since(k.start)) }
func (k *kernel) Sleep(until int64) { k.Spin(until + k.stall.Swap(0)) }
func (k *kernel) Spin(until int64)  { time.Sleep(time.Duration(until - k.Now())) }
func (k *kernel) Rest(int64)        { time.Sleep(time.Microsecond) }
func (k *kernel) RealTime() bool    { return true }

func (k *kernel) Pin(cpu int) error {
	if cpu > 1 {
		return errors.New("no such CPU")
	}
	return nil
}

// The helper's AF_XDP socket, as it receives.

func (k *kernel) Waiting() (n int)          { k.locked(func() { n = len(k.segments) }); return n }
func (k *kernel) Received(i int) (b []byte) { k.locked(func() { b = k.segments[i] }); return b }
func (k *kernel) Release(n int)             { k.locked(func() { k.segments = k.segments[n:] }) }

func (k *kernel) divert(id uint16, flags bpfobj.GatePfsTagFlag, packet []byte) {
	tag := bpfobj.GatePfsTag{ArrivedNs: uint64(k.Now()), Cookie: testCookie, Conn: 1, Id: id, Flags: uint16(flags)}
	tagged := slices.Concat(unsafe.Slice((*byte)(unsafe.Pointer(&tag)), unsafe.Sizeof(tag)), packet)
	k.locked(func() { k.segments = append(k.segments, tagged) })
}

func (k *kernel) onWire(frame []byte, _ afpacket.Route) {
	k.locked(func() { k.wire = append(k.wire, sent{k.Now(), frame}) })
}

func (k *kernel) fromRouter(frame []byte, route afpacket.Route) {
	if route.Ifindex != 9 { // which is the warm-up
		k.onWire(frame, route)
	}
}

func (k *kernel) fromHelper(frame []byte, route afpacket.Route) {
	var encrypt func() time.Duration
	k.locked(func() { encrypt = k.encrypt })
	switch action, packet := bpfobj.HelperPfsAction(frame[11]), frame[14:]; {
	case action == bpfobj.HelperPfsActionPFS_ACTION_DELIVER:
		k.locked(func() { k.delivered = append(k.delivered, packet) })
	case action != bpfobj.HelperPfsActionPFS_ACTION_SEND:
	case encrypt == nil:
		k.onWire(packet, route)
	default:
		if d := encrypt(); d >= 0 {
			time.AfterFunc(d, func() { k.divert(0, bpfobj.GatePfsTagFlagPFS_TAG_CIPHERTEXT, packet) })
		}
	}
}

// Send implements output.Offloader.
func (k *kernel) Send(b []byte, _ afpacket.Offload) bool {
	header, packet := b[afpacket.OffloadHeader:output.Headroom], b[output.Headroom:]
	k.locked(func() { k.batches = append(k.batches, slices.Clone(packet)) })
	cover.EachFrame(slices.Clone(packet), func(frame []byte) { k.fromHelper(slices.Concat(header, frame), afpacket.Route{}) })
	return true
}

// watch returns what leaves while during runs.
func (k *kernel) watch(during func()) (frames []sent) {
	k.locked(func() { k.wire = nil })
	during()
	k.locked(func() { frames = k.wire })
	return frames
}

func (k *kernel) listen(d time.Duration) []sent { return k.watch(func() { time.Sleep(d) }) }

func (k *kernel) alive() bool { return k.heartbeat.Load() > k.Now() }

type noRecords struct{}

func (noRecords) Peek() []byte { return nil }
func (noRecords) Release()     {}

// A socket is an output.Router.
type socket struct {
	emit     func([]byte, afpacket.Route)
	refusing *atomic.Bool
	memory   [2048]byte
	route    afpacket.Route
	staged   [][]byte
	routes   []afpacket.Route
}

func (s *socket) Frame() []byte { return s.memory[:] }
func (s *socket) Unsent() int   { return len(s.staged) }

func (s *socket) Stage(size int) {
	s.staged, s.routes = append(s.staged, slices.Clone(s.memory[:size])), append(s.routes, s.route)
}

func (s *socket) Reroute(r afpacket.Route) afpacket.Route {
	r, s.route = s.route, r
	return r
}

func (s *socket) Send(n int) int {
	if n = min(n, len(s.staged)); s.refusing != nil && s.refusing.Load() {
		return 0
	}
	for i := range n {
		s.emit(s.staged[i], s.routes[i])
	}
	s.staged, s.routes = s.staged[n:], s.routes[n:]
	return n
}

type tap struct {
	packets chan []byte
	closed  chan struct{}
	next    []byte
}

func (t *tap) Wait() bool {
	select {
	case t.next = <-t.packets:
		return true
	case <-t.closed:
		return false
	}
}

func (t *tap) Take(b []byte) (n int) {
	if t.next == nil && len(t.packets) > 0 {
		t.next = <-t.packets
	}
	n, t.next = copy(b, t.next), nil
	return n
}

func (t *tap) Pause(d time.Duration) { time.Sleep(d) }
func (t *tap) Close()                { close(t.closed) }

var ethernet = policy.Facts{Iface: "eth0", Link: policy.Ethernet, MTU: 1500}

// gateway has n peers, at 192.0.2.2 and from 10.0.0.1 on.
func gateway(n int) policy.Facts {
	f := policy.Facts{Iface: "wg0", Link: policy.WireGuard, MTU: 1420, Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}}
	for i := range n {
		a := netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		if i == 0 {
			a = netip.MustParseAddr("192.0.2.2")
		}
		f.Peers = append(f.Peers, policy.Peer{PublicKey: fmt.Sprint(i), AllowedIPs: []netip.Prefix{netip.PrefixFrom(a, 32)}})
	}
	return f
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// policyFor numbers the flows and the peers in their order.
func policyFor(config string, facts policy.Facts, listener Listener) Policy {
	p := Policy{Plan: must(must(policy.Parse("", []byte(config))).Plan(facts))}
	for i := range p.Plan.Flows {
		p.IDs = append(p.IDs, uint16(i))
	}
	ends, endOf := p.Plan.FarEnds()
	for i, end := range ends {
		p.Ends = append(p.Ends, End{NewPeer(uint16(i), listener), end.Sources})
	}
	p.EndOf = endOf
	return p
}

func ratesFor(p Policy, c policy.Conditions, ends ...Framing) Rates {
	if c.RateBPS == 0 {
		c.RateBPS = p.Plan.RateBPS
	}
	return Rates{RateBPS: c.RateBPS, Shares: must(p.Plan.Shares(c)), Ends: ends}
}

func (k *kernel) run(config string, facts policy.Facts, listener Listener) Policy {
	p := policyFor(config, facts, listener)
	k.check(k.Apply(p, ratesFor(p, policy.Conditions{})))
	time.Sleep(50 * time.Millisecond)
	return p
}

func (k *kernel) check(err error) {
	k.t.Helper()
	if err != nil {
		k.t.Fatal(err)
	}
}

// wantStream checks for one size, and a number of frames to within a few.
func (k *kernel) wantStream(what string, frames []sent, size, count int) {
	k.t.Helper()
	for _, f := range frames {
		if len(f.frame) != size {
			k.t.Fatalf("%s: a frame of %d bytes, want %d", what, len(f.frame), size)
		}
	}
	if len(frames) < count-2 || len(frames) > count+2 {
		k.t.Errorf("%s: %d frames, want %d", what, len(frames), count)
	}
}

// packetsIn returns the packets that a tunnel's frames carry, packed or not.
func packetsIn(frames []sent) (packets [][]byte) {
	r := cover.NewReceiver(true, func(int, netip.Addr) bool { return true }, func(p []byte) { packets = append(packets, slices.Clone(p)) })
	for _, f := range frames {
		if _, isCover := cover.Body(f.frame); isCover {
			r.Take(0, nil, f.frame, f.at)
		} else {
			packets = append(packets, f.frame)
		}
	}
	return packets
}
