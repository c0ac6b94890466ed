package pairsim

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/study/path"
	"pfshaper/internal/wire"
)

// The daemon's own rhythm.
const (
	stepPaired   = 25 * millisecond
	stepUnpaired = 100 * millisecond
	sampleEvery  = 100 * millisecond // of version 1 dummies, which are not all heard
	pollEvery    = 2 * second        // of the tunnel's counters
)

// Software says what runs at an end.
type Software int

// The kinds of software.
const (
	Pairing   Software = iota // a daemon with pair = true
	OldDaemon                 // a daemon that packs, and does not offer to pair
	StockVPN                  // no daemon
)

// An EndConfig is one end's settings. Rates count frame bytes.
type EndConfig struct {
	RateBPS   float64
	RateInBPS float64       // 0 for no limit
	Fixed     bool          // follow = false
	FrameSize int           // 0 for WireGuard's 1420
	Overhead  int           // what the tunnel adds to a frame on the path; 0 for WireGuard's 60 over IPv4
	Deadline  time.Duration // max_delay; 0 for 20 ms
	Drift     float64       // how much faster than true time its clock runs, such as 1e-4
	Software  Software
}

// An end is one host: a clock, a tunnel and, unless it is a stock VPN, a daemon with one private flow.
type end struct {
	EndConfig
	sim    *Sim
	side   Side
	random *rand.Rand
	totals Totals

	offset      int64 // of its clock
	asleep      bool
	asleepSince int64

	pair     *pairing.Pair
	decision pairing.Decision
	standby  float64 // if not 0, the rate at which it sends small frames, whatever the decision
	rate     float64

	pool     *queue.Pool
	stream   *stream.Stream
	config   stream.Config
	receiver *cover.Receiver
	inner    inner
	buffer   []byte

	slotAt, stepAt, keepaliveAt int64 // when each is next due
	lastSlot, sampledAt         int64
	heardAt, polledAt, polled   int64 // by its own clock
}

func newEnd(s *Sim, side Side, c EndConfig) (*end, error) {
	c.FrameSize, c.Overhead, c.Deadline = cmp.Or(c.FrameSize, 1420), cmp.Or(c.Overhead, 60), cmp.Or(c.Deadline, 20*time.Millisecond)
	if !(c.RateBPS >= 1e3 && c.RateBPS <= 1e10) || c.FrameSize < pairing.MinFrame || c.FrameSize > wire.MaxPacket {
		return nil, errors.New("a simulated pair needs rates from 1 kbit/s to 10 Gbit/s, and frames from 256 to 3400 bytes")
	}
	pool, err := queue.NewPool(c.FrameSize)
	if err != nil {
		return nil, err
	}
	e := &end{EndConfig: c, sim: s, side: side, pool: pool, buffer: make([]byte, c.FrameSize)}
	e.random = rand.New(rand.NewPCG(s.random.Uint64(), 0))
	e.offset = second + e.random.Int64N(1e6*second)
	e.start(0)
	if err := pool.Reserve([]queue.Config{e.config.Queue()}); err != nil {
		pool.Close()
		return nil, err
	}
	return e, nil
}

// clock returns what the end's monotonic clock reads at a true time.
func (e *end) clock(now int64) int64 { return e.offset + now + int64(e.Drift*float64(now)) }

// start runs the end's software afresh.
func (e *end) start(now int64) {
	e.pair = pairing.New(pairing.Config{Follow: !e.Fixed, FrameSize: e.FrameSize}, e.random.Uint64(), e.clock(now))
	e.decision = pairing.Decision{Version: 1, FrameSize: e.FrameSize}
	e.receiver = cover.NewReceiver(true, func(int, netip.Addr) bool { return true }, e.unpacked)
	e.config = stream.Config{
		Private: true, Layer3: true, Pack: true, Offer: e.Software == Pairing, DeadlineNS: int64(e.Deadline),
		Far: new(cover.Far), Stamper: cover.NewStamper(e.random.Uint32()),
		FrameSize: e.FrameSize, IntervalNS: 8e9 * float64(e.FrameSize) / e.RateBPS,
	}
	if e.stream != nil {
		e.stream.Clear()
	}
	e.stream, e.rate = stream.New(e.pool, e.config), e.RateBPS
	e.slotAt, e.stepAt, e.keepaliveAt = now, now+e.random.Int64N(stepPaired), now+e.random.Int64N(second)
	switch e.Software {
	case StockVPN:
		e.slotAt, e.stepAt, e.rate = path.Never, path.Never, 0
	case OldDaemon:
		e.stepAt = path.Never
	}
}

func (e *end) next() int64 {
	if e.asleep {
		return path.Never
	}
	return min(e.slotAt, e.stepAt, e.keepaliveAt)
}

func (e *end) run(now int64) {
	if e.stepAt <= now {
		e.step(now)
	}
	if e.slotAt <= now {
		e.send(now)
	}
	if e.keepaliveAt <= now {
		e.sim.links[e.side].Send(now, e.Overhead, datagram{})
		e.keepaliveAt = now + 10*second
	}
}

// step puts the last decision in force, one step late as in the daemon, and makes the next.
func (e *end) step(now int64) {
	e.apply(now)
	local := e.clock(now)
	if local-e.polledAt >= pollEvery {
		e.polledAt, e.polled = local, e.heardAt
	}
	d := e.pair.Step(local, pairing.Input{SendingBPS: e.rate, ShareBPS: e.RateBPS, OfferBPS: e.RateBPS, AskBPS: e.RateInBPS, OtherHeardAt: e.polled})
	e.config.Stamper.Post(d.Message)
	if d.Probe != 0 {
		e.config.Stamper.Probe(d.Probe)
	}
	if d.CapBPS() != e.decision.CapBPS() {
		e.totals.Changes++
	}
	d.Message = nil
	if e.decision, e.stepAt = d, now+stepPaired; d.Version == 1 {
		e.stepAt = now + stepUnpaired
	}
	if e.config.Paired != (d.Version == 2) {
		e.apply(now)
	}
}

func (e *end) apply(now int64) {
	d := &e.decision
	size, rate := d.FrameSize, pairing.Least(e.RateBPS, d.CapBPS())
	switch {
	case d.Presence >= pairing.Away:
		rate = 8 * float64(size)
	case e.standby > 0:
		size, rate = pairing.MinFrame, min(rate, e.standby)
	}
	if c := &e.config; rate != e.rate || size != c.FrameSize || c.Paired != (d.Version == 2) {
		e.rate, c.FrameSize, c.IntervalNS, c.Paired = rate, size, 8e9*float64(size)/rate, d.Version == 2
		c.DeadlineNS = max(int64(e.Deadline), int64(c.IntervalNS)) // The daemon, too, stretches a deadline that it cannot keep.
		e.stream.Configure(*c)
		e.slotAt = max(now, e.lastSlot+int64(c.IntervalNS))
	}
}

// send fills a slot.
func (e *end) send(now int64) {
	frame := e.buffer[:e.stream.Fill(e.buffer, e.clock(now))]
	e.lastSlot, e.slotAt = now, now+int64(e.config.IntervalNS)
	d := datagram{sentAt: now, frame: pairing.Frame{Size: len(frame)}}
	body, isCover := cover.Body(frame)
	if h, ok := cover.ParseHeader(body); ok {
		d.frame = pairing.Frame{Version: h.Version, Offers: h.Offers, Seq: h.Count, SentUS: h.SentUS, Size: len(frame)}
		d.length = copy(d.message[:], h.Message)
	}
	if !isCover || d.frame.Version == 1 || cover.CarriesData(body) {
		d.packed = slices.Clone(frame)
	}
	e.totals.Frames++
	e.totals.FrameBytes += int64(len(frame))
	if !e.sim.links[e.side].Send(now, len(frame)+e.Overhead, d) {
		e.totals.Lost++
	}
	if e.sim.OnFrame != nil {
		e.sim.OnFrame(e.side, time.Duration(now), len(frame))
	}
}

func (e *end) receive(now int64, d *datagram) {
	if e.asleep {
		return
	}
	local := e.clock(now)
	e.heardAt = local
	if d.frame.Size == 0 {
		return
	}
	from := e.sim.ends[e.side.other()]
	from.totals.Arrived++
	from.totals.ArrivedBytes += int64(d.frame.Size + from.Overhead)
	from.totals.Delay += time.Duration(now-d.sentAt) - e.sim.pathDelay(from.side)
	switch {
	case d.frame.Version == 0 && d.packed == nil: // a dummy with no cover header
		return
	case d.frame.Version == 0:
		e.unpacked(d.packed)
		return
	case e.Software == StockVPN:
		return
	case d.packed != nil:
		e.config.Far.HearFrame(d.packed, local)
		e.receiver.Take(0, d.packed, local)
	}
	if d.frame.Version == 1 {
		if e.sampledAt != 0 && now-e.sampledAt < sampleEvery {
			return
		}
		e.sampledAt = now
	}
	f := d.frame
	f.Message = d.message[:d.length]
	e.pair.Hear(local, f)
}

// Restart ends what runs at an end, and starts this in its place.
func (s *Sim) Restart(side Side, software Software) {
	s.Resume(side)
	s.ends[side].Software = software
	s.ends[side].start(s.now)
}

// Suspend stops an end and its clock. What arrives for it is lost.
func (s *Sim) Suspend(side Side) {
	if e := s.ends[side]; !e.asleep {
		e.asleep, e.asleepSince = true, s.now
	}
}

// Resume lets a suspended end go on where it stopped.
func (s *Sim) Resume(side Side) {
	if e := s.ends[side]; e.asleep {
		e.asleep = false
		e.offset -= e.clock(s.now) - e.clock(e.asleepSince)
		if e.slotAt != path.Never {
			e.slotAt += s.now - e.asleepSince
		}
	}
}

// Standby makes an end send small frames at a low rate, as cover on demand does. A rate of 0 ends that.
func (s *Sim) Standby(side Side, bps float64) { s.ends[side].standby = bps }

// SetRateIn changes what an end asks for.
func (s *Sim) SetRateIn(side Side, bps float64) { s.ends[side].RateInBPS = bps }
