package main

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/linux/xsk"
)

const (
	mbit      = 1e6
	mib       = 1 << 20
	frameSize = 1514
	linkSpeed = 10000 * mbit // what a veth reports, and so the most that the daemon takes
)

var oneConnection = load{netlab.Far4, firstPort, 1}

// link sets the top goodput against the kernel's own packet-by-packet path, and against tbf.
func (r *rig) link() error {
	best, err := r.top(netlab.Eth, "", 1000*mbit, linkSpeed, oneConnection)
	if err == nil {
		err = r.Near.Segment(netlab.Eth)
	}
	var plain, tbf float64
	if err == nil {
		plain, _, err = r.transfer(oneConnection)
	}
	if err == nil {
		err = r.tbf(r.Near.Netlink.QdiscAdd, 2*linkSpeed)
	}
	if err == nil {
		tbf, _, err = r.transfer(oneConnection)
	}
	r.add("unshaped without segmentation offload: goodput, Mbit/s", plain/mbit)
	r.add("tbf: goodput, Mbit/s", tbf/mbit)
	r.addTop("pfshaper", best)
	r.add("pfshaper over unshaped (target 0.85)", best.goodput/plain)
	r.add("pfshaper over tbf", best.goodput/tbf)
	return err
}

// tbf adds or deletes a token bucket on the near host's link.
func (r *rig) tbf(change func(netlink.Qdisc) error, bps float64) error {
	return r.Near.OnLink(netlab.Eth, func(link netlink.Link) error {
		const burst = 48 << 10
		rate := uint64(bps / 8)
		return change(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
			Rate:       rate, Buffer: netlink.Xmittime(rate, burst), Limit: uint32(rate / 50),
		})
	})
}

func (r *rig) addTop(name string, t trial) {
	r.add(name+": top rate, Mbit/s", t.rate/mbit)
	r.add(name+": goodput there, Mbit/s", t.goodput/mbit)
	r.add(name+": % of a core per Gbit/s", 100*t.cores/(t.rate/1e9))
	r.add(name+": resident, MiB", t.resident/mib)
}

// dummies sets the frame rate of a daemon that is asked for too much against a loop that only sends.
func (r *rig) dummies() error {
	var socket *xsk.Socket
	if err := r.Near.OnLink(netlab.Eth, func(link netlink.Link) error {
		return r.Near.Do(func() (err error) {
			socket, err = xsk.Open(xsk.Options{Ifindex: link.Attrs().Index, MaxFrame: frameSize, TxFrames: 1024})
			return err
		})
	}); err != nil {
		return err
	}
	var stop atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer socket.Close()
		header := []byte{1, 0x80, 0xc2, 0, 0, 0x0e, 2, 0, 0, 0, 0, 1, netlab.DummyType >> 8, netlab.DummyType & 0xff}
		for !stop.Load() {
			for b := socket.Frame(); b != nil && socket.Unsent() < 32; b = socket.Frame() {
				copy(b, header)
				socket.Stage(frameSize)
			}
			socket.Send(32)
		}
	}()
	bare, err := r.frameRate(time.Second)
	stop.Store(true)
	if <-done; err != nil {
		return err
	}
	rate := min(bare*8*frameSize, linkSpeed)
	return r.shaped(netlab.Eth, rateSetting(rate), func(d *netlab.Daemon) error {
		r.add("bare AF_XDP: thousand frames/s", bare/1e3)
		return r.markSteps(func(add func(string, float64)) error {
			shaped, err := r.frameRate(800 * time.Millisecond) // an overloaded daemon steps down after 2 s
			add("dummies alone: thousand frames/s", shaped/1e3)
			add("dummies over bare AF_XDP (target 0.9)", shaped/bare)
			return err
		}, d)
	})
}

// manyFlows gives each of n flows a port of its own. The last takes everything else.
func manyFlows(n int, deadline string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "max_delay = %q\n", deadline)
	for i := range n {
		if fmt.Fprintf(&b, "[[flow]]\nname = \"f%d\"\n", i); i < n-1 {
			fmt.Fprintf(&b, "dst_port = %d\n", firstPort+i)
		}
	}
	return b.String()
}

// flows sets one flow against a thousand. The last of them has nearly all the weight, so that one connection can fill
// the link through it.
func (r *rig) flows() error {
	one, err := r.top(netlab.Eth, "", 2000*mbit, 6000*mbit, oneConnection)
	if err != nil {
		return err
	}
	const n = 1000
	heavyLast := manyFlows(n, "200ms") + "weight = 100000\nmax_delay = \"20ms\"\n"
	last, err := r.top(netlab.Eth, heavyLast, 2000*mbit, 6000*mbit, load{netlab.Far4, firstPort + n, 1})
	if err != nil {
		return err
	}
	r.add("one flow: top rate, Mbit/s", one.rate/mbit)
	r.addTop("1000 flows, TCP in the last", last)
	r.add("1000 flows over one (target 0.8)", last.rate/one.rate)
	return nil
}

// connections runs a thousand greedy connections through a flow each. Every frame then wakes a receiver and draws an
// acknowledgement, which a veth makes the clock's thread pay for.
func (r *rig) connections() error {
	const n = 1000
	for _, rate := range []float64{250 * mbit, 500 * mbit, 1000 * mbit} {
		t, err := r.try(netlab.Eth, manyFlows(n, "100ms"), rate, load{netlab.Far4, firstPort, n})
		if err != nil {
			return err
		}
		name := fmt.Sprintf("1000 connections at %.0fmbit: ", rate/mbit)
		if t.stepped {
			name += "(STEPPED DOWN) "
		}
		r.add(name+"% of the slots sent", 100*t.sent)
		r.add(name+"goodput, Mbit/s", t.goodput/mbit)
		r.add(name+"% of a core", 100*t.cores)
	}
	return nil
}

// tunnelOnAWire builds a tunnel whose veth carries no merged datagrams, since no wire does.
func (r *rig) tunnelOnAWire() (netlab.Tunnel, error) {
	tunnel, err := r.Tunnel(r.ctx)
	return tunnel, errors.Join(err, r.Near.Segment(netlab.Eth), r.Far.Segment(netlab.Eth))
}

func (r *rig) wireGuard() error {
	tunnel, err := r.tunnelOnAWire()
	if err != nil {
		return err
	}
	inside := load{netlab.FarInner4, firstPort, 1}
	plain, _, err := r.transfer(inside)
	if err != nil {
		return err
	}
	best, err := r.top(tunnel.Near.Name, "", plain/10, plain*1.2, inside)
	r.add("wireguard-go unshaped: goodput, Mbit/s", plain/mbit)
	r.addTop("in wireguard-go", best)
	r.add("shaped over unshaped wireguard-go (target 0.7)", best.goodput/plain)
	if err != nil {
		return err
	}
	return r.shaped(tunnel.Near.Name, rateSetting(plain*0.7), func(d *netlab.Daemon) error {
		return r.markSteps(func(add func(string, float64)) error {
			goodput, _, err := r.transfer(inside)
			add("in wireguard-go at 0.7 of unshaped, held or not: goodput, Mbit/s", goodput/mbit)
			return err
		}, d)
	})
}

// paired sets the top goodput with both ends shaped and paired against unshaped wireguard-go.
func (r *rig) paired() error {
	tunnel, err := r.tunnelOnAWire()
	if err == nil && r.pairedLimit > 0 {
		err = r.tbf(r.Near.Netlink.QdiscAdd, r.pairedLimit)
	}
	if err != nil {
		return err
	}
	inside := load{netlab.FarInner4, firstPort, 1}
	plain, _, err := r.transfer(inside)
	high := 1.2 * plain
	if err == nil && r.pairedLimit > 0 {
		high, err = r.pairedLimit, r.tbf(r.Near.Netlink.QdiscDel, r.pairedLimit)
	}
	if err != nil {
		return err
	}
	r.pairWith = tunnel.Far.Name
	best, err := r.top(tunnel.Near.Name, "pair = true\nfollow = false\n", plain/10, high, inside)
	r.add("wireguard-go unshaped, beside paired ends: goodput, Mbit/s", plain/mbit)
	r.addTop("paired in wireguard-go", best)
	r.add("paired over unshaped wireguard-go (target 0.7)", best.goodput/plain)
	return err
}

// cost measures the daemon at everyday rates.
func (r *rig) cost() error {
	for _, rate := range []string{"20mbit", "100mbit", "1gbit"} {
		if err := r.shaped(netlab.Eth, fmt.Sprintf("rate = %q", rate), func(d *netlab.Daemon) error {
			time.Sleep(time.Second)
			idle, _, err := usage(d, func() error { return netlab.Sleep(r.ctx, 3*time.Second) })
			if err != nil {
				return err
			}
			busy, resident, err := usage(d, func() error { _, _, err := r.transfer(oneConnection); return err })
			return r.markSteps(func(add func(string, float64)) error {
				add(rate+": % of a core, idle", 100*idle)
				add(rate+": % of a core, under greedy TCP", 100*busy)
				add(rate+": resident, MiB", resident/mib)
				return err
			}, d)
		}); err != nil {
			return err
		}
	}
	return nil
}
