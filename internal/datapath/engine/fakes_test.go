package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/ports/portstest"
	"pfshaper/loader"
	"pfshaper/policy"
)

// A kernel is an engine over fake ports, and keeps what comes out of it.
type kernel struct {
	*Engine
	*portstest.Kernel
	t testing.TB

	mu        sync.Mutex
	wire      []sent
	delivered [][]byte
	batches   [][]byte
	offers    []netip.Addr
}

type sent struct {
	at    int64
	frame []byte
}

func newKernel(t testing.TB, layer3 bool) *kernel {
	fake, p := portstest.New(time.Now(), layer3)
	k := &kernel{t: t, Kernel: fake}
	k.SetHooks(k.hooks())
	o := Options{OnOffer: func(a netip.Addr, _ int64) { k.locked(func() { k.offers = append(k.offers, a) }) }}
	o.Device = loader.Device{MTU: p.Out.MTU, Layer3: layer3}
	k.Engine = must(StartOn(p, o))
	t.Cleanup(k.Stop)
	return k
}

func (k *kernel) hooks() portstest.Hooks {
	return portstest.Hooks{
		Wire:    func(frame []byte) { k.locked(func() { k.wire = append(k.wire, sent{k.Now(), frame}) }) },
		Batch:   func(packet []byte) { k.locked(func() { k.batches = append(k.batches, packet) }) },
		Deliver: func(packet []byte) { k.locked(func() { k.delivered = append(k.delivered, packet) }) },
	}
}

func (k *kernel) encryptIn(d func() time.Duration) {
	hooks := k.hooks()
	hooks.Encrypt = d
	k.SetHooks(hooks)
}

func (k *kernel) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

// watch returns what leaves while during runs.
func (k *kernel) watch(during func()) (frames []sent) {
	k.locked(func() { k.wire = nil })
	during()
	k.locked(func() { frames = k.wire })
	return frames
}

func (k *kernel) listen(d time.Duration) []sent { return k.watch(func() { time.Sleep(d) }) }

func (k *kernel) alive() bool { return k.Heartbeat.Load() > k.Now() }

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
		p.Ends = append(p.Ends, End{NewPeer(uint16(i), 0, listener), end.Sources})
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
			r.Take(0, f.frame, f.at)
		} else {
			packets = append(packets, f.frame)
		}
	}
	return packets
}
