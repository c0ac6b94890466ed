package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/study/sim/path"
)

const (
	millisecond = int64(time.Millisecond)
	second      = int64(time.Second)
)

// A Side names an end, and the direction in which that end sends.
type Side int

// The laptop sends up, and the server down.
const (
	Laptop, Up   Side = 0, 0
	Server, Down Side = 1, 1
)

func (s Side) other() Side { return 1 - s }

// A PairConfig describes both ends and both directions, each indexed by Side.
type PairConfig struct {
	Ends  [2]EndConfig
	Paths [2]path.Config
	Seed  uint64
}

// Totals are one direction's counts since the start.
type Totals struct {
	Frames, Lost int64         // sent, and refused by the path: for its buffer, its MTU or an outage
	FrameBytes   int64         // sent
	Arrived      int64         // frames
	ArrivedBytes int64         // with the tunnel's overhead
	Delay        time.Duration // the sum over the frames that arrived, beyond the path's own delay
	Changes      int64         // of the cap
}

// A Pair is two ends and the path between them. It belongs to one goroutine.
type Pair struct {
	now     int64
	random  *rand.Rand
	hosts   [2]*host
	links   [2]*path.Link[datagram]
	sources []source
	err     error

	// OnFrame, if set, sees every frame as it leaves an end.
	OnFrame func(from Side, at time.Duration, size int)
	// Cancelled, if set, ends Measure early by returning true.
	Cancelled func() bool
}

// A source is something that sends packets at times of its own.
type source interface {
	next() int64
	run(now int64)
}

// A datagram is what the path carries: a cover frame, another packet of the tunnel's, or a competitor's segment.
type datagram struct {
	sentAt  int64
	size    int          // of a frame, or 0
	header  cover.Header // of version 0 if the frame has none
	frame   []byte       // unless it is a dummy
	segment *segment
}

// NewPair returns a simulation at time 0, at which both daemons start. Close it after use.
func NewPair(c PairConfig) (*Pair, error) {
	p := &Pair{random: rand.New(rand.NewPCG(c.Seed, 0))}
	for side := range Side(2) {
		p.links[side] = path.New[datagram](c.Paths[side], p.random.Uint64())
		h, err := newHost(p, side, c.Ends[side])
		if err != nil {
			p.Close()
			return nil, err
		}
		p.hosts[side] = h
	}
	return p, nil
}

// Close frees the queues' memory.
func (p *Pair) Close() {
	for _, h := range p.hosts {
		if h != nil {
			h.end.close()
		}
	}
}

// Err returns the first error of either daemon. What was simulated after it means nothing.
func (p *Pair) Err() error { return p.err }

func (p *Pair) fail(err error) { p.err = cmp.Or(p.err, err) }

// Now returns the simulated time.
func (p *Pair) Now() time.Duration { return time.Duration(p.now) }

// Run moves time on by d.
func (p *Pair) Run(d time.Duration) {
	until := p.now + int64(d)
	for {
		next := min(p.links[Up].Next(), p.links[Down].Next(), p.hosts[Laptop].next(), p.hosts[Server].next())
		for _, src := range p.sources {
			next = min(next, src.next())
		}
		if next >= until {
			p.now = until
			return
		}
		p.now = max(p.now, next)
		for _, src := range p.sources {
			if src.next() <= p.now {
				src.run(p.now)
			}
		}
		for side := range Side(2) {
			if p.links[side].Next() <= p.now {
				p.deliver(side)
			}
			if h := p.hosts[side]; h.next() <= p.now {
				h.run(p.now)
			}
		}
	}
}

func (p *Pair) deliver(from Side) {
	switch d, ok := p.links[from].Receive(p.now); {
	case !ok:
	case d.segment != nil:
		d.segment.flow.arrive(p.now, d.segment)
	default:
		p.hosts[from.other()].receive(p.now, &d)
	}
}

// Decision returns an end's latest, without its message.
func (p *Pair) Decision(side Side) pairing.Decision { return p.hosts[side].governor.status().Pair }

// Rate returns what an end sends now, in bit/s of frames.
func (p *Pair) Rate(side Side) float64 { return p.hosts[side].sendingBPS() }

// Totals returns one direction's counts.
func (p *Pair) Totals(direction Side) Totals { return p.hosts[direction].totals }

// pathDelay returns a direction's delay when nothing waits.
func (p *Pair) pathDelay(direction Side) time.Duration { return p.links[direction].Config().Delay }
