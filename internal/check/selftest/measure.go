package selftest

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/selftest/decoder"
)

// protocolByte is where an Ethernet frame with IPv4 names its protocol.
const protocolByte = 23

func (r *rig) listen(each func(netlab.Frame)) (*netlab.Capture, error) {
	return r.pair.Far.Capture(netlab.Tap{Iface: netlab.Eth, Snap: protocolByte + 1, Each: each})
}

func observed(f netlab.Frame) decoder.Frame { return decoder.Frame{AtNS: f.At.UnixNano(), Size: f.Len} }

// calibrate lets the eavesdropper study the idle link.
func (r *rig) calibrate(ctx context.Context) (decoder.Grid, error) {
	const warmUp, length = 500 * time.Millisecond, 1500 * time.Millisecond
	if err := netlab.Sleep(ctx, warmUp); err != nil {
		return decoder.Grid{}, err
	}
	var idle []decoder.Frame
	capture, err := r.listen(func(f netlab.Frame) { idle = append(idle, observed(f)) })
	if err != nil {
		return decoder.Grid{}, err
	}
	if err := netlab.Sleep(ctx, length); err != nil {
		return decoder.Grid{}, err
	}
	if _, err := capture.Stop(); err != nil {
		return decoder.Grid{}, err
	}
	return decoder.Calibrate(idle, r.plan.SlotNS), nil
}

// measure plants one watermark and attacks it. It also returns how many datagrams it sent.
func (r *rig) measure(ctx context.Context, name string, load bool, length time.Duration, grid decoder.Grid) (Case, int, error) {
	r.Begin(name, length)
	mark := newWatermark(int(length/Window), load)
	var reducer *decoder.Reducer
	var frames, datagrams int
	ready := make(chan struct{})
	capture, err := r.listen(func(f netlab.Frame) {
		<-ready
		reducer.Add(observed(f))
		if since := f.At.Sub(mark.start); since >= 0 && since < mark.length() {
			frames++
		}
		// A look at one byte costs the reader the same for a real frame and a dummy.
		if len(f.Data) > protocolByte && f.Data[protocolByte] == unix.IPPROTO_UDP {
			datagrams++
		}
	})
	if err != nil {
		return Case{}, 0, err
	}
	mark.start = time.Now().Add(4 * Window)
	reducer = decoder.NewReducer(grid, mark.start.UnixNano(), Window.Nanoseconds(), len(mark.bits))
	close(ready)
	sent := mark.plant(ctx, r.send)
	// The last datagrams may still be queued.
	if err := netlab.Sleep(ctx, 2*Window); err != nil {
		return Case{}, 0, err
	}
	if _, err := capture.Stop(); err != nil {
		return Case{}, 0, err
	}
	reading := decoder.Decode(reducer.Finish(), mark.bits)
	return Case{
		Name: name, Load: load, Bits: reading.Guessed,
		Accuracy: reading.Accuracy(), Low: reading.Low, High: reading.High, PValue: reading.PValue,
		BoundBPS: reading.BitsPerWindow() / Window.Seconds(),
		Leak:     reading.Leaks(), Features: reading.Telling, ZLimit: reading.ZLimit,
		Delivered: min(float64(datagrams)/float64(max(sent, 1)), 1), Frames: frames,
	}, sent, nil
}
