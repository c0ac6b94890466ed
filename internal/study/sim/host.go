package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/rate"
	"pfshaper/internal/study/sim/path"
	"pfshaper/policy"
)

const (
	pollEvery      = 2 * second // of the tunnel's counters, by the daemon
	keepaliveEvery = 10 * second
	// firstStepWithin keeps two hosts that start together from stepping together.
	firstStepWithin = 25 * millisecond
)

// A host is one side of a pair: a clock, a tunnel and, unless it is a stock VPN, an end with its governor.
// Times are true ones, unless they are called local.
type host struct {
	EndConfig
	pair   *Pair
	side   Side
	random *rand.Rand
	totals Totals

	offset      int64 // of its clock
	asleep      bool
	asleepSince int64

	end      *end
	governor *governor
	input    rate.Input
	seen     rate.Observation
	interval int64 // between its slots

	pushed   uint32
	arrivals map[uint32]func(now int64) // what to call when a packet of this host's comes out at the far end

	slotAt, stepAt, keepaliveAt int64 // when each is next due
	soonestStep                 int64 // to which news may bring the step forward
	lastSlot                    int64
	heardAt, polledAt           int64 // local
}

func newHost(p *Pair, side Side, c EndConfig) (*host, error) {
	h := &host{EndConfig: c.withDefaults(), pair: p, side: side, arrivals: map[uint32]func(int64){}}
	h.random = rand.New(rand.NewPCG(p.random.Uint64(), 0))
	h.offset = second + h.random.Int64N(1e6*second)
	plan, err := h.plan()
	if err != nil {
		return nil, err
	}
	h.end, err = newEnd(plan.FrameSize, h.unpacked)
	if err != nil {
		return nil, err
	}
	h.start(plan, 0)
	return h, nil
}

// local returns what the host's monotonic clock reads at a time.
func (h *host) local(now int64) int64 { return h.offset + now + int64(h.Drift*float64(now)) }

// when returns the time at which the host's clock has reached a reading. A reading of 0 is never.
func (h *host) when(now, reading int64) int64 {
	if reading == 0 {
		return path.Never
	}
	const rounding = 2
	return now + int64(float64(reading-h.local(now))/(1+h.Drift)) + rounding
}

// start runs the host's software afresh.
func (h *host) start(plan *policy.Plan, now int64) {
	var unpairedBPS float64
	if h.governor != nil {
		unpairedBPS = h.governor.status().UnpairedBPS
	}
	h.governor = newGovernor(plan, unpairedBPS, h.random)
	h.end.reset(1)
	h.step(now)
	h.slotAt = now
	h.stepAt = min(h.stepAt, now+h.random.Int64N(firstStepWithin))
	h.keepaliveAt = now + h.random.Int64N(second)
	if h.Software == StockVPN {
		h.slotAt, h.stepAt = path.Never, path.Never
	}
}

// sendingBPS returns the rate of the host's frames.
func (h *host) sendingBPS() float64 {
	if h.Software == StockVPN {
		return 0
	}
	return h.governor.status().SendingBPS
}

func (h *host) next() int64 {
	if h.asleep {
		return path.Never
	}
	return min(h.slotAt, h.stepAt, h.keepaliveAt)
}

func (h *host) run(now int64) {
	if h.stepAt <= now {
		h.step(now)
	}
	if h.slotAt <= now {
		h.send(now)
	}
	if h.keepaliveAt <= now {
		h.pair.links[h.side].Send(now, h.Overhead, datagram{})
		h.keepaliveAt = now + keepaliveEvery
	}
}

// step lets the governor decide, and puts that in force.
func (h *host) step(now int64) {
	local := h.local(now)
	if local-h.polledAt >= pollEvery {
		h.polledAt, h.seen.HeardAt = local, h.heardAt
	}
	h.seen.Present = true

	capBPS := h.governor.status().Pair.CapBPS()
	changed, err := h.governor.step(local, h.input, h.seen)
	h.pair.fail(err)
	if h.governor.status().Pair.CapBPS() != capBPS {
		h.totals.Changes++
	}
	if changed {
		flow := h.governor.flow()
		h.pair.fail(h.end.configure(flow))
		h.interval = int64(flow.IntervalNS)
		h.slotAt = max(now, h.lastSlot+h.interval)
	}
	soonest, latest := h.governor.group.Next(local)
	h.soonestStep, h.stepAt = h.when(now, soonest), h.when(now, latest)
}

// push queues a packet, and calls arrived if it comes out whole at the far end.
func (h *host) push(now int64, size int, conn uint32, arrived func(now int64)) {
	size = min(size, h.FrameSize)
	h.pushed++
	h.arrivals[h.pushed] = arrived
	h.seen.OfferedBytes += uint64(size)
	h.end.push(0, h.pushed, size, conn, h.local(now))
}

// unpacked takes a packet that has come out of the tunnel.
func (h *host) unpacked(number uint32) {
	arrivals := h.pair.hosts[h.side.other()].arrivals
	if arrived := arrivals[number]; arrived != nil {
		delete(arrivals, number)
		arrived(h.pair.now)
	}
}

// send fills a slot.
func (h *host) send(now int64) {
	frame := h.end.fill(0, h.local(now))
	h.lastSlot, h.slotAt = now, now+h.interval

	d := datagram{sentAt: now, size: len(frame)}
	body, _ := cover.Body(frame)
	if header, ok := cover.ParseHeader(body); ok {
		d.header = header
		d.header.Message = slices.Clone(header.Message)
	}
	if !isDummy(frame) {
		d.frame = slices.Clone(frame)
	}
	h.totals.Frames++
	h.totals.FrameBytes += int64(d.size)
	if !h.pair.links[h.side].Send(now, d.size+h.Overhead, d) {
		h.totals.Lost++
	}
	if h.pair.OnFrame != nil {
		h.pair.OnFrame(h.side, time.Duration(now), d.size)
	}
}

func (h *host) receive(now int64, d *datagram) {
	if h.asleep {
		return
	}
	h.heardAt = h.local(now)
	if d.size == 0 {
		return
	}
	from := h.pair.hosts[h.side.other()]
	from.totals.Arrived++
	from.totals.ArrivedBytes += int64(d.size + from.Overhead)
	from.totals.Delay += time.Duration(now-d.sentAt) - h.pair.pathDelay(from.side)

	hasHeader := d.header.Version != 0
	if hasHeader && h.Software == StockVPN {
		return
	}
	if d.frame != nil {
		h.end.unpack(d.frame, h.heardAt)
	}
	if hasHeader && h.governor.hear(h.heardAt, d.header, d.size) {
		h.stepAt = min(h.stepAt, h.soonestStep)
	}
}
