// Package engine is the daemon's data path. One real-time thread, the clock's, runs the slot clock over it:
//
//	intake -> a stream per flow -> slot -> output -> the device, or the tunnel
//	       -> a lane per WireGuard peer -> slot -> the outer device            (the re-timer)
//
// At standby an ordinary goroutine stands in for that thread. On a tunnel two more read the far ends' frames: the
// listener their times and headers, and the receiver their packets. Other goroutines hand the clock's thread whole setups, between two ticks, and read
// atomic counters. Nothing else crosses threads.
package engine

import (
	"sync"
	"sync/atomic"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/intake"
	"pfshaper/internal/datapath/ports"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/retimer"
	"pfshaper/internal/datapath/stream"
	"pfshaper/loader"
	"pfshaper/slotclock"
)

// HeartbeatNS is how long the gate trusts a sign of life.
const HeartbeatNS = 500e6

// Options describe the device.
type Options struct {
	ports.Options
	Hop *cover.Hop
	// OnOffer, unless it is nil, is told by the listener of each address that offers to pair.
	OnOffer OfferFunc
}

// An Engine shapes one device. Its methods are safe from any goroutine, until Stop.
type Engine struct {
	options Options
	ports   *ports.Ports
	pool    *queue.Pool

	// On tunnels.
	directory *directory
	listener  *listener
	receiver  *receiver

	// These are set before Start returns, and then belong to the clock's thread.
	thread ports.Thread
	clock  *slotclock.Clock
	ticker ticker

	changing sync.Mutex            // held while a setup is made and handed over
	current  atomic.Pointer[setup] // the last that the clock has adopted
	updates  atomic.Pointer[update]
	blocked  atomic.Bool
	stopping atomic.Bool
	stopped  chan struct{}
}

// Start opens the sockets and starts the clock, which sends nothing until Apply.
func Start(path *loader.Path, o Options) (*Engine, error) {
	p, err := ports.Open(path, o.Options)
	if err != nil {
		return nil, err
	}
	return StartOn(p, o)
}

// StartOn is Start with ports that are open. It takes them over, also if it fails.
func StartOn(p *ports.Ports, o Options) (_ *Engine, err error) {
	const ethernetHeader, vlanTags = 14, 8
	e := &Engine{options: o, ports: p}
	defer func() {
		if err != nil {
			e.Stop()
		}
	}()
	e.current.Store(&setup{cpu: anyCPU})
	e.ticker = ticker{setup: e.current.Load(), intake: intake.New(p.Segments, p.Records, p.Cookie, o.Layer3), out: &p.Out, now: p.Now}
	if e.pool, err = queue.NewPool(o.MTU + ethernetHeader + vlanTags); err != nil {
		return nil, err
	}
	if o.Layer3 {
		if e.ticker.retimer, err = retimer.New(p.Out.Router, p.MaxFrame); err != nil {
			return nil, err
		}
		e.directory = newDirectory()
		e.listener = startListener(p.Arrivals, e.directory, o.OnOffer)
		e.receiver = startReceiver(p, e.directory)
	}
	ready := make(chan struct{})
	e.stopped = make(chan struct{})
	go e.run(ready)
	<-ready
	return e, nil
}

func (e *Engine) run(ready chan<- struct{}) {
	defer close(e.stopped)
	e.thread = e.ports.Enter()
	e.clock = slotclock.NewClock(e.thread, &e.ticker, &e.ticker, e.ports.Seed)
	close(ready)
	for standby := false; !e.stopping.Load(); {
		if u := e.updates.Swap(nil); u != nil {
			err := e.adopt(u)
			if u.done <- err; err == nil {
				standby = u.table.Standby()
			}
		}
		if standby {
			e.ports.Doze(e.serve)
		} else {
			e.serve()
		}
	}
}

// serve runs the clock until it must adopt an update, or stop.
func (e *Engine) serve() {
	for more := true; more; more = e.updates.Load() == nil && !e.stopping.Load() {
		e.beat()
		e.clock.Step()
	}
}

// beat tells the gate that what it diverts will be shaped and sent. Without that it drops private traffic and opens
// the rescue ports. The dummies go on either way, so that a device or a tunnel that recovers is noticed.
func (e *Engine) beat() {
	switch now := e.ports.Now(); {
	case e.blocked.Load():
		e.ports.Beat(0)
	case !e.ticker.refusals.lasting(now):
		e.ports.Beat(now + HeartbeatNS)
	}
}

// Block withholds the heartbeat, or gives it again. It needs no descriptor and no memory, so it cannot fail.
func (e *Engine) Block(blocked bool) {
	if e.blocked.Swap(blocked) && !blocked {
		e.ports.Beat(e.ports.Now() + HeartbeatNS)
	} else if blocked {
		e.ports.Beat(0)
	}
}

// Stop ends the clock and frees everything. What was queued is lost.
func (e *Engine) Stop() {
	if e.stopped != nil {
		e.stopping.Store(true)
		<-e.stopped
	}
	if e.receiver != nil {
		e.listener.stop()
		e.receiver.stop()
	}
	e.ports.Close()
	if e.pool != nil {
		e.pool.Close()
	}
	if e.ticker.retimer != nil {
		e.ticker.retimer.Close()
	}
}

// ReleaseCookie identifies the socket by which the re-timer releases packets.
func (e *Engine) ReleaseCookie() uint64 { return e.ports.ReleaseCookie }

// Health is how the clock fares.
type Health struct {
	Sender        string // the kind of socket that sends the frames
	RealTime      bool   // the clock has real-time priority now
	Slots, Missed uint64 // how many have been due, and how many of them stayed empty
	// Unheard counts the far ends' frames that came faster than the listener could read of them.
	Unheard uint32
}

// Health reads the clock's counters.
func (e *Engine) Health() Health {
	slots, missed := e.clock.Counts()
	h := Health{Sender: e.ports.SenderName, RealTime: e.thread.RealTime(), Slots: slots, Missed: missed}
	if e.listener != nil {
		h.Unheard = e.listener.overruns.Load()
	}
	return h
}

// Stats returns the counts of the flow with an id, which are zero if it has no queue here.
func (e *Engine) Stats(id uint16) stream.Stats {
	if f := e.current.Load().flow(int(id)); f != nil {
		return f.Stats()
	}
	return stream.Stats{}
}

// Drops counts, by reason, the packets that were lost outside the flows' queues.
func (e *Engine) Drops() map[string]uint64 {
	drops := map[string]uint64{"ring": e.ports.Overruns(), "stray": e.ticker.intake.Strays()}
	if e.receiver != nil {
		drops["retimer"], drops["unpack_refused"] = e.ticker.retimer.Dropped.Load(), e.receiver.refused.Load()
	}
	return drops
}
