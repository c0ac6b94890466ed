// Package engine is the daemon's data path. One real-time thread runs the slot clock over it:
//
//	helper's ring and AF_XDP socket -> intake -> a stream per flow -> slot -> NIC
//	                                                                       -> helper -> tunnel
//	                                -> a lane per WireGuard peer   -> slot -> NIC   (the re-timer)
//
// The supervisor hands it whole policies, and reads counters. Nothing else crosses threads.
package engine

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/xsk"
	"pfshaper/loader"
	"pfshaper/slotclock"
)

// HeartbeatNS is how long the gate trusts a sign of life.
const HeartbeatNS = 500e6

const (
	rxFrames = 4096
	txFrames = 1024
	// wifiPriority puts every frame in one traffic class, whatever its DSCP.
	wifiPriority = 256
)

// Options describe the device.
type Options struct {
	loader.Device
	XDP  bool // AF_XDP can send on it
	WiFi bool
	Hop  *cover.Hop
}

// An output sends frames in the order in which they were staged.
type output interface {
	Frame() []byte
	Stage(size int)
	Unsent() int
	Send(n int) (sent int)
	Close()
}

// An Engine shapes one device. Its methods belong to the supervisor.
type Engine struct {
	options Options
	path    *loader.Path
	clock   *slotclock.Clock
	pool    *queue.Pool
	line    line
	inbound *inbound // on tunnels

	current  *setup
	updates  atomic.Pointer[update]
	stopping atomic.Bool
	stopped  chan struct{}
	realTime bool
	sender   string
	cookie   uint64
}

// Start opens the sockets and starts the clock, which sends nothing until Apply.
func Start(path *loader.Path, o Options) (_ *Engine, err error) {
	e := &Engine{options: o, path: path, current: &setup{}}
	defer func() {
		if err != nil {
			e.Stop()
		}
	}()
	if err := e.open(); err != nil {
		return nil, err
	}
	ready := make(chan struct{})
	e.stopped = make(chan struct{})
	go e.run(ready)
	<-ready
	return e, nil
}

func (e *Engine) open() (err error) {
	o, l := e.options, &e.line
	helper, maxFrame := e.path.Helper()
	*l = line{setup: e.current, cookie: e.path.Cookie(), layer3: o.Layer3, helperIndex: int32(helper), untaggedMax: o.MTU + ethernetHeader}
	if e.pool, err = queue.NewPool(o.MTU + ethernetHeader + 2*vlanTag); err != nil {
		return err
	}
	if l.helper, err = xsk.Open(xsk.Options{Ifindex: helper, MaxFrame: maxFrame, RxFrames: rxFrames, TxFrames: txFrames}); err != nil {
		if errors.Is(err, unix.EAFNOSUPPORT) {
			return fmt.Errorf("this kernel has no AF_XDP; use one built with CONFIG_XDP_SOCKETS: %w", err)
		}
		return err
	}
	if err := e.path.Collect(l.helper.FD()); err != nil {
		return err
	}
	if l.bulk.ring, err = e.path.CollectBulk(); err != nil {
		return err
	}
	if o.Layer3 {
		return e.openTunnel(maxFrame)
	}
	if o.XDP {
		// If another program has the queue, the slower way still works.
		if nic, err := xsk.Open(xsk.Options{Ifindex: o.Index, MaxFrame: maxFrame, TxFrames: txFrames}); err == nil {
			l.direct, e.sender = nic, "AF_XDP"
			return nil
		}
	}
	options := afpacket.Options{MaxFrame: maxFrame, Direct: true}
	if o.WiFi {
		options.Priority = wifiPriority
	}
	if l.packets, err = afpacket.Open(options); err != nil {
		return err
	}
	l.packets.Route.Ifindex = int32(o.Index)
	l.direct, e.sender = l.packets, "AF_PACKET"
	return nil
}

func (e *Engine) openTunnel(maxFrame int) (err error) {
	l := &e.line
	l.direct, e.sender = l.helper, "AF_XDP"
	if l.packets, err = afpacket.Open(afpacket.Options{MaxFrame: maxFrame}); err != nil {
		return err
	}
	if e.cookie, err = unix.GetsockoptUint64(l.packets.FD(), unix.SOL_SOCKET, unix.SO_COOKIE); err != nil {
		return fmt.Errorf("read a socket's cookie: %w", err)
	}
	if l.cells, err = newCells(maxFrame); err != nil {
		return err
	}
	e.inbound, err = listen(e.path)
	return err
}

func (e *Engine) run(ready chan<- struct{}) {
	defer close(e.stopped)
	thread := rt.Enter()
	var seed [32]byte
	rand.Read(seed[:])
	e.clock, e.realTime = slotclock.NewClock(thread, &e.line, &e.line, seed), thread.RealTime()
	close(ready)
	for !e.stopping.Load() {
		if u := e.updates.Load(); u != nil {
			e.updates.Store(nil)
			u.done <- e.adopt(u, thread)
		}
		e.path.Beat(rt.Now() + HeartbeatNS)
		e.clock.Step()
	}
}

// Stop ends the clock and frees everything. What was queued is lost.
func (e *Engine) Stop() {
	if e.stopped != nil {
		e.stopping.Store(true)
		<-e.stopped
	}
	l := &e.line
	e.inbound.close()
	if nic, ok := l.direct.(*xsk.Socket); ok && nic != l.helper {
		nic.Close()
	}
	if l.packets != nil {
		l.packets.Close()
	}
	if l.helper != nil {
		l.helper.Close()
	}
	if l.bulk.ring != nil {
		l.bulk.ring.Close()
	}
	if e.pool != nil {
		e.pool.Close()
	}
	l.cells.close()
}

// Sender names the kind of socket that sends the frames.
func (e *Engine) Sender() string { return e.sender }

// RealTime reports whether the clock has real-time priority.
func (e *Engine) RealTime() bool { return e.realTime }

// ReleaseCookie identifies the socket by which the re-timer releases packets.
func (e *Engine) ReleaseCookie() uint64 { return e.cookie }

// Counts returns how many slots have been due, and how many of them were missed.
func (e *Engine) Counts() (slots, missed uint64) { return e.clock.Counts() }

// Drops counts, by reason, the packets that were lost outside the flows' queues.
func (e *Engine) Drops() map[string]uint64 {
	drops := map[string]uint64{"ring": e.line.helper.Overruns(), "stray": e.line.strays.Load() + e.line.bulk.malformed.Load()}
	if e.inbound != nil {
		drops["retimer"] = e.line.overdue.Load()
		drops["unpack_refused"] = e.inbound.refused()
	}
	return drops
}
