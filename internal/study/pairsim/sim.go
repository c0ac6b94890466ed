// Package pairsim runs two paired ends over a modelled path, under a simulated clock.
//
// Each end is the daemon's own pairing state machine, stream, queue and packing. What stands in for the rest is an
// exact slot clock, the path, and models of TCP and of a call. A run depends on its seed alone. All of a Sim belongs
// to one goroutine.
package pairsim

import (
	"math/rand/v2"
	"time"

	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/study/path"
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

// A Config describes both ends and both directions, each indexed by Side.
type Config struct {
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

// A Sim is two ends and the path between them.
type Sim struct {
	now     int64
	random  *rand.Rand
	ends    [2]*end
	links   [2]*path.Link[datagram]
	sources []source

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
	frame   pairing.Frame // of version 0 if this is no cover frame
	message [64]byte
	length  int    // of the message
	packed  []byte // the whole frame, if it carries packets
	segment *segment
}

// New returns a simulation at time 0, at which both daemons start. Close it after use.
func New(c Config) (*Sim, error) {
	s := &Sim{random: rand.New(rand.NewPCG(c.Seed, 0))}
	for side := range Side(2) {
		s.links[side] = path.New[datagram](c.Paths[side], s.random.Uint64())
		var err error
		if s.ends[side], err = newEnd(s, side, c.Ends[side]); err != nil {
			s.Close()
			return nil, err
		}
	}
	return s, nil
}

// Close frees the queues' memory.
func (s *Sim) Close() {
	for _, e := range s.ends {
		if e != nil {
			e.pool.Close()
		}
	}
}

// Now returns the simulated time.
func (s *Sim) Now() time.Duration { return time.Duration(s.now) }

// Run moves time on by d.
func (s *Sim) Run(d time.Duration) {
	until := s.now + int64(d)
	for {
		next := min(s.links[Up].Next(), s.links[Down].Next(), s.ends[Laptop].next(), s.ends[Server].next())
		for _, src := range s.sources {
			next = min(next, src.next())
		}
		if next >= until {
			s.now = until
			return
		}
		s.now = max(s.now, next)
		for _, src := range s.sources {
			if src.next() <= s.now {
				src.run(s.now)
			}
		}
		for side := range Side(2) {
			if s.links[side].Next() <= s.now {
				s.deliver(side)
			}
			if e := s.ends[side]; e.next() <= s.now {
				e.run(s.now)
			}
		}
	}
}

func (s *Sim) deliver(from Side) {
	switch d, ok := s.links[from].Receive(s.now); {
	case !ok:
	case d.segment != nil:
		d.segment.flow.arrive(s.now, d.segment)
	default:
		s.ends[from.other()].receive(s.now, &d)
	}
}

// ChangePath edits one direction of the path.
func (s *Sim) ChangePath(direction Side, edit func(*path.Config)) {
	c := s.links[direction].Config()
	edit(&c)
	s.links[direction].Configure(s.now, c)
}

// ChangePaths edits both directions.
func (s *Sim) ChangePaths(edit func(*path.Config)) {
	s.ChangePath(Up, edit)
	s.ChangePath(Down, edit)
}

// Decision returns an end's latest, without its message.
func (s *Sim) Decision(side Side) pairing.Decision { return s.ends[side].decision }

// Rate returns what an end sends now, in bit/s of frames.
func (s *Sim) Rate(side Side) float64 { return s.ends[side].rate }

// Totals returns one direction's counts.
func (s *Sim) Totals(direction Side) Totals { return s.ends[direction].totals }

// pathDelay returns a direction's delay when nothing waits.
func (s *Sim) pathDelay(direction Side) time.Duration { return s.links[direction].Config().Delay }
