package engine

import (
	"errors"
	"math"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/rt"
	"pfshaper/loader"
)

// inbound listens to the cover frames of daemons at the far ends. It learns from them who shapes and
// who unpacks, and hands unpacked packets to the stack. It keeps off the clock's thread, since the
// stack does its receiving inside that call.
type inbound struct {
	tap     *os.File
	deliver *afpacket.Sender
	view    atomic.Pointer[view]
	// One receiver unpacks, and the other only listens.
	unpacker, listener *cover.Receiver
	done               chan struct{}
}

// A view says whose each source address is. The most specific prefix decides, as in WireGuard.
type view struct {
	owners  map[netip.Prefix]End
	lengths []int // of those prefixes, the longest first
	// unpackUntil outlasts a reload that turns packing off, since the far end packs until it has heard of that.
	unpackUntil int64
}

const unpackGraceNS = 5e9

func (v *view) owner(a netip.Addr) (End, bool) {
	for _, length := range v.lengths {
		if p, err := a.Prefix(length); err == nil {
			if end, ok := v.owners[p]; ok {
				return end, true
			}
		}
	}
	return End{}, false
}

func listen(path *loader.Path) (*inbound, error) {
	helper, maxFrame := path.Helper()
	tap, err := path.Tap()
	if err != nil {
		return nil, err
	}
	sender, err := afpacket.Open(afpacket.Options{MaxFrame: maxFrame, Direct: true})
	if err != nil {
		tap.Close()
		return nil, err
	}
	sender.Route.Ifindex = int32(helper)
	in := &inbound{tap: tap, deliver: sender, done: make(chan struct{})}
	in.unpacker, in.listener = cover.NewReceiver(true, in.allowed, in.stage), cover.NewReceiver(false, in.allowed, in.stage)
	in.view.Store(&view{})
	go in.run()
	return in, nil
}

func (in *inbound) apply(ends []End, unpack bool) {
	if in == nil {
		return
	}
	v := &view{owners: map[netip.Prefix]End{}, unpackUntil: math.MaxInt64}
	if !unpack {
		v.unpackUntil = min(in.view.Load().unpackUntil, rt.Now()+unpackGraceNS)
	}
	for _, end := range ends {
		for _, p := range end.Sources {
			v.owners[p.Masked()] = end
			v.lengths = append(v.lengths, p.Bits())
		}
	}
	slices.SortFunc(v.lengths, func(a, b int) int { return b - a })
	v.lengths = slices.Compact(v.lengths)
	in.view.Store(v)
}

func (in *inbound) run() {
	defer close(in.done)
	for b := make([]byte, 1<<16); ; {
		n, err := in.tap.Read(b)
		if errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil { // the tunnel went down; the socket works again when it is back
			time.Sleep(10 * time.Millisecond)
			continue
		}
		v := in.view.Load()
		source, _ := cover.Source(b[:n])
		if end, ok := v.owner(source); ok {
			receiver, now := in.listener, rt.Now()
			if now < v.unpackUntil {
				receiver = in.unpacker
			}
			receiver.Take(int(end.ID), &end.Far, b[:n], now)
			in.deliver.Send(in.deliver.Unsent())
		}
	}
}

func (in *inbound) allowed(peer int, source netip.Addr) bool {
	end, ok := in.view.Load().owner(source)
	return ok && int(end.ID) == peer
}

// stage drops a packet that is larger than this end's MTU allows.
func (in *inbound) stage(packet []byte) {
	if b := in.deliver.Frame(); len(b) >= ethernetHeader+len(packet) {
		copy(b[ethernetHeader:], packet)
		putHelperHeader(b, bpfobj.HelperPfsActionPFS_ACTION_DELIVER)
		in.deliver.Stage(ethernetHeader + len(packet))
	}
}

func (in *inbound) refused() uint64 {
	return in.unpacker.Stats().Refused + in.listener.Stats().Refused
}

func (in *inbound) close() {
	if in != nil {
		in.tap.Close()
		<-in.done
		in.deliver.Close()
	}
}
