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
	return r.tap.Host.Capture(netlab.Tap{Iface: r.tap.Name, Snap: protocolByte + 1, Each: each})
}

func observed(f netlab.Frame) decoder.Frame { return decoder.Frame{AtNS: f.At.UnixNano(), Size: f.Len} }

// calibrate lets the eavesdropper study the idle link.
func (r *rig) calibrate(ctx context.Context) (decoder.Grid, error) {
	const warmUp, windows = 500 * time.Millisecond, 30
	if err := netlab.Sleep(ctx, warmUp); err != nil {
		return decoder.Grid{}, err
	}
	var idle []decoder.Frame
	capture, err := r.listen(func(f netlab.Frame) { idle = append(idle, observed(f)) })
	if err != nil {
		return decoder.Grid{}, err
	}
	if err := netlab.Sleep(ctx, windows*r.window()); err != nil {
		return decoder.Grid{}, err
	}
	if _, err := capture.Stop(); err != nil {
		return decoder.Grid{}, err
	}
	return decoder.Calibrate(idle, r.slotNS()), nil
}

// slotNS is the step of the frames' grid. Standby's frames are spread evenly, far wider apart than the slots.
func (r *rig) slotNS() float64 {
	if r.Standby {
		return 1e9 / r.framesPerSecond
	}
	return r.plan.SlotNS
}

// measure plants one watermark and attacks it. It also returns how many datagrams it sent.
func (r *rig) measure(ctx context.Context, name string, load bool, length time.Duration, grid decoder.Grid) (Case, int, error) {
	r.Begin(name, length)
	window := r.window()
	mark := newWatermark(window, int(length/window), load)
	var reducer *decoder.Reducer
	var frames, bytes, datagrams int
	ready := make(chan struct{})
	capture, err := r.listen(func(f netlab.Frame) {
		<-ready
		reducer.Add(observed(f))
		if since := f.At.Sub(mark.start); since >= 0 && since < mark.length() {
			frames, bytes = frames+1, bytes+f.Len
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
	reducer = decoder.NewReducer(grid, mark.start.UnixNano(), window.Nanoseconds(), len(mark.bits))
	close(ready)
	sent := mark.plant(ctx, r.send)
	// The last datagrams may still be queued.
	if err := netlab.Sleep(ctx, 2*window); err != nil {
		return Case{}, 0, err
	}
	if _, err := capture.Stop(); err != nil {
		return Case{}, 0, err
	}
	features := reducer.Finish()
	if r.Pair {
		features.AddRate()
	}
	reading := decoder.Decode(features, mark.bits)
	return Case{
		Name: name, Load: load, Bits: reading.Guessed,
		Accuracy: reading.Accuracy(), Low: reading.Low, High: reading.High, PValue: reading.PValue,
		BoundBPS: reading.BitsPerWindow() / window.Seconds(),
		Leak:     reading.Leaks(), Features: reading.Telling, ZLimit: reading.ZLimit,
		Delivered: min(float64(datagrams)/float64(max(sent, 1)), 1), Frames: frames, WireBPS: 8 * float64(bytes) / mark.length().Seconds(),
	}, sent, nil
}
