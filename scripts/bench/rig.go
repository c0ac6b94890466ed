package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
)

const (
	firstPort = 10000
	// A schedule holds if this share of its frames arrives, idle and busy, while TCP fills leastFill of it,
	// and the daemon does not step down.
	leastSent = 0.98
	leastFill = 0.8
	// Slow start is left out of a transfer's goodput.
	rampTime     = 500 * time.Millisecond
	transferTime = 1500 * time.Millisecond
)

// A rig is two hosts, on a veth pair unless a part builds another link, and where its figures go.
type rig struct {
	netlab.Pair
	*results
	ctx         context.Context
	binaries    netlab.Binaries
	pairedLimit float64 // bit/s, or 0 for none
	pairWith    string  // if set, a trial pairs its daemon with one on this device of the far host
}

// on measures on a copy of the rig with new hosts, and removes them afterwards.
func (r rig) on(build func(*netlab.Lab) (netlab.Pair, error), measure func(*rig) error) (err error) {
	var lab netlab.Lab
	defer lab.Close()
	if r.Pair, err = build(&lab); err != nil {
		return err
	}
	return measure(&r)
}

// start allows batches, since the benchmarks look for the top rate.
func (r *rig) start(h *netlab.Host, iface, config string) (*netlab.Daemon, error) {
	return netlab.Shaper{Binaries: r.binaries, Host: h, Iface: iface, Config: config, Args: []string{"--batched"}}.Start(r.ctx)
}

// steppedDown reports whether any of the daemons has lowered its rate because it could not hold it.
func steppedDown(daemons ...*netlab.Daemon) (bool, error) {
	for _, d := range daemons {
		if status, err := d.Status(); err != nil || status.SteppedDown() {
			return true, err
		}
	}
	return false, nil
}

// markSteps marks the figures that measure adds if a daemon has stepped down by its end. They then get rows of their
// own, and stay out of the medians of the runs that held.
func (r *rig) markSteps(measure func(add func(name string, value float64)) error, daemons ...*netlab.Daemon) error {
	var held results
	if err := measure(held.add); err != nil {
		return err
	}
	stepped, err := steppedDown(daemons...)
	for _, name := range held.names {
		value := held.values[name][0]
		if stepped {
			name += " (STEPPED DOWN)"
		}
		r.add(name, value)
	}
	return err
}

// rateSetting is the line of configuration for a rate in bit/s.
func rateSetting(rate float64) string { return fmt.Sprintf("rate = \"%.0fkbit\"\n", rate/1e3) }

// shaped runs f while a daemon shapes a device of the near host.
func (r *rig) shaped(iface, config string, f func(*netlab.Daemon) error) error {
	d, err := r.start(r.Near, iface, config)
	if err != nil {
		return err
	}
	defer d.Stop(syscall.SIGTERM)
	return f(d)
}

// frameRate returns how many frames a second reach the far host, as the median over tenths of a second.
func (r *rig) frameRate(span time.Duration) (float64, error) {
	var rates []float64
	var count uint64
	var at time.Time
	for end := time.Now().Add(span); ; {
		link, err := r.Far.Netlink.LinkByName(netlab.Eth)
		if err != nil {
			return 0, err
		}
		now, got := time.Now(), link.Attrs().Statistics.RxPackets
		if !at.IsZero() {
			rates = append(rates, float64(got-count)/now.Sub(at).Seconds())
		}
		if count, at = got, now; now.After(end) {
			return quantile(rates, 0.5), nil
		}
		if err := netlab.Sleep(r.ctx, 100*time.Millisecond); err != nil {
			return 0, err
		}
	}
}

// A load is greedy TCP, with a port for each connection, from port on.
type load struct {
	address           string
	port, connections int
}

// cubic makes the figures independent of the machine's default congestion control.
func cubic(fd int) error {
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic")
}

// transfer returns a load's goodput in bit/s, and the frame rate meanwhile.
func (r *rig) transfer(l load) (goodput, frames float64, err error) {
	return r.transferFor(l, rampTime, transferTime)
}

// transferFor is transfer with other times.
func (r *rig) transferFor(l load, ramp, span time.Duration) (goodput, frames float64, err error) {
	conns := make([]netlab.Conn, l.connections)
	var running sync.WaitGroup
	var received atomic.Int64
	defer running.Wait()
	defer func() {
		for _, c := range conns {
			if c.Client != nil && c.Server != nil {
				c.Close()
			}
		}
	}()
	var dialling errgroup.Group // together, since each handshake waits for its flow's slots
	dialling.SetLimit(64)
	for i := range conns {
		dialling.Go(func() (err error) {
			conns[i], err = netlab.Dial(r.ctx, r.Near, r.Far, netlab.At(l.address, uint16(l.port+i)), cubic)
			return err
		})
	}
	if err := dialling.Wait(); err != nil {
		return 0, 0, err
	}
	data := make([]byte, 128<<10)
	for _, c := range conns {
		running.Go(func() {
			for err := error(nil); err == nil; _, err = c.Client.Write(data) {
			}
		})
		running.Go(func() {
			for b := make([]byte, len(data)); ; {
				n, err := c.Server.Read(b)
				if received.Add(int64(n)); err != nil {
					return
				}
			}
		})
	}
	time.Sleep(ramp)
	before, from := received.Load(), time.Now()
	frames, err = r.frameRate(span)
	return 8 * float64(received.Load()-before) / time.Since(from).Seconds(), frames, err
}

// A trial is how the daemon fared at one rate.
type trial struct {
	rate, goodput float64 // bit/s
	cores         float64 // the daemon's CPU under the load
	resident      float64 // bytes
	sent          float64 // the share of the slots, under the load
	held, stepped bool
}

func (r *rig) try(iface, flows string, rate float64, l load) (t trial, err error) {
	t.rate = rate
	var daemons []*netlab.Daemon
	if r.pairWith != "" {
		// The far end has a tenth of the rate, from 3 to 20 Mbit/s, for the acknowledgements.
		far, err := r.start(r.Far, r.pairWith, rateSetting(min(max(rate/10, 3*mbit), 20*mbit))+flows)
		if err != nil {
			return t, err
		}
		defer far.Stop(syscall.SIGTERM)
		daemons = append(daemons, far)
	}
	err = r.shaped(iface, rateSetting(rate)+flows, func(d *netlab.Daemon) error {
		if r.pairWith != "" {
			if err := d.AwaitPaired(r.ctx, "always"); err != nil {
				if t.stepped, _ = steppedDown(append(daemons, d)...); t.stepped {
					return nil
				}
				return err
			}
			time.Sleep(time.Second) // for the frames to reach their full size
		}
		status, err := d.Status()
		if err != nil {
			return err
		}
		slots := rate / 8 / float64(status.FrameSize) // a second, at the rate asked for, whatever the daemon has made of it
		want := leastSent * slots
		if idle, err := r.frameRate(500 * time.Millisecond); err != nil || idle < want {
			return err
		}
		var busy float64
		t.cores, t.resident, err = usage(d, func() (err error) {
			t.goodput, busy, err = r.transfer(l)
			return err
		})
		t.sent = busy / slots
		if err == nil {
			t.stepped, err = steppedDown(append(daemons, d)...)
		}
		t.held = busy >= want && t.goodput >= leastFill*rate && !t.stepped
		return err
	})
	return t, err
}

// top finds the highest rate that holds between two, to within 5%. It returns a zero trial if none does.
func (r *rig) top(iface, flows string, low, high float64, l load) (best trial, err error) {
	for high > 1.05*low {
		t, err := r.try(iface, flows, math.Sqrt(low*high), l)
		if err != nil {
			return best, err
		}
		if t.held {
			best, low = t, t.rate
		} else {
			high = t.rate
		}
	}
	return best, nil
}

// usage returns the cores that a daemon takes while f runs, and its resident bytes afterwards.
func usage(d *netlab.Daemon, f func() error) (cores, resident float64, err error) {
	before, err1 := d.Usage()
	from := time.Now()
	err2 := f()
	after, err3 := d.Usage()
	return float64(after.CPU-before.CPU) / float64(time.Since(from)), float64(after.Resident), errors.Join(err1, err2, err3)
}
