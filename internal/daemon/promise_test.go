package daemon

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/datapath/frametest"
	"pfshaper/internal/datapath/ports/portstest"
	"pfshaper/policy"
)

// A wholeEnd is a complete daemon: its supervisor, governor, listener, receiver and clock. Only the kernel is fake.
type wholeEnd struct {
	*world
	kernel    atomic.Pointer[portstest.Kernel]
	far       *wholeEnd
	flooded   bool
	delivered atomic.Int64

	wireMu  sync.Mutex
	wire    []sighted
	pathBPS float64 // of the path away from it; 0 loses all
	freeAt  time.Time
}

// sighted is all that an observer learns of a frame.
type sighted struct {
	at   time.Duration
	size int
}

func newWholeEnd(t *testing.T, config string, flooded bool, seed uint64) *wholeEnd {
	e := &wholeEnd{world: newWorld(t, policy.WireGuard, config, peerAt(1, "10.0.0.0/24")), flooded: flooded}
	e.random = rand.New(rand.NewPCG(seed, 0))
	// A busy host takes longer to encrypt, and its stack far longer to take a packet than a slot lasts.
	encryption, random := 100*time.Microsecond, rand.New(rand.NewPCG(seed, 1))
	if flooded {
		encryption = 2 * time.Millisecond
	}
	encrypted := time.Now()
	hooks := portstest.Hooks{
		Wire: e.transmit,
		Encrypt: func() time.Duration {
			// WireGuard keeps a peer's packets in order.
			d := max(time.Duration(random.Int64N(int64(encryption))), time.Until(encrypted)+1)
			encrypted = time.Now().Add(d)
			return d
		},
		Deliver: func([]byte) { e.delivered.Add(1); time.Sleep(3 * time.Millisecond) },
	}
	e.startEngine = func(path *fakePath, o engine.Options) (dataPath, error) {
		kernel, ports := portstest.New(e.start, true)
		kernel.SetHooks(hooks)
		e.kernel.Store(kernel)
		ports.Beat, ports.Seed = path.Beat, [32]byte{byte(seed)}
		started, err := engine.StartOn(ports, o)
		time.Sleep(time.Microsecond)
		return clockFirst{started}, err
	}
	return e
}

// clockFirst lets the clock take each step of the start before the supervisor goes on. Fake time gives both the
// same instant, and the scheduler would choose their order anew in each run.
type clockFirst struct{ *engine.Engine }

func (c clockFirst) Apply(p engine.Policy, r engine.Rates) error {
	defer time.Sleep(time.Microsecond)
	return c.Engine.Apply(p, r)
}

// transmit sends a frame over a path of 20 ms, whose bottleneck has a buffer of 200 ms.
func (e *wholeEnd) transmit(frame []byte) {
	e.wireMu.Lock()
	defer e.wireMu.Unlock()
	now := time.Now()
	e.wire = append(e.wire, sighted{now.Sub(e.start), len(frame)})
	queue := max(e.freeAt.Sub(now), 0)
	if e.pathBPS == 0 || queue > 200*time.Millisecond {
		return
	}
	queue += time.Duration(8e9 * float64(len(frame)) / e.pathBPS)
	e.freeAt = now.Add(queue)
	time.AfterFunc(queue+20*time.Millisecond, func() {
		if kernel := e.far.kernel.Load(); kernel != nil {
			kernel.Arrive(frame)
		}
	})
}

func (e *wholeEnd) setPath(bps float64) {
	e.wireMu.Lock()
	defer e.wireMu.Unlock()
	e.pathBPS = bps
}

// flood offers twice what the stream can carry, but for every third second, until stop is closed.
func (e *wholeEnd) flood(stop <-chan struct{}) {
	packet := frametest.IP(netip.MustParseAddr("10.0.0.1"), 0, 17, make([]byte, 1000))
	for {
		select {
		case <-stop:
			return
		case <-time.After(577 * time.Microsecond):
		}
		if kernel := e.kernel.Load(); kernel != nil && time.Since(e.start)/time.Second%3 != 2 {
			kernel.Divert(0, packet)
		}
	}
}

// observeJourney returns the wire, up and down, while a pair meets, has its path narrow and widen, and is cut off.
func observeJourney(t *testing.T, laptopConfig, serverConfig string, flooded bool) (up, down []sighted) {
	synctest.Test(t, func(t *testing.T) {
		laptop, server := newWholeEnd(t, laptopConfig, flooded, 1), newWholeEnd(t, serverConfig, flooded, 2)
		laptop.far, server.far = server, laptop
		stop := make(chan struct{})
		defer close(stop)
		for _, e := range []*wholeEnd{server, laptop} {
			if flooded {
				go e.flood(stop)
			}
			e.run()
			time.Sleep(1234567)
		}
		for _, leg := range []struct {
			up, down float64
			length   time.Duration
		}{{0, 0, 2500 * time.Millisecond}, {1e8, 1e8, 4 * time.Second}, {1e8, 3e6, 3 * time.Second}, {1e8, 1e8, 3 * time.Second}} {
			laptop.setPath(leg.up)
			server.setPath(leg.down)
			time.Sleep(leg.length)
		}
		if peer := laptop.status().Peers[0]; !peer.Paired {
			t.Errorf("the ends have not paired: %+v", peer)
		}
		if got := min(laptop.delivered.Load(), server.delivered.Load()); flooded != (got > 200) {
			t.Errorf("flooded is %v, and an end was delivered %d packets", flooded, got)
		}
		for _, e := range []*wholeEnd{laptop, server} {
			e.wireMu.Lock()
			defer e.wireMu.Unlock()
		}
		up, down = slices.Clone(laptop.wire), slices.Clone(server.wire)
	})
	return up, down
}

// firstDifference returns the index of the first frame in which two traces differ, or -1.
func firstDifference(a, b []sighted) int {
	for i := range max(len(a), len(b)) {
		if i >= len(a) || i >= len(b) || a[i] != b[i] {
			return i
		}
	}
	return -1
}

func TestTheWireIsTheSameIdleAndFlooded(t *testing.T) {
	const laptop, server = "rate = '1mbit'\nrate_in = '6mbit'\nmax_delay = '100ms'\n", "rate = '30mbit'\nmax_delay = '100ms'\ncover = 'as-asked'\n"
	for name, c := range map[string]struct {
		laptop, server string
		same           bool
	}{
		"as join sets it":              {laptop + "pair = 'expected'", server + "pair = 'expected'", true},
		"ends that have never met":     {laptop + "pair = true", "rate = '6mbit'\npair = true", true},
		"the control: cover on demand": {laptop + "pair = true\ncover = 'on-demand'", server + "pair = true", false},
	} {
		t.Run(name, func(t *testing.T) {
			idleUp, idleDown := observeJourney(t, c.laptop, c.server, false)
			busyUp, busyDown := observeJourney(t, c.laptop, c.server, true)
			for direction, traces := range map[string][2][]sighted{"up": {idleUp, busyUp}, "down": {idleDown, busyDown}} {
				idle, busy := traces[0], traces[1]
				if at := firstDifference(idle, busy); (at < 0) != c.same || len(idle) < 100 {
					from := max(at-1, 0)
					t.Errorf("%s: of %d and %d frames, the first that differs is number %d:\nidle    %v\nflooded %v",
						direction, len(idle), len(busy), at, idle[from:min(from+4, len(idle))], busy[from:min(from+4, len(busy))])
				}
			}
		})
	}
}

func TestAPairIsRemembered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const config = "rate = '1mbit'\npair = true\n"
		laptop, server := newWholeEnd(t, config+"cover = 'on-demand'\nstandby = '32kbit'", false, 1), newWholeEnd(t, config+"cover = 'as-asked'", false, 2)
		laptop.far, server.far, laptop.pathBPS, server.pathBPS = server, laptop, 1e8, 1e8
		laptop.run()
		server.run()
		time.Sleep(time.Second)
		laptop.stop(syscall.SIGUSR2)
		server.restart(syscall.SIGUSR2)
		if p := server.status().Peers[0]; p.Paired || p.RateOutBPS != 32e3 {
			t.Errorf("after its restart the server has %+v for a laptop whose daemon has stopped", p)
		}
	})
}
