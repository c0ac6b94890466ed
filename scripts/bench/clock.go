package main

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/linux/xsk"
	"pfshaper/internal/units"
	"pfshaper/slotclock"
)

const (
	clockTime = 3 * time.Second
	stampAt   = 14
)

// clock measures how far from its dithered instant a frame arrives. The daemon keeps its instants secret, so a child
// process runs the daemon's clock, thread and socket, and writes each instant into the frame. The constant
// part of the delay says nothing to an observer, and is taken off.
func (r *rig) clock() error {
	for _, rate := range []string{"20mbit", "100mbit"} {
		for _, hogs := range []int{0, runtime.NumCPU()} {
			delays, err := r.delays(rate, hogs)
			if err != nil {
				return err
			}
			usual := quantile(delays, 0.5)
			for i := range delays {
				delays[i] = math.Abs(delays[i] - usual)
			}
			name := rate + ", idle: send-time error, µs, "
			if hogs > 0 {
				name = rate + ", all CPUs busy: send-time error, µs, "
			}
			r.add(name+"median", quantile(delays, 0.5)/1e3)
			r.add(name+"99th percentile", quantile(delays, 0.99)/1e3)
		}
	}
	return nil
}

func (r *rig) delays(rate string, hogs int) (delays []float64, err error) {
	var stop atomic.Bool
	defer stop.Store(true)
	for range hogs {
		go func() {
			for b := make([]byte, 4<<20); !stop.Load(); {
				rand.Read(b)
			}
		}()
	}
	capture, err := r.Far.Capture(netlab.Tap{Iface: netlab.Eth})
	if err != nil {
		return nil, err
	}
	offset := time.Now().UnixNano() - rt.Now()
	self, _ := os.Executable()
	child, err := r.Near.Start(exec.Command(self, "--clock-child", rate))
	if err == nil {
		var result netlab.Result
		if result, err = child.Wait(10 * clockTime); err == nil && result.Code != 0 {
			err = fmt.Errorf("the clock's process: %s", result.Err)
		}
	}
	frames, stopErr := capture.Stop()
	for _, f := range frames.Where(netlab.Frame.Dummy) {
		delays = append(delays, float64(f.At.UnixNano()-offset-int64(binary.BigEndian.Uint64(f.Data[stampAt:]))))
	}
	if err == nil {
		err = stopErr
	}
	return delays, err
}

// A stamper is a slot clock's source and sink.
type stamper struct{ *xsk.Socket }

func (stamper) Receive(int64)         {}
func (stamper) Lead([]slotclock.Slot) {}
func (stamper) Skip([]slotclock.Slot) {}
func (stamper) Warm()                 {}

func (s stamper) Fill(slots []slotclock.Slot) {
	for _, slot := range slots {
		if b := s.Frame(); b != nil {
			binary.BigEndian.PutUint16(b[stampAt-2:], netlab.DummyType)
			binary.BigEndian.PutUint64(b[stampAt:], uint64(slot.At))
			s.Stage(frameSize)
		}
	}
}

func (s stamper) Send(slots []slotclock.Slot) int { return len(slots) - s.Socket.Send(len(slots)) }

func clockChild(rateText string) error {
	rate, err := units.ParseRate(rateText)
	if err != nil {
		return err
	}
	link, err := netlink.LinkByName(netlab.Eth)
	if err != nil {
		return err
	}
	if link.Type() != "veth" {
		return fmt.Errorf("--clock-child is for the benchmark's own namespaces")
	}
	socket, err := xsk.Open(xsk.Options{Ifindex: link.Attrs().Index, MaxFrame: frameSize, TxFrames: 1024})
	if err != nil {
		return err
	}
	defer socket.Close()
	if awake, err := rt.StayAwake(); err == nil {
		defer awake.Close()
	}
	var seed [32]byte
	rand.Read(seed[:])
	runtime.GOMAXPROCS(rt.Processors)
	clock := slotclock.NewClock(rt.Enter(), stamper{socket}, stamper{socket}, seed)
	clock.Adopt(slotclock.NewTimetable([]slotclock.Share{{G: 1, Tau: 1}}, slotclock.Timing{SlotNS: 8e9 * frameSize / rate}))
	for end := rt.Now() + int64(clockTime); rt.Now() < end; {
		clock.Step()
	}
	return nil
}
