package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/datapath/intake"
	"pfshaper/internal/datapath/output"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/xsk"
	"pfshaper/loader"
)

const (
	rxFrames = 4096
	txFrames = 1024
	// wifiPriority puts every frame in one traffic class, whatever its DSCP.
	wifiPriority = 256
)

// ports are all that an engine needs of the kernel. Tests fill them with fakes.
type ports struct {
	segments intake.Segments
	records  intake.Records
	cookie   uint32
	overruns func() uint64

	out        output.Device
	senderName string
	maxFrame   int

	// On a tunnel.
	releaseCookie  uint64
	tap            inbox
	deliver        *output.Deliverer
	acceptsBatches bool

	beat    func(untilNS int64)
	now     func() int64
	enter   func() thread     // called by the goroutine that will be the clock's
	doze    func(work func()) // runs the clock at standby, in that goroutine's place
	rouse   func()            // wakes it from that
	closers []func()
}

// An inbox is an rt.Inbox.
type inbox interface {
	Wait() bool
	Pause(time.Duration)
	Take(b []byte) int
	Close()
}

func (p *ports) close() {
	for _, closer := range slices.Backward(p.closers) {
		closer()
	}
}

func openPorts(path *loader.Path, o Options) (_ *ports, err error) {
	index, maxFrame := path.Helper()
	helper, err := xsk.Open(xsk.Options{Ifindex: index, MaxFrame: maxFrame, RxFrames: rxFrames, TxFrames: txFrames})
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, fmt.Errorf("this kernel has no AF_XDP; use one built with CONFIG_XDP_SOCKETS: %w", err)
	} else if err != nil {
		return nil, err
	}
	p := &ports{
		segments: helper, cookie: path.Cookie(), overruns: helper.Overruns, senderName: "AF_XDP", maxFrame: maxFrame,
		out:  output.Device{Sender: helper, Helper: helper, Layer3: o.Layer3, MTU: o.MTU, HelperIndex: index},
		beat: path.Beat, now: rt.Now, closers: []func(){helper.Close},
	}
	if err = p.openThread(); err == nil {
		err = p.openIntake(path, helper)
	}
	if err == nil && o.Layer3 {
		err = p.openTunnel(path, o)
	} else if err == nil {
		err = p.openLink(o)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *ports) openThread() error {
	alarm, err := rt.NewAlarm()
	if err != nil {
		return err
	}
	var t *rt.Thread
	p.enter = func() thread { t = rt.Enter(); return t }
	p.doze = func(work func()) { t.Doze(alarm, work) }
	p.rouse, p.closers = alarm.Rouse, append(p.closers, alarm.Close)
	return nil
}

func (p *ports) openIntake(path *loader.Path, helper *xsk.Socket) error {
	if err := path.Collect(helper.FD()); err != nil {
		return err
	}
	ring, err := path.CollectBulk()
	if err == nil {
		p.records, p.closers = ring, append(p.closers, ring.Close)
	}
	return err
}

func (p *ports) openLink(o Options) error {
	if o.XDP {
		// If another program has the queue, the slower way still works.
		if nic, err := xsk.Open(xsk.Options{Ifindex: o.Index, MaxFrame: p.maxFrame, TxFrames: txFrames}); err == nil {
			p.out.Sender, p.closers = nic, append(p.closers, nic.Close)
			return nil
		}
	}
	options := afpacket.Options{Direct: true}
	if o.WiFi {
		options.Priority = wifiPriority
	}
	sender, err := p.openPacketSocket(options, o.Index)
	p.out.Sender, p.out.Router, p.senderName = sender, sender, "AF_PACKET"
	return err
}

func (p *ports) openTunnel(path *loader.Path, o Options) error {
	release, err := p.openPacketSocket(afpacket.Options{}, 0)
	if err != nil {
		return err
	}
	p.out.Router = release
	if p.releaseCookie, err = unix.GetsockoptUint64(release.FD(), unix.SOL_SOCKET, unix.SO_COOKIE); err != nil {
		return fmt.Errorf("read a socket's cookie: %w", err)
	}
	single, err := p.openPacketSocket(afpacket.Options{Direct: true}, p.out.HelperIndex)
	if err != nil {
		return err
	}
	var merged output.Offloader
	if o.WireGuard { // another VPN may filter UDP by rules of its own
		merged = p.openBatches(path)
	}
	p.deliver = output.NewDeliverer(single, merged)
	tap, err := path.Tap()
	if err != nil {
		return err
	}
	if p.tap, err = rt.NewInbox(tap); err == nil {
		p.closers = append(p.closers, p.tap.Close)
	}
	return err
}

// openBatches sets up as much as this kernel has of sending and taking batches. Without them frames go one by one.
func (p *ports) openBatches(path *loader.Path) output.Offloader {
	offloader, err := afpacket.OpenOffloader(p.out.HelperIndex)
	if err != nil {
		return nil
	}
	p.closers = append(p.closers, offloader.Close)
	if batcher := output.NewBatcher(offloader); batcher.Works() {
		p.out.Batcher = batcher
	}
	if discard, err := path.DiscardBatches(); err == nil {
		p.acceptsBatches, p.closers = true, append(p.closers, func() { discard.Close() })
	}
	return offloader
}

func (p *ports) openPacketSocket(o afpacket.Options, ifindex int) (*afpacket.Sender, error) {
	o.MaxFrame = p.maxFrame
	sender, err := afpacket.Open(o)
	if err == nil {
		sender.Route.Ifindex, p.closers = int32(ifindex), append(p.closers, sender.Close)
	}
	return sender, err
}
