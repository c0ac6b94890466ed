// Package ports is all that the data path needs of the kernel, behind interfaces that tests can fill with fakes.
package ports

import (
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/datapath/intake"
	"pfshaper/internal/datapath/output"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfring"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/xsk"
	"pfshaper/loader"
	"pfshaper/slotclock"
)

const (
	rxFrames = 4096
	txFrames = 1024
	// wifiPriority puts every frame in one traffic class, whatever its DSCP.
	wifiPriority = 256
)

// Options describe the device.
type Options struct {
	loader.Device
	XDP             bool // AF_XDP can send on it
	WiFi, WireGuard bool
}

// Ports are one engine's ways into the kernel.
type Ports struct {
	Segments intake.Segments
	Records  intake.Records
	Cookie   uint32
	Overruns func() uint64

	Out        output.Device
	SenderName string
	MaxFrame   int

	// On a tunnel.
	ReleaseCookie  uint64
	Arrivals       Arrivals // a record of each frame from the far ends
	Tap            Inbox    // those of them that carry packets
	Deliver        *output.Deliverer
	AcceptsBatches bool

	Beat    func(untilNS int64)
	Now     func() int64
	Seed    [32]byte          // of the clock's dither; secret and fresh
	Enter   func() Thread     // called by the goroutine that will be the clock's
	Doze    func(work func()) // runs the clock at standby, in that goroutine's place
	Rouse   func()            // wakes it from that
	closers []func()
}

// A Thread is what the clock runs on. RealTime may be called from any goroutine.
type Thread interface {
	slotclock.Timer
	Pin(cpu int) error
	RealTime() bool
}

// A Waiter waits for input. Only Close may be called from another goroutine, and ends a Wait, which then reports false.
type Waiter interface {
	Wait() bool
	Pause(time.Duration)
	Close()
}

// An Inbox is an rt.Inbox.
type Inbox interface {
	Waiter
	Take(b []byte) int
}

// Arrivals are the records of bpf/tap.c.
type Arrivals interface {
	Waiter
	intake.Records
}

// ringWaiter is Arrivals. It pauses on an alarm, so that its thread goes on serving Go's poller meanwhile.
type ringWaiter struct {
	*bpfring.Reader
	readable *rt.Inbox
	alarm    *rt.Alarm
}

func (r ringWaiter) Wait() bool { return r.readable.Wait() }

func (r ringWaiter) Pause(d time.Duration) {
	r.alarm.Set(rt.Now() + int64(d))
	r.alarm.Wait()
}

// Close leaves the ring mapped, since it may still be being read.
func (r ringWaiter) Close() {
	r.readable.Close()
	r.alarm.Close()
}

// Close frees everything.
func (p *Ports) Close() {
	for _, closer := range slices.Backward(p.closers) {
		closer()
	}
}

// Open opens the sockets and rings of a path.
func Open(path *loader.Path, o Options) (_ *Ports, err error) {
	index, maxFrame := path.Helper()
	p := &Ports{
		Cookie: path.Cookie(), MaxFrame: maxFrame, Beat: path.Beat, Now: rt.Now,
		Out: output.Device{Layer3: o.Layer3, MTU: o.MTU, HelperIndex: index},
	}
	rand.Read(p.Seed[:])
	if path.UsesAFXDP() {
		err = p.openHelperByXDP(path)
	} else {
		o.XDP = false
		err = p.openHelperByPacketSocket()
	}
	if err == nil {
		err = p.openThread()
	}
	if err == nil {
		err = p.openRing(path)
	}
	if err == nil && o.Layer3 {
		err = p.openTunnel(path, o)
	} else if err == nil {
		err = p.openLink(o)
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Ports) openThread() error {
	alarm, err := rt.NewAlarm()
	if err != nil {
		return err
	}
	var t *rt.Thread
	p.Enter = func() Thread { t = rt.Enter(); return t }
	p.Doze = func(work func()) { t.Doze(alarm, work) }
	p.Rouse, p.closers = alarm.Rouse, append(p.closers, alarm.Close)
	return nil
}

func (p *Ports) openHelperByXDP(path *loader.Path) error {
	helper, err := xsk.Open(xsk.Options{Ifindex: p.Out.HelperIndex, MaxFrame: p.MaxFrame, RxFrames: rxFrames, TxFrames: txFrames})
	if err != nil {
		return err
	}
	p.closers = append(p.closers, helper.Close)
	p.Segments, p.Overruns = helper, helper.Overruns
	p.Out.Sender, p.Out.Helper, p.SenderName = helper, helper, "AF_XDP"
	return path.Collect(helper.FD())
}

// openHelperByPacketSocket only sends. The ring brings every packet, and the path counts its overruns.
func (p *Ports) openHelperByPacketSocket() error {
	helper, err := p.openPacketSocket(afpacket.Options{Direct: true}, p.Out.HelperIndex)
	if err != nil {
		return err
	}
	p.Segments, p.Overruns = intake.NoSegments{}, func() uint64 { return 0 }
	p.Out.Sender, p.Out.Helper, p.SenderName = helper, helper, "AF_PACKET"
	return nil
}

func (p *Ports) openRing(path *loader.Path) error {
	ring, err := path.CollectBulk()
	if err == nil {
		p.Records, p.closers = ring, append(p.closers, ring.Close)
	}
	return err
}

func (p *Ports) openLink(o Options) error {
	if o.XDP {
		// If another program has the queue, the slower way still works.
		if nic, err := xsk.Open(xsk.Options{Ifindex: o.Index, MaxFrame: p.MaxFrame, TxFrames: txFrames}); err == nil {
			p.Out.Sender, p.closers = nic, append(p.closers, nic.Close)
			return nil
		}
	}
	options := afpacket.Options{Direct: true}
	if o.WiFi {
		options.Priority = wifiPriority
	}
	sender, err := p.openPacketSocket(options, o.Index)
	p.Out.Sender, p.Out.Router, p.SenderName = sender, sender, "AF_PACKET"
	return err
}

func (p *Ports) openTunnel(path *loader.Path, o Options) error {
	release, err := p.openPacketSocket(afpacket.Options{}, 0)
	if err != nil {
		return err
	}
	p.Out.Router = release
	if p.ReleaseCookie, err = unix.GetsockoptUint64(release.FD(), unix.SOL_SOCKET, unix.SO_COOKIE); err != nil {
		return fmt.Errorf("read a socket's Cookie: %w", err)
	}
	single, err := p.openPacketSocket(afpacket.Options{Direct: true}, p.Out.HelperIndex)
	if err != nil {
		return err
	}
	var merged output.Offloader
	if o.WireGuard { // another VPN may filter UDP by rules of its own
		merged = p.openBatches(path)
	}
	p.Deliver = output.NewDeliverer(single, merged)
	tap, err := path.Tap()
	if err != nil {
		return err
	}
	if p.Tap, err = rt.NewInbox(tap); err != nil {
		return err
	}
	p.closers = append(p.closers, p.Tap.Close)
	return p.openArrivals(path)
}

func (p *Ports) openArrivals(path *loader.Path) error {
	ring, file, err := path.Arrivals()
	if err != nil {
		return err
	}
	p.closers = append(p.closers, ring.Close)
	readable, err := rt.NewInbox(file)
	if err != nil {
		return err
	}
	p.closers = append(p.closers, readable.Close)
	alarm, err := rt.NewAlarm()
	if err != nil {
		return err
	}
	p.closers = append(p.closers, alarm.Close)
	p.Arrivals = ringWaiter{ring, readable, alarm}
	return nil
}

// openBatches sets up as much as this kernel has of sending and taking batches. Without them frames go one by one.
func (p *Ports) openBatches(path *loader.Path) output.Offloader {
	offloader, err := afpacket.OpenOffloader(p.Out.HelperIndex)
	if err != nil {
		return nil
	}
	p.closers = append(p.closers, offloader.Close)
	if batcher := output.NewBatcher(offloader); batcher.Works() {
		p.Out.Batcher = batcher
	}
	if discard, err := path.DiscardBatches(); err == nil {
		p.AcceptsBatches, p.closers = true, append(p.closers, func() { discard.Close() })
	}
	return offloader
}

func (p *Ports) openPacketSocket(o afpacket.Options, ifindex int) (*afpacket.Sender, error) {
	o.MaxFrame = p.MaxFrame
	sender, err := afpacket.Open(o)
	if err == nil {
		sender.Route.Ifindex, p.closers = int32(ifindex), append(p.closers, sender.Close)
	}
	return sender, err
}
