package sim

// A replay is open-loop: packets come at the trace's times whatever becomes of earlier ones, where a real sender
// would slow down and send again. Slot k leaves at k slots after the start, and takes what has arrived by then.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/study/trace"
	"pfshaper/policy"
	"pfshaper/slotclock"
)

// The limits of a replay.
const (
	maxSlots  = 1e9 // that are stepped through: about a minute's work
	maxFrames = 20e6
	maxTimeNS = 1 << 62
)

// Options say how to replay. With the zero value, every packet is the last flow's and the run ends with the last.
type Options struct {
	Window  time.Duration         // if set, the run covers exactly the time before it, whatever is left
	AtLeast time.Duration         // without a Window, go on up to this time even if all is delivered
	Frames  bool                  // keep the frames
	Up      bool                  // the direction to give them
	FlowOf  func(conn uint32) int // the index of the flow that takes a connection
}

// A replay is the state of one Run. Its end numbers the packets by their index, and reads its own frames back.
type replay struct {
	Shaper
	Options
	Result
	packets []trace.Packet
	next    int // the first packet that has not arrived
	waiting int
	end     *end
	random  *rand.Rand
	now     time.Duration
}

// Run replays packets, which are in order of time and all go one way. It may be called concurrently.
func (s Shaper) Run(ctx context.Context, packets []trace.Packet, o Options) (*Result, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	r := &replay{Shaper: s, Options: o, packets: trace.Split(packets, s.MTU), random: rand.New(rand.NewPCG(s.Seed, 0))}
	var err error
	r.end, err = newEnd(max(s.FrameSize, s.MTU+s.Header), r.unpacked)
	if err != nil {
		return nil, err
	}
	defer r.end.close()
	shares, err := r.build()
	if err == nil {
		err = r.play(ctx, shares)
	}
	if err != nil {
		return nil, err
	}
	for i, flow := range r.end.streams {
		c := &r.Result.Flows[i]
		if flow != nil {
			stats := flow.Stats()
			c.Dropped, c.TooLarge = int64(stats.Dropped), int64(stats.TooLarge)
		}
		r.Add(*c)
	}
	return &r.Result, nil
}

func (r *replay) build() (shares []slotclock.Share, err error) {
	flows := r.Shaper.Flows
	r.end.reset(len(flows))
	r.Result.Flows = make([]Counts, len(flows))
	var far *cover.Far
	if r.Tunnel || r.Pack {
		far = new(cover.Far)
		far.Hear(r.Pack, math.MaxInt64)
	}
	var configs []stream.Config
	for i, f := range flows {
		if !scheduled(f) {
			continue
		}
		c := stream.Config{
			Private: f.Mode == policy.Private, Layer3: true, FrameSize: r.FrameSize, IntervalNS: r.interval(f),
			DeadlineNS: int64(f.MaxDelay), Burst: f.Burst, Pack: r.Pack, ID: uint16(i), Far: far,
		}
		if c.Private && f.MaxDelay == 0 {
			c.Burst = len(r.packets) * (r.MTU/r.FrameSize + 1) // room for the whole trace
		}
		configs = append(configs, c)
		shares = append(shares, slotclock.Share{Flow: i, G: f.G, Tau: f.Tau, Psi: f.Psi})
	}
	return shares, r.end.configure(configs...)
}

// play serves the slots.
func (r *replay) play(ctx context.Context, shares []slotclock.Share) error {
	var schedule schedule = slotclock.NewSchedule(shares)
	if r.Block && len(shares) == 1 {
		schedule = &block{g: int64(shares[0].G), tau: int64(shares[0].Tau)}
	}
	end := time.Duration(math.MaxInt64)
	if r.Window > 0 {
		end = r.Window
	}
	for steps := 0; len(shares) > 0; steps++ {
		if steps&0xFFFF == 0 {
			if err := r.withinLimits(ctx, steps); err != nil {
				return err
			}
		}
		if float64(schedule.Peek())*r.SlotNS > maxTimeNS {
			return errors.New("the replay would last over a century; use shorter slots or a larger share")
		}
		slot, flow := schedule.Next()
		r.now = r.slotTime(slot)
		if r.now >= end {
			break
		}
		r.arrive(r.now)
		if r.Window == 0 && r.waiting == 0 && r.next == len(r.packets) && r.now > max(r.AtLeast, r.Duration) {
			break
		}
		r.serve(flow)
		if len(shares) == 1 && r.waiting == 0 {
			r.idle(flow, schedule.Skip)
		}
	}
	r.arrive(end - 1)
	return nil
}

func (r *replay) withinLimits(ctx context.Context, steps int) error {
	switch {
	case steps > maxSlots:
		return fmt.Errorf("the replay takes over %.0f slots; use a lower rate or a shorter trace", maxSlots)
	case len(r.Result.Frames) > maxFrames:
		return fmt.Errorf("the shaped trace has over %.0f frames; use a lower rate or a shorter trace", maxFrames)
	}
	return ctx.Err()
}

// idle counts the dummies up to shortly before the next event without making them, unless each must be seen.
// The last ones are made, so that the stream knows when it last sent one.
func (r *replay) idle(flow int, skip func(slot int64) int64) {
	f := &r.Shaper.Flows[flow]
	private := f.Mode == policy.Private
	if private && r.Silence < 1 && (r.Options.Frames || r.Silence > 0) {
		return
	}
	until := max(r.AtLeast, r.Window)
	if r.next < len(r.packets) {
		until = r.packets[r.next].Time
	}
	if r.Window > 0 {
		until = min(until, r.Window)
	}
	margin := float64(f.Tau)/float64(f.G) + 2
	if n := skip(int64(float64(until)/r.SlotNS - margin)); private && r.Silence == 0 {
		r.Result.Flows[flow].Dummy += n
		r.Result.Flows[flow].WireBytes += n * int64(r.WireSize)
	}
}

func (r *replay) flowOf(p trace.Packet) int {
	if r.FlowOf == nil {
		return len(r.end.streams) - 1
	}
	return r.FlowOf(p.Conn)
}

// arrive hands the streams the packets that have come by the given time.
func (r *replay) arrive(by time.Duration) {
	for ; r.next < len(r.packets) && r.packets[r.next].Time <= by; r.next++ {
		p := r.packets[r.next]
		flow := r.flowOf(p)
		c, s := &r.Result.Flows[flow], r.end.streams[flow]
		c.Packets++
		c.Bytes += int64(p.Size)
		switch {
		case s != nil:
			r.waiting -= s.Len()
			r.end.push(flow, uint32(r.next), p.Size+r.Header, p.Conn, int64(p.Time))
			r.waiting += s.Len()
		case r.Shaper.Flows[flow].Mode == policy.Bypass:
			c.Real++
			r.emit(c, p.Time, p.Size+r.Header)
			r.deliver(p, p.Time)
		default:
			c.Dropped++
		}
	}
}

func (r *replay) serve(flow int) {
	c, s := &r.Result.Flows[flow], r.end.streams[flow]
	before := s.Len()
	defer func() { r.waiting += s.Len() - before }()
	if r.Shaper.Flows[flow].Mode == policy.Open {
		s.Grant()
		for packet := r.end.fill(flow, int64(r.now)); len(packet) > 0; packet = r.end.fill(flow, int64(r.now)) {
			c.Real++
			r.emit(c, r.now, len(packet))
			r.end.deliver(packet)
		}
		return
	}
	frame := r.end.fill(flow, int64(r.now))
	switch {
	case !isDummy(frame):
		c.Real++
		r.end.unpack(frame, 0)
	case r.Silence > 0 && r.random.Float64() < r.Silence:
		return
	default:
		c.Dummy++
	}
	r.emit(c, r.now, len(frame))
}

func (r *replay) emit(c *Counts, at time.Duration, size int) {
	size += r.WireSize - r.FrameSize
	c.WireBytes += int64(size)
	if r.Options.Frames {
		r.Result.Frames = append(r.Result.Frames, trace.Packet{Time: at, Size: size, Up: r.Up})
	}
}

func (r *replay) unpacked(number uint32) { r.deliver(r.packets[number], r.now) }

func (r *replay) deliver(p trace.Packet, at time.Duration) {
	c := &r.Result.Flows[r.flowOf(p)]
	c.Delivered++
	c.Delays = append(c.Delays, at-p.Time)
	r.Duration = max(r.Duration, at)
}
